"""Where a real reactor's states were, by its samples and by what its controller knew."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dctmpc import Assay, Process
from dctmpc.arrays import Array
from dctmpc.process.sensors import Sensors
from orchestrator.store.records import RunRecord
from workers.results.batch import Column, Doubted
from workers.spec import ReactorSettings


class RunStates(NamedTuple):
    """As in `Batch`."""

    states: Float[Array, "step state"]
    estimated: Bool[Array, "step state"]
    evidence: Float[Array, "step state"]
    doubt: Float[Array, "step state"]
    doubted: list[Doubted]


def real_states(
    process: Process, record: RunRecord, column: Column, assays: Sequence[Assay], set_aside: Sequence[Assay]
) -> RunStates:
    """A state that is read at every step is its reading. Any other is, where it has none, the first that there is of:

    1. the middle of where the controller knew it to be;
    2. a late sample, at the step nearest to when that was drawn;
    3. the middle of what the step before predicted.

    A limit is judged by a sample where there is one, since that needs no model, and otherwise by what was certain.
    One that was `set_aside` is no evidence, unless the model that it contradicted was falsified.
    """
    own = {key: record.settings[key] for key in ("measurement", "controller")}  # the equipment's may not be valid here
    settings = ReactorSettings(**own)
    sensors, found = Sensors(process, settings.uncertainty()), []
    always_read = set(settings.always_read(process)) - set(record.assayed)
    set_aside, doubted = () if (column("falsified") == 1).any() else set_aside, []
    assays = [assay for assay in assays if assay not in set_aside]
    for place, name in enumerate(process.state_names):
        read = states = _unstuck(column(f"x.{name}"), since := column(f"stuck.{name}"))
        always_read -= {name} if np.isfinite(since).any() else set()
        aside = np.zeros(len(read), bool)
        for sample in (sample for sample in set_aside if sample.signal == name):
            step, (low, high) = round(sample.time / process.sample_time), sensors.allowed(place, sample.value)
            doubted.append(Doubted(step, place, (low + high) / 2, (high - low) / 2))
            aside[step] = name not in record.assayed  # an assay may share its step with a good one
        samples = read if name in always_read else _first_of(read, _late_samples(process, record, column, assays, name))
        samples = np.where(aside, np.nan, samples)
        known, predicted = _band(column, "known", name), _a_step_later(_band(column, "next", name))
        certain = _first_of(known, np.where(_a_step_later(column("cover")) > 0, predicted, np.nan))
        if name in always_read:
            certain = np.where(aside, certain, np.nan)
        else:
            states = _first_of(read, known.mean(axis=0), samples, predicted.mean(axis=0))
        lo, hi = _first_of(np.transpose([sensors.allowed(place, sample) for sample in samples]), certain)
        found.append((states, np.isnan(read) & ~np.isnan(states), (lo + hi) / 2, (hi - lo) / 2))
    states, estimated, evidence, doubt = map(np.column_stack, zip(*found, strict=True))
    return RunStates(states, estimated, evidence, doubt, doubted)


def _unstuck(read: Float[Array, " step"], since: Float[Array, " step"]) -> Float[Array, " step"]:
    """Without the readings that only repeat the last, around each step at which the sensor was taken to be stuck."""
    given = np.flatnonzero(np.isfinite(read))
    changed = np.diff(read[given], prepend=np.nan) != 0
    runs, read = np.cumsum(changed), read.copy()
    read[given[np.isin(runs, runs[np.isfinite(since[given])]) & ~changed]] = np.nan
    return read


def _late_samples(
    process: Process, record: RunRecord, column: Column, assays: Sequence[Assay], name: str
) -> Float[Array, " step"]:
    """Each at the step nearest to when it was drawn. Of several, the nearest counts."""
    arrived = _unstuck(column(f"y.{name}"), column(f"stuck.{name}"))
    if name not in record.assayed:
        return where_drawn(arrived, record.delay(name))
    samples = np.full(len(arrived), np.nan)
    drawn = [(assay.time / process.sample_time, assay.value) for assay in assays if assay.signal == name]
    for steps, value in sorted(drawn, key=lambda pair: -abs(pair[0] - round(pair[0]))):
        samples[round(steps)] = value
    return samples


def where_drawn(arrived: Float[Array, " step"], delay: int) -> Float[Array, " step"]:
    """Samples that took `delay` steps to arrive, each in the row at which it was drawn."""
    return np.append(arrived, np.full(delay, np.nan))[delay:]


def _band(column: Column, prefix: str, name: str) -> Float[Array, "side step"]:
    ends = np.array([column(f"{prefix}_{side}.{name}") for side in ("lo", "hi")])
    return np.where(np.isfinite(ends).all(axis=0), ends, np.nan)


def _a_step_later(values: Array) -> Array:
    return np.insert(values, 0, np.nan, axis=-1)[..., :-1]


def _first_of(best: Array, *others: Array) -> Array:
    for other in others:
        best = np.where(np.isnan(best), other, best)
    return best
