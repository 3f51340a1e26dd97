"""Which rows of a run break a limit: a state's or an input's bounds, a `max_move` or a constraint.

On hardware a limit counts as broken only where the sensors' errors and the parameters' bounds cannot explain it.
"""

from __future__ import annotations

import itertools

import numpy as np

from dctmpc.process.expressions import Constraint, constraints_of
from orchestrator.store.batch import Batch, formulas

TOLERANCE = 1e-6  # as a share of a range


def violated_rows(batch: Batch) -> np.ndarray:
    process = batch.process
    closed, input_ranges = np.ptp(process.state_bounds, axis=0), np.ptp(process.input_bounds, axis=0)
    state_ranges = np.where(np.isfinite(closed), closed, _largest(batch.states))
    broken = _outside(batch.states, process.state_bounds, TOLERANCE * state_ranges + batch.doubt)
    broken |= _outside(batch.inputs, process.input_bounds, TOLERANCE * input_ranges)
    broken |= _outside(batch.moves, np.outer([-1, 1], process.max_moves), TOLERANCE * input_ranges)
    for constraint in constraints_of(process):
        rows = slice(process.steps if constraint.final else 1, None)
        broken[rows] |= _breaks(batch, constraint)[rows]
    return broken


def _largest(values: np.ndarray) -> np.ndarray:
    """Each column's largest magnitude."""
    return np.asarray(np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0))


def _outside(values: np.ndarray, bounds: np.ndarray, slack: np.ndarray) -> np.ndarray:
    return np.asarray(((values < bounds[0] - slack) | (values > bounds[1] + slack)).any(axis=1))


def _breaks(batch: Batch, constraint: Constraint) -> np.ndarray:
    """A constraint that has no value is broken in a simulation. On hardware, that is a missing sample."""
    sides = batch.values(constraint.small, constraint.large)
    slack = TOLERANCE * _largest(sides[1:]).max() + 1e-12
    if batch.real:
        return np.asarray(_least_excess(batch, constraint) > slack)
    with np.errstate(invalid="ignore"):
        return np.asarray(~(sides[:, 0] - sides[:, 1] <= slack))


def _least_excess(batch: Batch, constraint: Constraint) -> np.ndarray:
    """Moves each state and parameter in turn to whichever end of its interval helps, row by row.

    That finds the least where the constraint is monotone in each over those intervals.
    """
    process, (rows, count) = batch.process, batch.states.shape
    function = formulas(process, (constraint.small, constraint.large))
    held, times = np.vstack([process.rest_input, batch.inputs[:-1]]).T, process.sample_time * np.arange(rows)[None]

    def excess(points: np.ndarray) -> np.ndarray:
        small, large = function(points[:count], held, points[count:], times).full()
        with np.errstate(invalid="ignore"):
            return np.asarray(small - large)

    def stacked(states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.vstack([states.T, np.tile(parameters[:, None], rows)])

    ends = [stacked(batch.states + s * batch.doubt, p) for s, p in zip((-1, 1), batch.parameter_bounds, strict=True)]
    least = excess(best := stacked(batch.states, batch.parameters))
    for entry, end in itertools.product(range(len(best)), ends):
        trial = best.copy()
        trial[entry] = end[entry]
        better = (found := excess(trial)) < least
        best, least = np.where(better, trial, best), np.where(better, found, least)
    return least
