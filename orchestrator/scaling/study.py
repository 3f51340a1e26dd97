"""Run a scaling study's trials on one cluster, and store what they measure."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from dctmpc import InputError
from orchestrator.credentials import mask_secrets, without_credentials
from orchestrator.listener import Listener
from orchestrator.running.launch import launch
from orchestrator.scaling.measures import Measures, measure, median_rows, with_speedups
from orchestrator.scaling.points import Point
from orchestrator.scaling.study_log import StudyLog
from orchestrator.store.files import write_parquet


class TrialError(RuntimeError):
    """A run failed, so its trial's times mean nothing."""


@dataclass
class Study:
    """Its tables are rewritten after each trial, so a study that is stopped keeps what it has measured."""

    folder: Path
    name: str
    listener: Listener
    trials: list[Measures] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    log: StudyLog | None = None

    @property
    def medians(self) -> list[Measures]:
        return median_rows(with_speedups(self.trials))

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        self.listener.warn(text)

    def open_log(self, uri: str | None) -> None:
        try:
            self.log = StudyLog(self.folder, uri, self.name)
        except Exception as error:
            cause = mask_secrets(str(error), uri)
            where = without_credentials(uri) or self.folder / "mlflow.db"
            raise InputError(f"MLflow at {where} cannot be used ({cause[:300]}). Check --tracking-uri.") from None

    def run(self, points: Sequence[Point], repeats: int, cores: int, tracked: bool) -> None:
        """Each round visits every point, so that a drift in the machine's speed touches all of them alike."""
        if crowded := sorted({point.workers for point in points if point.workers > cores}):
            self.warn(
                f"{', '.join(map(str, crowded))} workers outnumber the {cores} core{'s' * (cores != 1)}. "
                "Those figures show the lack of cores, not how the campaign scales."
            )
        rounds = [(repeat, point) for repeat in range(1, repeats + 1) for point in points]
        for number, (repeat, point) in enumerate(rounds, start=1):
            row = self._trial(point, repeat, tracked)
            place = {"workers": point.workers, "repeat": repeat, "cores": cores}
            self.trials += [{"mode": m, **place, "oversubscribed": point.workers > cores, **row} for m in point.modes]
            write_parquet(self.folder / "trials.parquet", pa.Table.from_pylist(with_speedups(self.trials)))
            write_parquet(self.folder / "scaling.parquet", pa.Table.from_pylist(self.medians))
            self.listener.message(
                f"[{number}/{len(rounds)}] {point.label(repeat)}: {row['steps_per_second']:.0f} steps/s"
            )
            if row["workers_used"] < min(point.workers, cores):
                self.warn(
                    f"{point.label(repeat)} ended with only {row['workers_used']} of its workers used. "
                    "Give it more runs with --set repeats=N, and check that the cluster has room for them all."
                )

    def publish(self, settings: dict[str, object]) -> None:
        from orchestrator.scaling.plots import draw_plots  # matplotlib is slow to import

        files = draw_plots(self.folder, self.name, with_speedups(self.trials), self.medians)
        files += [self.folder / "scaling.parquet", self.folder / "trials.parquet"]
        self._try_to_log(lambda log: log.log_study(settings, self.medians, files))

    def _trial(self, point: Point, repeat: int, tracked: bool) -> Measures:
        folder = Path("trials", point.label(repeat))
        began = time.time()
        store = launch(point.campaign, self.folder / folder, None, None, _ClusterNotices(self.listener.message))
        ended = time.time()
        if failed := next((record for record in store.records() if record.status != "finished"), None):
            raise TrialError(f"{store.folder}: {failed.run} did not finish: {failed.error}")
        tracking = self._try_to_log(lambda log: log.log_trial(store)) if tracked else 0.0
        row = measure(store, began, ended)
        return {**row, "tracking_seconds": math.nan if tracking is None else tracking, "folder": folder.as_posix()}

    def _try_to_log(self, write: Callable[[StudyLog], float | None]) -> float | None:
        """A server that dies midway costs the study its tracking times, and nothing else."""
        try:
            return write(self.log) if self.log else None
        except Exception as error:
            self.log = None
            self.warn(f"MLflow failed ({type(error).__name__}) and is incomplete. The Parquet results are unaffected.")
            return None


class _ClusterNotices(Listener):
    """Passes on what a trial says about its cluster, such as that it is waiting for room, and not its routine."""

    _ROUTINE = ("Waiting for Ray", "Running on", "Finishing", "Tuning", "Compiling")

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say

    def message(self, text: str) -> None:
        if not text.startswith(self._ROUTINE):
            self._say(text)
