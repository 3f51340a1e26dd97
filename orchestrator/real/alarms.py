"""What somebody should know about a real reactor now, and not only from its rows once the batch is over."""

from __future__ import annotations

import math

from orchestrator.real.notices import Kind
from orchestrator.real.run import RealRun
from workers.real.journal import standing_faults
from workers.real.plant_io import UNKNOWN_DOSE
from workers.rows import Row

_QUIET_STEPS = 10  # a trouble that comes and goes is announced again only after this long without it


def _trouble(real_run: RealRun, row: Row) -> tuple[Kind, str] | None:
    """The worst that this step shows."""
    if "status" not in row:
        return None
    gap, safe, dosed = row.get("gap"), row.get("safe"), row.get("note", "").count(UNKNOWN_DOSE)
    troubles: list[tuple[object, Kind, str]] = [
        (gap and safe, "safe", "THE SAFE INPUTS ARE NOT CONFIRMED, so check the reactor now"),
        (gap and dosed, "uncertified", "the fate of a dose is unknown"),
        (gap, "uncertified", "an input is unknown"),
        (safe, "safe", "the safe inputs apply"),
        (row.get("doubted"), "uncertified", "a limit may be broken, so check the reactor"),
        (any(name.startswith("stuck.") for name in row), "fault", "a sensor is stuck"),
        (any(math.isnan(row.get(f"y.{name}", 0)) for name in real_run.always_read), "fault", "a sample is missing"),
        (row["status"] == "recovery", "uncertified", "no certificate covers the input"),
        (row["status"] == "adapted", "adapted", "the model does not fit, and was widened"),
    ]
    return next(((kind, text) for present, kind, text in troubles if present), None)


def _describe(found: str, row: Row) -> str:
    return f"step {row['step']}: {found}. {row.get('note', '')}".strip()


def latest_troubles(real_run: RealRun) -> list[str]:
    """That of the latest step, and all that was wrong with the assay file at the latest one that was not missed."""
    steps = [event for event in (real_run.journal.events() if real_run.journal else []) if event["event"] == "row"]
    if not steps:
        return []
    row = steps[-1]["row"]
    return ([_describe(found[1], row)] if (found := _trouble(real_run, row)) else []) + standing_faults(steps)


class Alarms:
    def __init__(self, real_run: RealRun) -> None:
        self._real_run, self._last_seen = real_run, dict[tuple[Kind, str], int]()

    def news(self, row: Row) -> tuple[Kind, str] | None:
        if (found := _trouble(self._real_run, row)) is None:
            return None
        kind, text = found
        kind = "uncertified" if kind == "fault" and row["status"] == "recovery" else kind
        before, self._last_seen[kind, text] = self._last_seen.get((kind, text), -math.inf), row["step"]
        return (kind, _describe(text, row)) if row["step"] - before > _QUIET_STEPS else None
