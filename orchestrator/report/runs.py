"""A run's record and trajectory, in the form that plots need."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from dctmpc import InputError, Process
from dctmpc.arrays import Array
from dctmpc.io import suggest
from dctmpc.process.sensors import AnyAssay, side_of
from orchestrator.report.quantities import axis_title, derived_columns
from orchestrator.store import RunRecord, Store, read_parquet
from orchestrator.store.batch import batch_from_columns
from orchestrator.store.states import where_drawn
from workers.rows import doubted_samples, standing_assays

STATUSES = ("certified", "fallback", "recovery", "unguarded", "gap", "adapted")

Columns = dict[str, Float[Array, " step"]]


@dataclass(frozen=True, eq=False)
class PlottedRun:
    """`columns` holds floats, with NaN for what is missing, and leaves out a column that has no value at all.

    Its `status` indexes `STATUSES`, and it has a column for each of the process's `quantities`. A sample stands in the
    row where it was drawn, unless it is one of the `assays`. It is empty for a run that has taken no step, or was not
    read. The `x` of a state that is named in `estimated` is an estimate wherever it was not read.
    """

    record: RunRecord
    process: Process
    columns: Columns
    assays: list[AnyAssay] = field(default_factory=list)
    estimated: list[str] = field(default_factory=list)
    unseen: int = 0  # the steps at which nothing certain is known of some state
    set_aside: list[AnyAssay] = field(default_factory=list)  # samples in doubt, which are not among the `assays`

    @property
    def kind(self) -> str:
        controller = self.record.settings["controller"]
        return "filtered " * bool(controller.get("filter")) + str(controller["kind"])

    @property
    def label(self) -> str:
        return self.record.name or self.record.run

    def last(self, name: str) -> float | None:
        """A column's latest value."""
        values = self.columns.get(name, np.empty(0))
        values = values[np.isfinite(values)]
        return float(values[-1]) if len(values) else None

    def assays_of(self, name: str, side: int = 0) -> tuple[list[float], list[float]]:
        """When a signal's assays were drawn, and their values. With a `side`, those that are limits open to it."""
        return _points([assay for assay in self.assays if side_of(assay) == side], name)

    def set_aside_of(self, name: str) -> tuple[list[float], list[float]]:
        return _points(self.set_aside, name)


def _points(samples: list[AnyAssay], name: str) -> tuple[list[float], list[float]]:
    own = [sample for sample in samples if sample.signal == name]
    return [sample.time for sample in own], [sample.value for sample in own]


def load_run(store: Store, record: RunRecord, read: bool = True) -> PlottedRun:
    file, process = store.trajectory_file(record.run), store.process(record.process)
    if not (read and file.exists()):
        return PlottedRun(record, process, {})
    columns = _numeric_columns(table := read_parquet(file))
    nothing = np.full(len(columns["step"]), np.nan)
    lists = table.select([name for name in ("assays", "set_aside") if name in table.column_names]).to_pylist()
    assays, set_aside = standing_assays(row.get("assays") for row in lists), doubted_samples(lists)
    judged = store.judged_process(record)
    batch = batch_from_columns(judged, record, lambda name: columns.get(name, nothing), assays, set_aside)
    columns |= derived_columns(batch) | {f"x.{name}": batch.states[:, n] for n, name in enumerate(process.state_names)}
    # An uncovered step promises nothing, and its interval may have any width.
    uncovered = columns.get("status", nothing) == STATUSES.index("recovery")
    columns |= {name: np.where(uncovered, np.nan, v) for name, v in columns.items() if name.startswith("next_")}
    for name in process.signal_names:
        arrived = nothing if name in record.assayed else columns.get(f"y.{name}", nothing)
        columns[f"y.{name}"] = where_drawn(arrived, record.delay(name))
    shown = {name: v for name, v in columns.items() if not (record.exactly_measured and name.startswith("known_"))}
    estimated = [name for name, steps in zip(process.state_names, batch.estimated.T, strict=False) if steps.any()]
    trusted, unseen = [assay for assay in assays if assay not in set_aside], np.isnan(batch.evidence).any(axis=1)
    return PlottedRun(record, process, _finite(shown), trusted, estimated, int(unseen.sum()), set_aside)


def read_columns(file: Path) -> Columns:
    return _numeric_columns(read_parquet(file))


def _numeric_columns(table: pa.Table) -> Columns:
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name == "status":
            codes = (STATUSES.index(text) if text in STATUSES else np.nan for text in column.to_pylist())
            columns[name] = np.fromiter(codes, float)
        elif column.null_count < len(column) and pa.types.is_primitive(column.type):
            columns[name] = np.asarray(column.to_numpy(), float)
    if "gap" in columns:
        columns["status"][columns["gap"] == 1] = STATUSES.index("gap")
    return _finite(columns)


def _finite(columns: Columns) -> Columns:
    known = {name: np.isfinite(values) for name, values in columns.items()}
    return {name: np.where(known[name], values, np.nan) for name, values in columns.items() if known[name].any()}


def choose_run(store: Store, name: str | None) -> RunRecord:
    """The run of this name. Without one: of the runs that have most to show, the one with the median objective."""
    runs = store.manifest().runs
    if name is not None:
        named = [name] if name in runs else [record.run for record in store.records() if record.name == name]
        if not named:
            raise InputError(f"--run: {store.folder} has no run {name!r}. {suggest(name, runs)}")
        if not store.trajectory_file(named[0]).exists():
            raise InputError(f"--run: {named[0]} has taken no step. See `dctmpc status`, and choose another run.")
        return store.record(named[0])
    records = [record for record in store.records() if store.trajectory_file(record.run).exists()]
    if not records:
        raise InputError(f"{store.folder}: no run has taken a step, so there is nothing to draw. See `dctmpc status`.")

    def merit(record: RunRecord) -> tuple[bool, ...]:
        adaptive = record.settings["controller"]["kind"] == "adaptive"
        return record.status == "finished", record.certificate is not None, adaptive

    best = max(map(merit, records))
    peers = [record for record in records if merit(record) == best]
    peers = [record for record in peers if record.process == peers[0].process]
    return sorted(peers, key=lambda record: record.results.get("objective") or 0)[len(peers) // 2]


def objective_title(process: Process) -> str:
    if not (final := process.objective.final):
        return "tracking cost"
    return f"final {next((axis_title(state) for state in process.states if state.name == final), final)}"


def wrapped_title(text: str, width: int) -> str:
    """A title of at most three lines, without the control characters that SVG forbids."""
    return textwrap.fill("".join(c if c.isprintable() else " " for c in text), width, max_lines=3)
