"""What a reactor's assay file holds before its batch begins."""

from __future__ import annotations

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from orchestrator.real.run import RealRun
from workers.opcua.laboratory import SIMULATED
from workers.real.assays import batch_span, shortened, untimely
from workers.real.log_watch import LogWatch, unanswered

_PATIENCE_SECONDS = 10.0
_MOST_SHOWN = 5


class AssayCheck(NamedTuple):
    problems: list[str]  # with which no batch begins
    remarks: list[str]


def check_assay_file(run: RealRun) -> AssayCheck:
    """A fault in a row is only a remark. A file from which nothing could be read is better put right beforehand."""
    if (settings := run.settings.assays) is None:
        return AssayCheck([], [])
    file, span = settings.file, batch_span(run.process, run.settings, time.time())
    watch = LogWatch(settings, span, interval=_PATIENCE_SECONDS)
    watch.await_first(_PATIENCE_SECONDS)
    look = watch.latest()
    watch.close()
    if look is None:
        return AssayCheck([], [unanswered(settings)])
    if (log := look.log) is None:
        if look.fault:
            return AssayCheck([look.fault], []) if look.misfit else AssayCheck([], [look.fault])
        neither = "" if Path(file).parent.is_dir() else ", and neither does its folder"
        return AssayCheck(
            [], [f"{file}: does not exist yet{neither}. Its headings: {', '.join(map(str, settings.headings))}."]
        )
    if log.table.lacking:
        return AssayCheck([*log.table.lacking.values()], [])
    ahead = np.flatnonzero(log.times > 0)
    if any(SIMULATED in layout.header for layout in log.table.layouts) and len(ahead):
        remedy = "Restart `dctmpc serve` for another, or delete the file before a real batch."
        return AssayCheck([f"{file}: holds the simulated results of an earlier rehearsal. {remedy}"], [])
    remarks = [flaw.text for flaw in (*log.flaws, *untimely(file, log, span, latest=float("inf")))]
    if len(ahead):
        remarks.insert(
            0,
            f"{file}, line {ahead[0]}: has a result from after the start, though the batch has not begun. Remove any "
            "rows of an earlier batch, or they will count for this one.",
        )
    count = sum(int(np.sum(found.time >= span.earliest)) for found in log.readings.values())
    found = f"{file}: can be read, and has {count} result{'s' * (count != 1)} for this batch."
    return AssayCheck([], shortened(remarks, _MOST_SHOWN) or [found])
