"""The campaign that a fit writes beside its process file."""

from __future__ import annotations

from typing import Any

import numpy as np

from dctmpc.calibration.calibrate import Calibration
from dctmpc.io import dump_yaml

_HEAD = """\
# One simulated batch of the fitted process, under the errors that its logs showed. Try it with `dctmpc check`.
# Samples come as often as in the logs, and at once. Say how late yours are under measurement.delay.
"""


def campaign_text(fitted: Calibration, suggested: dict[str, Any]) -> str:
    measurement = dict(suggested["measurement"])
    if every := _spacings(fitted) | measurement.get("every", {}):
        measurement["every"] = every
    return _HEAD + dump_yaml(
        {"process": "process.yaml", "controller": {"adapt": True}, **suggested, "measurement": measurement}
    )


def _spacings(fitted: Calibration) -> dict[str, int]:
    """By signal, the usual number of steps between its samples, where that is more than one."""
    process, samples, batch = fitted.process, fitted.regression.samples, fitted.regression.batch
    found = {}
    for signal in np.unique(samples.signal):
        gaps = np.diff(samples.time[own := samples.signal == signal]) / process.sample_time
        gaps = gaps[(np.diff(batch[own]) == 0) & (gaps > 0)]
        found[process.signal_names[signal]] = min(round(np.median(gaps)), process.steps) if len(gaps) else process.steps
    return {name: steps for name, steps in found.items() if steps > 1}
