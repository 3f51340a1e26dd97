"""The least errors and disturbances that explain the logs, as the controller would see them.

It holds each input for a whole step, and allows a disturbance at the end of each. A *witness* is one θ, start and run
of disturbances for a batch. Linear programs look for good ones, but the bounds are read off the equations themselves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dctmpc.arrays import Array
from dctmpc.calibration.course import Course, Model, Samples, evaluated
from dctmpc.calibration.regression import Regression
from dctmpc.control.formulation import USEFUL_COVER

MOST_STEPS = 1000
_ON_STEP = 1e-6  # of a step
_ROUNDS, _SECONDS = 3, 20  # linear programs, and the time for each
_WITHIN = 0.01  # what an error costs within its declared bound, against one beyond it


class Witness(NamedTuple):
    unknowns: Array
    pushes: Array  # by step and state


class Needs(NamedTuple):
    errors: Array  # for each signal, the factor on its error bound
    disturbance: Array  # for each state


class Stepped:
    """A batch in the controller's steps, for as long as the process lasts. It has no sample that the fit left out."""

    def __init__(self, regression: Regression, batch: int) -> None:
        self.course: Course = regression.courses[batch]
        process, rows = self.course.model.process, regression.used & (regression.batch == batch)
        rows &= regression.samples.time <= (min(process.steps, MOST_STEPS) + _ON_STEP) * process.sample_time
        self.samples: Samples = regression.samples.part(rows)
        self.rows, self.errors = rows, regression.errors[rows]
        whole, share = np.divmod(self.samples.time / process.sample_time + _ON_STEP, 1)
        self.step, self.share = whole.astype(int), (share - _ON_STEP) * (share > 2 * _ON_STEP)
        self.steps = max(1, int(np.ceil(self.step + self.share).max(initial=0)))
        self.inputs = self.course.mean_inputs(process.sample_time * np.arange(self.steps + 1))
        self._stretch = _stretch(self.course.model)

    def follow(self, witness: Witness) -> tuple[Array, Array]:
        """The states at each step, and the samples' values. No push takes a state through a bound."""
        process, count = self.course.model.process, len(self.course.model.process.parameters)
        theta, states = witness.unknowns[:count], [self.course.start(witness.unknowns[count:])]
        for step, (held, push) in enumerate(zip(self.inputs, witness.pushes, strict=True)):
            reached = evaluated(self._stretch, np.r_[states[-1], theta], np.r_[held, step, 1])[0].ravel()
            low, high = process.state_bounds
            states.append(np.clip(reached + push, np.minimum(low, reached), np.maximum(high, reached)))
        return np.array(states), self._sampled(np.array(states), theta)[0]

    def linearised(self, witness: Witness) -> tuple[Any, Any, Array]:
        """(D, C, values), for a change v of θ, of the states at each step and of the pushes, in that order.

        D·v = 0 keeps the equations, and the samples' values change by C·v.
        """
        count, states = len(self.course.model.process.parameters), self.follow(witness)[0]
        theta, (rows, nx), steps = witness.unknowns[:count], states.shape, np.arange(self.steps)
        moves = self._slopes(states[:-1], theta, np.column_stack([self.inputs, steps, np.ones(self.steps)]), 0)
        onward = sparse.hstack([sparse.block_diag(moves[:, :, :nx]), sparse.csr_array((self.steps * nx, nx))])
        onward -= sparse.eye_array(self.steps * nx, rows * nx, k=nx)
        dynamics = sparse.hstack([moves[:, :, nx:].reshape(-1, count), onward, sparse.eye_array(self.steps * nx)])
        values, points, given = self._sampled(states, theta)
        slopes = self._slopes(points, theta, given, 1)[np.arange(len(values)), self.samples.signal]
        places = np.repeat(np.arange(len(values)), nx), (nx * self.step[:, None] + np.arange(nx)).ravel()
        by_state = sparse.csr_array((slopes[:, :nx].ravel(), places), (len(values), (rows + self.steps) * nx))
        return dynamics, sparse.hstack([slopes[:, nx:], by_state]), values

    def _sampled(self, states: Array, theta: Array) -> tuple[Array, Array, Array]:
        held = np.vstack([self.course.model.process.rest_input, self.inputs])[self.step + (self.share > 0)]
        points, given = states[self.step], np.column_stack([held, self.step, self.share])
        signals = evaluated(self._stretch.map(len(given)), _columns(points, theta), given.T)[1]
        return signals[self.samples.signal, np.arange(len(given))], points, given

    def _slopes(self, states: Array, theta: Array, given: Array, result: int) -> Array:
        """Of the next states (result 0) or the signals (1): by point, result, and entry of (x, θ)."""
        point, known = self._stretch.mx_in()
        slopes = ca.jtimes(self._stretch(point, known)[result], point, ca.DM.eye(point.numel()))
        mapped = ca.Function("slopes", [point, known], [slopes]).map(len(given))
        found = np.nan_to_num(evaluated(mapped, _columns(states, theta), given.T)[0], posinf=0, neginf=0)
        return found.reshape(len(found), len(given), -1).transpose(1, 0, 2)


def least_needs(regression: Regression, batches: Sequence[Stepped], own: Sequence[Array], box: Array) -> Needs | None:
    """With each batch's θ in the `box`, starting from its `own` unknowns. None if no witness can be integrated."""
    prices, count, nx = _prices(regression, batches), regression.count, len(batches[0].course.model.sizes)
    witnesses = [
        Witness(np.r_[np.clip(unknowns[:count], *box), unknowns[count:]], np.zeros((batch.steps, nx)))
        for batch, unknowns in zip(batches, own, strict=True)
    ]

    def cost(needs: Needs) -> float:
        beyond = np.where(regression.declared, np.maximum(needs.errors - 1, 0) + _WITHIN * needs.errors, needs.errors)
        return float(np.nan_to_num(prices.errors @ beyond + prices.disturbance @ needs.disturbance, nan=np.inf))

    best = _needs(regression, batches, witnesses)
    for _ in range(_ROUNDS):
        if (best.errors[regression.declared] <= 1).all() and regression.declared[regression.samples.signal].all():
            break
        if not np.isfinite(cost(best)) or not (witnesses := _improved(regression, batches, witnesses, box, prices)):
            break
        best = min(best, _needs(regression, batches, witnesses), key=cost)
    return best if np.isfinite(best.errors).all() else None


def _needs(regression: Regression, batches: Sequence[Stepped], witnesses: Sequence[Witness]) -> Needs:
    errors = np.zeros(len(regression.declared))
    for batch, witness in zip(batches, witnesses, strict=True):
        values = batch.follow(witness)[1]
        misses = np.abs(batch.samples.misses(values)) / regression.errors_of(batch.samples.signal, values)
        np.maximum.at(errors, batch.samples.signal, np.nan_to_num(misses, nan=np.inf))
    return Needs(errors, np.max([np.abs(witness.pushes).max(axis=0) for witness in witnesses], axis=0))


def _prices(regression: Regression, batches: Sequence[Stepped]) -> Needs:
    """What each bound adds to the tube's width. A disturbance adds up from the last sample to the end of a plan."""
    sizes, steps = batches[0].course.model.sizes, sum(batch.steps for batch in batches)
    seen = [sum(len(np.unique(b.step[b.samples.signal == n])) or 1 for b in batches) for n in range(len(sizes))]
    errors = regression.by_signal(regression.errors, 0.5) / regression.sizes
    return Needs(errors, (USEFUL_COVER + steps / np.array(seen)) / sizes)


def _improved(
    regression: Regression, batches: Sequence[Stepped], witnesses: Sequence[Witness], box: Array, prices: Needs
) -> list[Witness]:
    """The program's variables are each batch's v, in sizes, and then the errors, their excess and the disturbances."""
    count, sizes, signals = regression.count, batches[0].course.model.sizes, len(prices.errors)
    nx, equal, unequal, shared, most, ends = len(sizes), [], [], [], [], []
    for batch, (unknowns, pushes) in zip(batches, witnesses, strict=True):
        dynamics, slopes, values = batch.linearised(Witness(unknowns, pushes))
        units = sparse.diags_array(np.r_[np.ones(count), np.tile(sizes, 2 * batch.steps + 1)])
        equal.append(sparse.diags_array(np.tile(1 / sizes, batch.steps)) @ dynamics @ units)
        slopes = sparse.diags_array(1 / batch.errors) @ slopes @ units
        pushing = sparse.eye_array(pushes.size, units.shape[0], k=units.shape[0] - pushes.size)
        unequal.append(sparse.vstack([slopes, -slopes, pushing, -pushing]))
        shared += [batch.samples.signal] * 2 + [2 * signals + np.tile(np.arange(nx), batch.steps)] * 2
        most += [(batch.samples.high - values) / batch.errors, (values - batch.samples.low) / batch.errors]
        most += [-(pushes / sizes).ravel(), (pushes / sizes).ravel()]
        start = (batch.course.batch.start - batch.course.start(unknowns[count:])) / sizes
        ends += [box - unknowns[:count], start, np.outer([-np.inf, np.inf], np.ones(2 * pushes.size))]
    columns, limits, extra = np.concatenate(shared), np.concatenate(most), 2 * signals + nx
    bounded = sparse.csr_array((-np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), extra))
    excess = sparse.eye_array(signals, extra) - sparse.eye_array(signals, extra, k=signals)
    a_ub = sparse.block_array([[sparse.block_diag(unequal), bounded], [None, excess]], format="csr")
    b_ub, a_eq = np.r_[limits, regression.declared], sparse.block_diag([*equal, sparse.csr_array((0, extra))])
    costs = np.r_[np.zeros(a_eq.shape[1] - extra), _WITHIN * prices.errors, prices.errors, prices.disturbance * sizes]
    bounds, finite = np.hstack([*ends, np.outer([0, 1e9], np.ones(extra))]).T, np.isfinite(b_ub)
    options = {"time_limit": _SECONDS}
    found = linprog(costs, a_ub[finite], b_ub[finite], a_eq, np.zeros(a_eq.shape[0]), bounds, options=options)
    if not found.success:
        return []
    changes = np.split(found.x, np.cumsum([block.shape[1] for block in equal]))
    return [_moved(*parts) for parts in zip(batches, witnesses, changes, strict=False)]


def _moved(batch: Stepped, witness: Witness, change: Array) -> Witness:
    course, (unknowns, pushes), count = batch.course, witness, len(batch.course.model.process.parameters)
    sizes, radii = course.model.sizes, np.ptp(course.batch.start, axis=0)[course.uncertain] / 2
    start = (change[count : count + len(sizes)] * sizes)[course.uncertain] / radii
    return Witness(
        unknowns + np.r_[change[:count], start], pushes + change[-pushes.size :].reshape(pushes.shape) * sizes
    )


def _stretch(model: Model) -> ca.Function:
    """From (x, θ) and (u, the step, a share of it) to the states and the signals after that share."""
    nx, period = len(model.sizes), model.process.sample_time
    point = ca.MX.sym("point", nx + len(model.process.parameters))
    given = ca.MX.sym("given", len(model.process.inputs) + 2)
    reached = model.reached(point[:nx], point[nx:], ca.vertcat(given[:-2], period * given[-2:]))
    signals = model.signals(reached, given[:-2], point[nx:], (given[-2] + given[-1]) * period)
    return ca.Function("stretch", [point, given], [reached, signals])


def _columns(states: Array, theta: Array) -> Array:
    return np.hstack([states, np.tile(theta, (len(states), 1))]).T
