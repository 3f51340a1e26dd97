"""Which rows of a run break a limit: a state's or an input's bounds, a `max_move` or a constraint.

On hardware a limit counts as broken only where the doubt about the states and the parameters cannot explain it.
With `limits: always`, a simulated row also breaks what the step before it broke on its way.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dctmpc.arrays import Array
from dctmpc.process.expressions import Constraint, constraints_of
from dctmpc.process.ranges import TOLERANCE, state_range
from workers.results.batch import Batch, formulas


class Excess(NamedTuple):
    """How far each row lies beyond each limit, and the ranges of which a share is tolerated. NaN breaks nothing."""

    amounts: Float[Array, "step limit"]
    ranges: Float[Array, " limit"]

    @property
    def broken(self) -> Bool[Array, "step limit"]:
        return np.asarray(self.amounts > TOLERANCE * self.ranges)

    @property
    def rows(self) -> Bool[Array, " step"]:
        return np.asarray(self.broken.any(axis=1))

    @property
    def largest(self) -> float:
        """The most by which a limit is broken, as a share of its range, or 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.max(self.amounts / self.ranges, where=self.broken, initial=0))


class _Bounded(NamedTuple):
    """Quantities that have bounds, one a column."""

    names: Sequence[str]
    values: Float[Array, "step n"]
    bounds: Float[Array, "side n"]
    ranges: Float[Array, " n"]
    doubt: Float[Array, "step n"] | float = 0.0
    between: bool = False  # whether each value is of the step before its row

    def excess(self) -> Excess:
        with np.errstate(invalid="ignore"):
            return Excess(np.fmax(self.bounds[0] - self.values, self.values - self.bounds[1]) - self.doubt, self.ranges)


def excess(batch: Batch) -> Excess:
    """For every limit of the process."""
    parts = [bounded.excess() for bounded in _bounded(batch)]
    parts += [found for _, _, found in _constraint_excesses(batch)]
    return Excess(np.hstack([part.amounts for part in parts]), np.hstack([part.ranges for part in parts]))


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
        for step, column in np.argwhere(bounded.excess().broken)[:most].tolist():
            value, (low, high) = bounded.values[step, column], bounded.bounds[:, column]
            limit = f"≥ {low:.8g}" if value < low else f"≤ {high:.8g}"
            found.append((step, f"{bounded.names[column]} {limit} {_when(step, bounded.between)}, with {value:.8g}"))
    for item, between, excesses in _constraint_excesses(batch):
        steps = np.flatnonzero(excesses.rows)[:most].tolist()
        found += [(step, f"{item.label} ({item.text}) {_when(step, between)}") for step in steps]
    return sorted(found, key=lambda pair: pair[0])


def _when(step: int, between: bool) -> str:
    return f"between steps {step - 1} and {step}" if between else f"at step {step}"


def _bounded(batch: Batch) -> list[_Bounded]:
    process = batch.process
    state_ranges = state_range(np.ptp(process.state_bounds, axis=0), _largest(batch.evidence))
    input_ranges = np.ptp(process.input_bounds, axis=0)
    extremes = [] if batch.paths is None else [batch.paths.min(axis=1), batch.paths.max(axis=1)]
    moves = [f"the move of {name}" for name in process.input_names]
    return [
        _Bounded(process.state_names, batch.evidence, process.state_bounds, state_ranges, batch.doubt),
        _Bounded(process.input_names, batch.inputs, process.input_bounds, input_ranges),
        _Bounded(
            moves, batch.moves, np.outer([-1, 1], process.max_moves), state_range(input_ranges, process.max_moves)
        ),
        *(_Bounded(process.state_names, ends, process.state_bounds, state_ranges, between=True) for ends in extremes),
    ]


def _largest(values: Float[Array, "step n"]) -> Float[Array, " n"]:
    """Each column's largest magnitude."""
    return np.asarray(np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0))


def _constraint_excesses(batch: Batch) -> Iterator[tuple[Constraint, bool, Excess]]:
    for item in constraints_of(batch.process):
        yield item, False, (sampled := _constraint_excess(batch, item))
        if batch.paths is not None and not item.final:
            sides, known = batch.values_within(item.small, item.large), np.isfinite(batch.paths[:, 0, 0])
            with np.errstate(invalid="ignore"):
                amounts = np.nan_to_num(sides[..., 0] - sides[..., 1], nan=np.inf).max(axis=1)
            yield item, True, Excess(np.where(known, amounts - 1e-12, np.nan)[:, None], sampled.ranges)


def _constraint_excess(batch: Batch, constraint: Constraint) -> Excess:
    """A constraint that has no value is broken in a simulation. On hardware, that is a missing sample."""
    sides = batch.values(constraint.small, constraint.large)
    if batch.real:
        amounts = _least_excess(batch, constraint)
    else:
        with np.errstate(invalid="ignore"):
            amounts = sides[:, 0] - sides[:, 1]
        amounts[np.isnan(amounts)] = np.inf
    applies = batch.steps >= (batch.process.steps if constraint.final else 1)
    return Excess(np.where(applies, amounts - 1e-12, np.nan)[:, None], _largest(sides[1:]).max(keepdims=True))


def _least_excess(batch: Batch, constraint: Constraint) -> Float[Array, " step"]:
    """Moves each state and parameter in turn to whichever end of its interval helps, row by row.

    That finds the least where the constraint is monotone in each over those intervals.
    """
    process, (rows, count) = batch.process, batch.states.shape
    function = formulas(process, (constraint.small, constraint.large))
    held, times = batch.held.T, process.clock(batch.steps).T

    def at(points: Array) -> Array:
        small, large = function(points[:count], held, points[count:], times).full()
        with np.errstate(invalid="ignore"):
            return np.asarray(small - large)

    def stacked(states: Array, parameters: Array) -> Array:
        return np.vstack([states.T, np.tile(parameters[:, None], rows)])

    ends = [stacked(batch.evidence + s * batch.doubt, p) for s, p in zip((-1, 1), batch.parameter_bounds, strict=True)]
    least = at(best := stacked(batch.evidence, batch.parameters))
    for entry, end in itertools.product(range(len(best)), ends):
        trial = best.copy()
        trial[entry] = end[entry]
        better = (found := at(trial)) < least
        best, least = np.where(better, trial, best), np.where(better, found, least)
    return least
