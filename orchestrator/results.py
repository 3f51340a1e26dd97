"""A campaign's results, read from its output folder."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path

import pyarrow as pa

from dctmpc import InputError
from dctmpc.documents import suggest
from orchestrator.store import Store, build_summary, read_table


class Results:
    """What `run_campaign` and `open_results` return."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @property
    def folder(self) -> Path:
        return self._store.folder

    @cached_property
    def summary(self) -> pa.Table:
        """One row a run, with the columns of `summary.parquet`, as the folder stood when this was first read."""
        return build_summary(self._store)

    @property
    def ok(self) -> bool:
        """Whether every run finished."""
        return set(self.summary["status"].to_pylist()) == {"finished"}

    def trajectory(self, run: str) -> pa.Table:
        """One row a step of the run that the summary's `run` column names."""
        runs = self._store.manifest().runs
        if run not in runs:
            raise InputError(f"{self.folder}: has no run {run!r}. {suggest(run, runs)}")
        if not self._store.trajectory_file(run).exists():
            raise InputError(f"{self.folder}: {run} has taken no step. See its status and error in the summary.")
        return read_table(self._store.trajectory_file(run))


def open_results(folder: str | os.PathLike[str]) -> Results:
    """The results in an output folder, whether or not its campaign has ended."""
    return Results(Store.open(Path(folder)))
