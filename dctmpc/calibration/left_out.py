"""Judge a fit by the batches that it did not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dctmpc.calibration.batches import Batch
from dctmpc.calibration.calibrate import Calibration, Progress, calibrate, suggest_noise
from dctmpc.calibration.course import Course
from dctmpc.calibration.regression import Regression
from dctmpc.calibration.replay import Replayer
from dctmpc.calibration.witness import Stepped
from dctmpc.process.sensors import Sensors
from dctmpc.process.uncertainty import Uncertainty

MOST_FITS = 8  # With more batches, several are left out at once.


class LeftOut(NamedTuple):
    samples: int  # within the process's duration, outliers included
    covered: float  # the share of those that lay in the intervals promised for them
    widths: dict[str, float]  # by signal, the median of those intervals, where it is finite


def left_out(
    whole: Calibration, declared: Uncertainty, batches: Sequence[Batch], progress: Progress
) -> list[LeftOut | None]:
    """For each batch, with everything fitted to the others. None if there is nothing to fit or to judge."""
    found: list[LeftOut | None] = [None] * len(batches)
    folds, model = min(len(batches), MOST_FITS), whole.regression.courses[0].model
    for fold in range(folds if len(batches) > 1 else 0):
        unseen = range(fold, len(batches), folds)
        progress(f"Fitting without {', '.join(batches[n].name for n in unseen)}")
        others = [batch for n, batch in enumerate(batches) if n not in unseen]
        fitted = calibrate(whole.prior, declared, others, _quiet, whole.unknowns[: whole.regression.count])
        if not (noise := suggest_noise(fitted, declared, _quiet, replay=False)):
            continue
        replayer, sensors = Replayer(fitted.process, noise.uncertainty, model.sizes), Sensors(whole.prior, declared)
        for n in unseen:
            batch = Stepped(Regression([Course(model, batches[n])], sensors), 0)
            intervals, kept = replayer.promises(batch)
            signals, widths = batch.samples.signal, intervals[1] - intervals[0]
            medians = {whole.prior.signal_names[s]: float(np.median(widths[signals == s])) for s in np.unique(signals)}
            if len(kept):
                found[n] = LeftOut(len(kept), float(kept.mean()), {k: v for k, v in medians.items() if np.isfinite(v)})
    return found


def _quiet(_: str) -> None:
    pass
