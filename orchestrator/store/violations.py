"""Which rows of a run break a limit: a state's or an input's bounds, a `max_move` or a constraint.

On hardware a limit counts as broken only where the doubt about the states and the parameters cannot explain it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dctmpc.arrays import Array
from dctmpc.process.expressions import Constraint, constraints_of
from orchestrator.store.batch import Batch, formulas

TOLERANCE = 1e-6  # as a share of a range


class _Bounded(NamedTuple):
    """Quantities that have bounds, one a column."""

    names: Sequence[str]
    values: Float[Array, "step n"]
    bounds: Float[Array, "side n"]
    slack: Float[Array, "*step n"]

    def outside(self) -> Bool[Array, "step n"]:
        return np.asarray((self.values < self.bounds[0] - self.slack) | (self.values > self.bounds[1] + self.slack))


def violated_rows(batch: Batch) -> Bool[Array, " step"]:
    by_bounds = [bounded.outside().any(axis=1) for bounded in _bounded(batch)]
    return np.any(by_bounds + [_broken_rows(batch, item) for item in constraints_of(batch.process)], axis=0)


def first_violation(batch: Batch) -> str | None:
    """As in `h ≤ 2 at step 3, with 2.05`."""
    return next((text for _, text in _violations(batch, most=1)), None)


def doubted_violations(batch: Batch) -> dict[int, str]:
    """For each step, in order, a limit that was broken only if a sample that was set aside is right."""
    if not batch.doubted:
        return {}
    found, rising = [], sorted(batch.doubted, key=lambda sample: sample.evidence)
    for samples in (rising, rising[::-1]):  # of several at one step, the highest and then the lowest
        evidence, doubt = batch.evidence.copy(), batch.doubt.copy()
        for sample in samples:
            evidence[sample.step, sample.state], doubt[sample.step, sample.state] = sample.evidence, sample.doubt
        found += _violations(replace(batch, evidence=evidence, doubt=doubt))
    return dict(sorted(set(found) - set(_violations(batch))))


def _violations(batch: Batch, most: int | None = None) -> list[tuple[int, str]]:
    """By step, with up to `most` of each kind."""
    found = []
    for bounded in _bounded(batch):
        for step, column in np.argwhere(bounded.outside())[:most].tolist():
            value, (low, high) = bounded.values[step, column], bounded.bounds[:, column]
            limit = f"≥ {low:.8g}" if value < low else f"≤ {high:.8g}"
            found.append((step, f"{bounded.names[column]} {limit} at step {step}, with {value:.8g}"))
    for item in constraints_of(batch.process):
        steps = np.flatnonzero(_broken_rows(batch, item))[:most].tolist()
        found += [(step, f"{item.label} ({item.text}) at step {step}") for step in steps]
    return sorted(found, key=lambda pair: pair[0])


def _bounded(batch: Batch) -> list[_Bounded]:
    process = batch.process
    closed, input_ranges = np.ptp(process.state_bounds, axis=0), np.ptp(process.input_bounds, axis=0)
    state_ranges = np.where(np.isfinite(closed), closed, _largest(batch.evidence))
    moves = [f"the move of {name}" for name in process.input_names]
    return [
        _Bounded(process.state_names, batch.evidence, process.state_bounds, TOLERANCE * state_ranges + batch.doubt),
        _Bounded(process.input_names, batch.inputs, process.input_bounds, TOLERANCE * input_ranges),
        _Bounded(moves, batch.moves, np.outer([-1, 1], process.max_moves), TOLERANCE * input_ranges),
    ]


def _broken_rows(batch: Batch, constraint: Constraint) -> Bool[Array, " step"]:
    broken = _breaks(batch, constraint)
    broken[: batch.process.steps if constraint.final else 1] = False
    return broken


def _largest(values: Float[Array, "step n"]) -> Float[Array, " n"]:
    """Each column's largest magnitude."""
    return np.asarray(np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0))


def _breaks(batch: Batch, constraint: Constraint) -> Bool[Array, " step"]:
    """A constraint that has no value is broken in a simulation. On hardware, that is a missing sample."""
    sides = batch.values(constraint.small, constraint.large)
    slack = TOLERANCE * _largest(sides[1:]).max() + 1e-12
    if batch.real:
        return np.asarray(_least_excess(batch, constraint) > slack)
    with np.errstate(invalid="ignore"):
        return np.asarray(~(sides[:, 0] - sides[:, 1] <= slack))


def _least_excess(batch: Batch, constraint: Constraint) -> Float[Array, " step"]:
    """Moves each state and parameter in turn to whichever end of its interval helps, row by row.

    That finds the least where the constraint is monotone in each over those intervals.
    """
    process, (rows, count) = batch.process, batch.states.shape
    function = formulas(process, (constraint.small, constraint.large))
    held, times = np.vstack([process.rest_input, batch.inputs[:-1]]).T, process.sample_time * np.arange(rows)[None]

    def excess(points: Array) -> Array:
        small, large = function(points[:count], held, points[count:], times).full()
        with np.errstate(invalid="ignore"):
            return np.asarray(small - large)

    def stacked(states: Array, parameters: Array) -> Array:
        return np.vstack([states.T, np.tile(parameters[:, None], rows)])

    ends = [stacked(batch.evidence + s * batch.doubt, p) for s, p in zip((-1, 1), batch.parameter_bounds, strict=True)]
    least = excess(best := stacked(batch.evidence, batch.parameters))
    for entry, end in itertools.product(range(len(best)), ends):
        trial = best.copy()
        trial[entry] = end[entry]
        better = (found := excess(trial)) < least
        best, least = np.where(better, trial, best), np.where(better, found, least)
    return least
