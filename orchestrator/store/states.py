"""Where a real reactor's states were, by its samples and by what its controller knew."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dctmpc import Process
from dctmpc.arrays import Array
from dctmpc.process.sensors import AnyAssay, Sensors, side_of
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
    process: Process, record: RunRecord, column: Column, assays: Sequence[AnyAssay], set_aside: Sequence[AnyAssay]
) -> RunStates:
    """A state that is read at every step is its reading. Any other is, where it has none, the first that there is of:

    1. the middle of where the controller knew it to be;
    2. a late sample, at the step nearest to when that was drawn;
    3. the middle of what the step before predicted.

    A limit is judged by a sample where there is one, since that needs no model, and otherwise by what was certain.
    One that was `set_aside` is no evidence, unless the model that it contradicted was falsified.
    A result such as `<0.01` is never the state, and only cuts what was certain.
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
        known, predicted = _band(column, "known", name), _a_step_later(_band(column, "next", name))
        certain = _first_of(known, np.where(_a_step_later(column("cover")) > 0, predicted, np.nan))
        for limit in (assay for assay in assays if assay.signal == name and side_of(assay)):
            step = round(limit.time / process.sample_time)
            certain[:, step] = _evidence(process, sensors, limit, certain[:, step])
        aside = np.zeros(len(read), bool)
        for sample in (sample for sample in set_aside if sample.signal == name):
            step = round(sample.time / process.sample_time)
            low, high = _evidence(process, sensors, sample, certain[:, step])
            doubted += [] if np.isnan(low) else [Doubted(step, place, (low + high) / 2, (high - low) / 2)]
            aside[step] = name not in record.assayed  # an assay may share its step with a good one
        samples = read if name in always_read else _first_of(read, _late_samples(process, record, column, assays, name))
        samples = np.where(aside, np.nan, samples)
        if name in always_read:
            certain = np.where(aside, certain, np.nan)
        else:
            states = _first_of(read, known.mean(axis=0), samples, predicted.mean(axis=0))
        lo, hi = _first_of(np.transpose([sensors.allowed(place, sample) for sample in samples]), certain)
        found.append((states, np.isnan(read) & ~np.isnan(states), (lo + hi) / 2, (hi - lo) / 2))
    states, estimated, evidence, doubt = map(np.column_stack, zip(*found, strict=True))
    return RunStates(states, estimated, evidence, doubt, doubted)


def _evidence(
    process: Process, sensors: Sensors, sample: AnyAssay, certain: Float[Array, " side"]
) -> Float[Array, " side"]:
    """The ends of its state. A limit has those that it leaves of the `certain` ones, or else only shows an excess."""
    place, side = process.state_names.index(sample.signal), side_of(sample)
    allowed = sensors.allowed(place, sample.value, side=side)
    if not side:
        return np.array(allowed)
    past = np.clip(process.state_bounds[:, place], *allowed)
    return np.asarray(past if past[0] == past[1] else np.clip(certain, *allowed))


def _unstuck(read: Float[Array, " step"], since: Float[Array, " step"]) -> Float[Array, " step"]:
    """Without the readings that only repeat the last, around each step at which the sensor was taken to be stuck."""
    given = np.flatnonzero(np.isfinite(read))
    changed = np.diff(read[given], prepend=np.nan) != 0
    runs, read = np.cumsum(changed), read.copy()
    read[given[np.isin(runs, runs[np.isfinite(since[given])]) & ~changed]] = np.nan
    return read


def _late_samples(
    process: Process, record: RunRecord, column: Column, assays: Sequence[AnyAssay], name: str
) -> Float[Array, " step"]:
    """Each at the step nearest to when it was drawn. Of several, the nearest counts."""
    arrived = _unstuck(column(f"y.{name}"), column(f"stuck.{name}"))
    if name not in record.assayed:
        return where_drawn(arrived, record.delay(name))
    samples = np.full(len(arrived), np.nan)
    drawn = [(a.time / process.sample_time, a.value) for a in assays if a.signal == name and not side_of(a)]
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
