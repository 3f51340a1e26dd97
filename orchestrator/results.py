"""A campaign's results, read from its output folder."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from dctmpc import InputError
from dctmpc.io import suggest
from orchestrator.store import Store, build_summary, read_parquet
from orchestrator.store.trials import unasked


class Tables(NamedTuple):
    """What `load_results` returns: three Arrow tables, or three pandas frames.

    Attributes:
        summary: One row a run, with the columns of `summary.parquet`.
        trajectories: One row for each step of each run, with the run in the column `run`.
        plans: One row for each step ahead in each stored plan, with the run in the column `run`.
    """

    summary: Any
    trajectories: Any
    plans: Any


class Results:
    """The results in a campaign's output folder, read when they are asked for.

    Get one from `run_campaign`, `resume_campaign` or `open_results`.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @property
    def folder(self) -> Path:
        """The output folder, as an absolute path."""
        return self._store.folder

    @cached_property
    def summary(self) -> pa.Table:
        """One row a run, with the columns of `summary.parquet`, as the folder stood when this was first read."""
        return self._read[0]

    @property
    def ok(self) -> bool:
        """Whether there are runs, and every one finished. A search must also have asked for all its trials."""
        return set(self.summary["status"].to_pylist()) == {"finished"} and self._read[1]

    @cached_property
    def _read(self) -> tuple[pa.Table, bool]:
        """The summary, and whether all trials had been asked for."""
        asked = not any(unasked(self._store.manifest()))
        return build_summary(self._store), asked

    def trajectory(self, run: str) -> pa.Table:
        """Read one run's steps, as far as it has got.

        Args:
            run: The run, as the summary's column `run` names it, such as `run-001`.

        Returns:
            One row a step, with the columns of `trajectories/<run>.parquet`.

        Raises:
            InputError: There is no such run, or it has taken no step.
        """
        runs = self._store.manifest().runs
        if run not in runs:
            raise InputError(f"{self.folder}: has no run {run!r}. {suggest(run, runs)}")
        if not self._store.trajectory_file(run).exists():
            raise InputError(f"{self.folder}: {run} has taken no step. See its status and error in the summary.")
        return read_parquet(self._store.trajectory_file(run))


def open_results(folder: str | os.PathLike[str]) -> Results:
    """Open an output folder, whether or not its campaign has ended.

    Args:
        folder: A folder that `dctmpc run` or `run_campaign` has written.

    Returns:
        Its results. No table is read until it is asked for.

    Raises:
        InputError: The folder holds no campaign.
    """
    return Results(Store.open(Path(folder)))


def load_results(folder: str | os.PathLike[str], *, pandas: bool = False) -> Tables:
    """Read a whole campaign into memory, whether or not it has ended.

    Args:
        folder: A folder that `dctmpc run` or `run_campaign` has written.
        pandas: Whether to return pandas frames in place of Arrow tables.

    Returns:
        The named tuple `(summary, trajectories, plans)`. The last two hold the rows of all runs, and gain the column
            `run`. Where the runs' processes differ, a column is null for the runs that lack it.

    Raises:
        InputError: The folder holds no campaign, or one of its files is damaged or in a newer format.
    """
    store = Store.open(Path(folder))
    summary, runs = build_summary(store), store.manifest().runs
    tables = (summary, _stacked(runs, store.trajectory_file), _stacked(runs, store.plans_file))
    return Tables(*(table.to_pandas() if pandas else table for table in tables))


def _stacked(runs: list[str], file: Callable[[str], Path]) -> pa.Table:
    """Where processes differ, a column is null for the runs that lack it."""
    tables = [pa.table({"run": pa.array([], pa.string()), "step": pa.array([], pa.int64())})]
    for run in runs:
        if file(run).exists():
            table = read_parquet(file(run))
            tables.append(table.add_column(0, "run", pa.repeat(run, len(table))))
    return pa.concat_tables(tables, promote_options="default")
