"""A study in MLflow. It is written between trials, when no reactor runs, so it takes no core from one."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from orchestrator.scaling.measures import Measures
from orchestrator.store import Store, write_summary
from orchestrator.tracking.direct import DirectLog
from orchestrator.tracking.uri import stored_uri


class StudyLog(DirectLog):
    """The study is one run in its campaign's experiment, and each trial is there like any other launch."""

    def log_trial(self, store: Store) -> float:
        """Do what a campaign's MLflow writer does, and return the seconds that it took."""
        from orchestrator.tracking.mirror import Mirror

        manifest = store.manifest()
        manifest.tracking_uri, manifest.execution["tracking"]["enabled"] = stored_uri(self.uri), True
        store.save_manifest(manifest)
        began, mirror = time.perf_counter(), Mirror(store, self.uri)
        try:
            for run in manifest.runs:
                mirror.sync(run)
            for run in manifest.runs:
                mirror.attach(run)
        except BaseException:
            mirror.close(complete=False)
            raise
        mirror.close(complete=True)
        seconds = time.perf_counter() - began
        write_summary(store)  # now with the MLflow runs' ids
        return seconds

    def log_study(self, settings: Mapping[str, object], medians: Sequence[Measures], files: Sequence[Path]) -> None:
        """Metrics are named `<mode>.<column>`, and their step is the number of workers."""
        steps = [
            (row["workers"], {f"{row['mode']}.{key}": value for key, value in row.items() if key != "mode"})
            for row in medians
        ]
        self.log_run("scaling", {key: str(value) for key, value in settings.items()}, steps, files)
