"""What somebody should know about a real reactor now, and not only from its rows once the batch is over."""

from __future__ import annotations

import math

from orchestrator.real.run import RealRun
from workers.rows import Row

_QUIET_STEPS = 10  # a trouble that comes and goes is announced again only after this long without it


def _trouble(real_run: RealRun, row: Row) -> str | None:
    """The worst that this step shows."""
    if "status" not in row:
        return None
    if row.get("gap"):
        return (
            "THE SAFE INPUTS ARE NOT CONFIRMED, so check the reactor now" if row.get("safe") else "an input is unknown"
        )
    if row.get("safe"):
        return "the safe inputs apply"
    return "a sample is missing" if any(math.isnan(row[f"y.{name}"]) for name in real_run.always_sampled) else None


def _describe(found: str, row: Row) -> str:
    return f"step {row['step']}: {found}. {row.get('note', '')}".strip()


def latest_trouble(real_run: RealRun) -> str | None:
    rows = real_run.journal.rows() if real_run.journal else []
    return _describe(found, rows[-1]) if rows and (found := _trouble(real_run, rows[-1])) else None


class Alarms:
    def __init__(self, real_run: RealRun) -> None:
        self._real_run, self._last_seen = real_run, dict[str, int]()

    def news(self, row: Row) -> str | None:
        if (found := _trouble(self._real_run, row)) is None:
            return None
        before, self._last_seen[found] = self._last_seen.get(found, -math.inf), row["step"]
        return _describe(found, row) if row["step"] - before > _QUIET_STEPS else None
