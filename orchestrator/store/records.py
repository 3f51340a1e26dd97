"""What is stored about a campaign and about each of its runs."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["pending", "running", "finished", "failed", "interrupted"]


def now() -> int:
    """Milliseconds since 1970, the unit of every stored timestamp."""
    return time.time_ns() // 1_000_000


@dataclass
class Manifest:
    """`campaign.json`. `tracking_uri` has no credentials, and is None for the folder's own MLflow store."""

    name: str
    launch: str
    runs: list[str]
    versions: dict[str, str]
    tracking_uri: str | None
    started: int
    ended: int | None = None
    status: Status = "running"


@dataclass
class RunRecord:
    """`runs/<run>.json`. It is written after the run's tables, so the first `rows` rows are always there."""

    run: str
    name: str
    variant: int
    repeat: int
    varied: dict[str, Any]
    settings: dict[str, Any]
    seeds: dict[str, int]
    design: str
    given: dict[str, float]  # the true parameters and the declared bounds, under the summary's column names
    model_hash: str | None = None
    status: Status = "pending"
    worker: str | None = None
    started: int | None = None
    ended: int | None = None
    rows: int = 0
    checkpoint: dict[str, Any] | None = None
    results: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    traceback: str | None = None
