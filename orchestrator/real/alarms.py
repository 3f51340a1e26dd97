"""What somebody should know about a real reactor now, and not only from its rows once the batch is over."""

from __future__ import annotations

import math

from orchestrator.real.run import RealRun
from workers.real.journal import standing_faults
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
    if row.get("doubted"):
        return "a limit may be broken, so check the reactor"
    if any(name.startswith("stuck.") for name in row):
        return "a sensor is stuck"
    if row["status"] == "adapted":
        return "the model does not fit, and was widened"
    return "a sample is missing" if any(math.isnan(row[f"y.{name}"]) for name in real_run.always_read) else None


def _describe(found: str, row: Row) -> str:
    return f"step {row['step']}: {found}. {row.get('note', '')}".strip()


def latest_troubles(real_run: RealRun) -> list[str]:
    """That of the latest step, and all that was wrong with the assay file at the latest one that was not missed."""
    steps = [event for event in (real_run.journal.events() if real_run.journal else []) if event["event"] == "row"]
    if not steps:
        return []
    row = steps[-1]["row"]
    return ([_describe(found, row)] if (found := _trouble(real_run, row)) else []) + standing_faults(steps)


class Alarms:
    def __init__(self, real_run: RealRun) -> None:
        self._real_run, self._last_seen = real_run, dict[str, int]()

    def news(self, row: Row) -> str | None:
        if (found := _trouble(self._real_run, row)) is None:
            return None
        before, self._last_seen[found] = self._last_seen.get(found, -math.inf), row["step"]
        return _describe(found, row) if row["step"] - before > _QUIET_STEPS else None
