"""The rows that a run leaves behind, as plain data under the result store's column names."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dctmpc import Assay, AssayLimit, Decision, Plan, Process
from dctmpc.process.sensors import AnyAssay, side_of
from dctmpc.settings import TUBE_KINDS
from workers.plant import Actuation, Reading

Row = dict[str, Any]  # a column that a row leaves out is null
MISMATCH = ("off.", "widened.", "stuck.")  # what the columns of an adapted step begin with

_UNCHANGED = 1e-9  # of an input's range


def step_columns(process: Process, further: Sequence[str] = ()) -> dict[str, type]:
    """The columns of a trajectory and their types. Only some plants and controllers add `further` ones."""
    states, inputs, parameters = process.state_names, process.input_names, process.parameter_names
    return {
        "step": int,
        "time": float,
        "timestamp": int,
        **_numbers(states, "x"),
        **_numbers(process.signal_names, "y"),
        **_numbers(inputs, "u", "dither"),
        **_numbers(states, "w"),
        "status": str,
        "cover": int,
        "contradiction": bool,
        "falsified": bool,
        "doubted": bool,
        "note": str,
        "set_aside": Assay,  # a list of them
        **_numbers(states, "known_lo", "known_hi", "next_lo", "next_hi"),
        **_numbers(parameters, "estimate", "lo", "hi"),
        "iterations": int,
        "rounds": int,
        "rescue": str,
        "solve_seconds": float,
        **_numbers(inputs, "advice"),  # from here on, for real reactors only
        "safe": bool,
        "manual": bool,
        "gap": bool,
        "late_seconds": float,
        **_numbers(process.signal_names, "drawn"),
        "assays": Assay,
        **_numbers(states, "off", "widened"),
        **_numbers(process.signal_names, "stuck"),
        **dict.fromkeys(further, float),
    }


def wish_columns(process: Process, kind: str, filtered: bool) -> list[str]:
    outside = kind == "custom" or (filtered and kind not in TUBE_KINDS)
    return list(_numbers(process.input_names, "wished", "change")) if outside else []


def plan_columns(process: Process) -> dict[str, type]:
    states, inputs = process.state_names, process.input_names
    gains = _numbers(states, *(f"gain.{name}" for name in inputs))
    reference = _numbers(states, "x") | _numbers(inputs, "u")
    return {"step": int, "k": int, **reference, **gains, **_numbers(states, "lo", "hi")}


def reading_row(process: Process, step: int, reading: Reading) -> Row:
    samples = reading.measurement
    return {
        "step": step,
        "time": float(step * process.sample_time),
        "timestamp": time.time_ns() // 1_000_000,
        **_named("x", process.state_names, samples[: len(process.states)] if reading.state is None else reading.state),
        **_named("y", process.signal_names, samples),
        **{f"x.{name}": value for name, value in reading.hidden.items()},
    }


def arrival_row(process: Process, measurement: ArrayLike, drawn_steps: ArrayLike, assays: Sequence[AnyAssay]) -> Row:
    """When each sample was drawn. `y` has a signal's latest value, and `assays` has every result, limits too."""
    times = process.sample_time * np.asarray(drawn_steps)
    row = _named("drawn", process.signal_names, np.where(np.isnan(measurement), np.nan, times))
    for assay in sorted(assays, key=lambda assay: assay.time):
        if not (math.isnan(assay.value) or side_of(assay)):
            row |= {f"y.{assay.signal}": assay.value, f"drawn.{assay.signal}": assay.time}
    return row | ({"assays": [assay._asdict() for assay in assays]} if assays else {})


def assay_of(fields: Mapping[str, Any]) -> AnyAssay:
    """One entry of a row's `assays` or `set_aside`. A value's `side` is null, or is left out."""
    result = fields["signal"], fields["time"], fields["value"]
    return AssayLimit(*result, fields["side"]) if fields.get("side") else Assay(*result)


def standing_assays(column: Iterable[Sequence[Row] | None]) -> list[AnyAssay]:
    """The results in a trajectory's `assays` that have not been withdrawn, in the order in which they were drawn."""
    standing: dict[tuple[float, str], list[AnyAssay]] = {}
    for assay in (assay_of(fields) for cell in column for fields in cell or ()):
        replicates = standing.get(key := (assay.time, assay.signal), [])
        standing[key] = [] if math.isnan(assay.value) else [*replicates, assay]
    return [assay for key in sorted(standing) for assay in standing[key]]


def doubted_samples(rows: Iterable[Mapping[str, Any]]) -> list[AnyAssay]:
    """Those in a trajectory's `set_aside` that have not been withdrawn since, each assay with its own time."""
    given, doubted = list[AnyAssay](), list[AnyAssay]()
    for row in rows:
        given += (arrived := [assay_of(fields) for fields in row.get("assays") or ()])
        if withdrawn := {(assay.signal, assay.time) for assay in arrived if math.isnan(assay.value)}:
            doubted = [sample for sample in doubted if (sample.signal, sample.time) not in withdrawn]
        doubted += [as_given(assay_of(fields), given) for fields in row.get("set_aside") or ()]
    return list(dict.fromkeys(doubted))


def as_given(sample: AnyAssay, given: Iterable[AnyAssay]) -> AnyAssay:
    """Undo a controller's rounding of a sample's time, if it is one of those `given`."""
    alike = (assay for assay in given if assay.signal == sample.signal and assay[2:] == sample[2:])
    return next((assay for assay in alike if math.isclose(assay.time, sample.time, abs_tol=1e-9)), sample)


def decision_row(process: Process, decision: Decision, seconds: float) -> Row:
    return {
        **_named("u", process.input_names, decision.input),
        **_named("dither", process.input_names, decision.dither),
        **_named("wished", process.input_names, decision.wished),
        **_named("change", process.input_names, _change(process, decision)),
        "status": str(decision.status),
        "cover": int(decision.cover),
        "contradiction": bool(decision.contradiction),
        "falsified": bool(decision.falsified),
        "doubted": bool(decision.doubted),
        "note": decision.note,
        **({"set_aside": [sample._asdict() for sample in decision.set_aside]} if decision.set_aside else {}),
        **_named("known_lo", process.state_names, decision.known_lo),
        **_named("known_hi", process.state_names, decision.known_hi),
        **_named("next_lo", process.state_names, decision.next_lo),
        **_named("next_hi", process.state_names, decision.next_hi),
        **_named("estimate", process.parameter_names, decision.estimate),
        **_named("lo", process.parameter_names, decision.lo),
        **_named("hi", process.parameter_names, decision.hi),
        **_named("off", process.state_names, decision.off),
        **_named("widened", process.state_names, decision.widened),
        **{f"stuck.{name}": float(since) for name, since in decision.stuck.items()},
        "iterations": int(decision.iterations),
        "rounds": int(decision.rounds),
        **({"rescue": decision.rescue} if decision.rescue else {}),
        "solve_seconds": seconds,
    }


def _change(process: Process, decision: Decision) -> ArrayLike | None:
    if decision.wished is None:
        return None
    change = decision.input - decision.wished
    return np.where(np.abs(change) < _UNCHANGED * np.ptp(process.input_bounds, axis=0), 0, change)


def advice_row(process: Process, advice: ArrayLike, *, safe: bool) -> Row:
    return _named("advice", process.input_names, advice) | {"safe": safe}


def actuation_row(process: Process, actuation: Actuation) -> Row:
    inputs = _named("u", process.input_names, actuation.input) | _named("acted", process.input_names, actuation.acted)
    return inputs | _named("w", process.state_names, actuation.disturbance)


def plan_rows(process: Process, step: int, plan: Plan) -> list[Row]:
    states, rows = process.state_names, []
    for k in range(len(plan.states)):
        row: Row = {"step": step, "k": k, **_named("x", states, plan.states[k])}
        row |= _named("lo", states, plan.lo[k]) | _named("hi", states, plan.hi[k])
        if k < len(plan.inputs):
            row |= _named("u", process.input_names, plan.inputs[k])
            for name, gain in zip(process.input_names, plan.gains[k], strict=True):
                row |= _named(f"gain.{name}", states, gain)
        rows.append(row)
    return rows


def _numbers(names: Sequence[str], *prefixes: str) -> dict[str, type]:
    return {f"{prefix}.{name}": float for prefix in prefixes for name in names}


def _named(prefix: str, names: Sequence[str], values: ArrayLike | None) -> Row:
    if values is None:
        return {}
    return {f"{prefix}.{name}": value for name, value in zip(names, np.asarray(values, float).tolist(), strict=True)}
