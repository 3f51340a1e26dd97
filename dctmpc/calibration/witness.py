"""The least errors and disturbances that explain the logs, as the controller would see them.

It holds each input for a whole step, and allows a disturbance at the end of each. A *witness* is one θ, start and run
of disturbances for a batch. Linear programs look for good ones, but the bounds are read off the equations themselves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dctmpc.arrays import Array
from dctmpc.calibration.course import Course, Samples
from dctmpc.calibration.regression import Regression
from dctmpc.process.sensors import ON_STEP, step_and_share
from dctmpc.settings import USEFUL_COVER

MOST_STEPS = 1000
_ROUNDS, _SECONDS = 6, 10  # linear programs, and the time for each
_WITHIN = 0.01  # what an error costs within its declared bound, against one beyond it
_UNLIKELY = 20  # and what one costs besides, where it is more than the assay's own scatter would give


class Witness(NamedTuple):
    unknowns: Array
    pushes: Array  # by step and state


class Needs(NamedTuple):
    errors: Array  # for each signal, the factor on its error bound
    disturbance: Array  # for each state


class Stepped:
    """A batch in the controller's steps, for as long as the process lasts. It has no sample that the fit left out."""

    def __init__(self, regression: Regression, batch: int, most: int = 0, without: Array | None = None) -> None:
        """It may last for the `most` steps instead, and be `without` some more of the regression's samples."""
        self.course: Course = regression.courses[batch]
        process, rows = self.course.model.process, regression.used & (regression.batch == batch)
        rows &= regression.samples.time <= ((most or min(process.steps, MOST_STEPS)) + ON_STEP) * process.sample_time
        rows &= True if without is None else ~without
        self.samples: Samples = regression.samples.part(rows)
        self.rows, self.errors = rows, regression.errors[rows]
        whole, self.share = step_and_share(self.course.in_steps(self.samples.time))
        self.step = whole.astype(int)
        self.steps = max(1, int(np.ceil(self.step + self.share).max(initial=0)))
        period = process.sample_time
        self.inputs = self.course.step_inputs(self.steps)
        self._spans = np.column_stack(
            [np.outer(np.arange(self.steps), [period, 0, 0]) + np.array([0, period, 0]), self.inputs]
        )
        held = np.vstack([process.rest_input, self.inputs])[self.step + (self.share > 0)]
        self._to_samples = np.column_stack([period * self.step, period * self.share, 0 * self.share, held])

    def follow(self, witness: Witness) -> tuple[Array, Array]:
        """The states at each step, and the samples' values."""
        model = self.course.model
        theta, offsets = np.split(witness.unknowns, [len(model.process.parameters)])
        states = np.tile(self.course.start(offsets), (self.steps + 1, 1))
        for step, push in enumerate(witness.pushes):
            reached = model.signals(states[step], self._spans[[step]], theta, slopes=False)[0][0, : len(push)]
            states[step + 1] = model.step.end(reached, push)
        values = model.signals(states[self.step], self._to_samples, theta, slopes=False)[0]
        return states, values[np.arange(len(values)), self.samples.signal]

    def influences(self, unknowns: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """With no pushes: the states, and the `chosen` samples' slopes by each step's push and by θ in that step."""
        model, count = self.course.model, len(self.course.model.process.parameters)
        states, theta = self.follow(Witness(unknowns, np.zeros((self.steps, len(model.sizes)))))[0], unknowns[:count]
        moves = model.signals(states[:-1], self._spans, theta, slopes=True)[1][:, : len(model.sizes)]
        slopes = model.signals(states[self.step], self._to_samples, theta, slopes=True)[1]
        slopes, step = slopes[chosen, self.samples.signal[chosen]], self.step[chosen, None]
        found, later = np.zeros((len(chosen), self.steps, slopes.shape[1])), slopes[:, count:] * (step == self.steps)
        for k in reversed(range(self.steps)):  # `later` has the slopes by the states after step k
            through = later @ moves[k] + slopes * (step == k)
            found[:, k], later = np.hstack([through[:, :count], later]), through[:, count:]
        found[:, -1, :count] += slopes[:, :count] * (step == self.steps)
        return states, found[:, :, count:], found[:, :, :count]

    def linearised(self, witness: Witness) -> tuple[Any, Any, Array, Array]:
        """(D, C, states, values), for a change v of θ, of the states at each step and of the pushes, in that order.

        D·v = 0 keeps the equations, and the samples' values change by C·v.
        """
        model, (states, values) = self.course.model, self.follow(witness)
        count, (rows, nx), size = len(model.process.parameters), states.shape, witness.pushes.size
        moves = model.signals(states[:-1], self._spans, witness.unknowns[:count], slopes=True)[1][:, :nx]
        onward = sparse.hstack([sparse.block_diag(moves[:, :, count:]), sparse.csr_array((size, nx))])
        onward -= sparse.eye_array(size, rows * nx, k=nx)
        dynamics = sparse.hstack([moves[:, :, :count].reshape(-1, count), onward, sparse.eye_array(size)])
        slopes = model.signals(states[self.step], self._to_samples, witness.unknowns[:count], slopes=True)[1]
        slopes = slopes[np.arange(len(values)), self.samples.signal]
        places = np.repeat(np.arange(len(values)), nx), (nx * self.step[:, None] + np.arange(nx)).ravel()
        by_state = sparse.csr_array((slopes[:, count:].ravel(), places), (len(values), rows * nx + size))
        return dynamics, sparse.hstack([slopes[:, :count], by_state]), states, values


class Granted(NamedTuple):
    """What a witness may use at no cost, and the errors that it may use at the usual one."""

    box: Array  # holds its θ
    errors: Array  # for each signal, the factor on its error bound up to which the assay may be to blame
    disturbance: Array  # for each state
    shares: Array  # of each state's magnitude, which its pushes may have besides the disturbance


def least_needs(
    regression: Regression, batches: Sequence[Stepped], own: Sequence[Array], free: Granted
) -> Needs | None:
    """Starting from each batch's `own` unknowns. None if no witness can be integrated."""
    box, sizes = free.box, batches[0].course.model.sizes
    prices, count, nx = _prices(regression, batches), regression.count, len(sizes)
    witnesses = [
        Witness(np.r_[np.clip(unknowns[:count], *box), unknowns[count:]], np.zeros((batch.steps, nx)))
        for batch, unknowns in zip(batches, own, strict=True)
    ]

    def cost(needs: Needs) -> float:
        beyond = np.where(regression.declared, np.maximum(needs.errors - 1, 0) + _WITHIN * needs.errors, needs.errors)
        beyond += _UNLIKELY * np.maximum(needs.errors - free.errors, 0)
        return float(np.nan_to_num(prices.errors @ beyond + prices.disturbance @ needs.disturbance, nan=np.inf))

    best = latest = _needs(regression, batches, witnesses, free)
    for done in range(_ROUNDS):
        if (best.errors[regression.declared] <= 1).all() and regression.declared[regression.samples.signal].all():
            break
        # Each program may move half as far as the last, so that its tangents come to hold.
        reach = (
            0.5**done
            * np.r_[np.ptp(box, axis=0) / 4, latest.disturbance + free.shares * sizes if done else np.full(nx, np.inf)]
        )
        if not np.isfinite(cost(latest)) or not (witnesses := _improved(regression, batches, witnesses, free, reach)):
            break
        best = min(best, latest := _needs(regression, batches, witnesses, free), key=cost)
    return best if np.isfinite(best.errors).all() else None


def _needs(regression: Regression, batches: Sequence[Stepped], witnesses: Sequence[Witness], free: Granted) -> Needs:
    errors, disturbance = np.zeros(len(regression.declared)), free.disturbance
    for batch, witness in zip(batches, witnesses, strict=True):
        states, values = batch.follow(witness)
        misses = np.abs(batch.samples.misses(values)) / regression.errors_of(batch.samples.signal, values)
        np.maximum.at(errors, batch.samples.signal, np.nan_to_num(misses, nan=np.inf))
        pushes = np.abs(witness.pushes) - free.shares * np.abs(np.nan_to_num(states[1:]))
        disturbance = np.maximum(disturbance, pushes.max(axis=0))
    return Needs(errors, disturbance)


def _prices(regression: Regression, batches: Sequence[Stepped]) -> Needs:
    """What each bound adds to the tube's width. A disturbance adds up from the last sample to the end of a plan."""
    sizes, steps = batches[0].course.model.sizes, sum(batch.steps for batch in batches)
    seen = [sum(len(np.unique(b.step[b.samples.signal == n])) or 1 for b in batches) for n in range(len(sizes))]
    errors = regression.by_signal(regression.errors, 0.5) / regression.sizes
    return Needs(errors, (USEFUL_COVER + steps / np.array(seen)) / sizes)


def _improved(
    regression: Regression, batches: Sequence[Stepped], witnesses: Sequence[Witness], given: Granted, reach: Array
) -> list[Witness]:
    """The program's variables are each batch's v, in sizes, and then the errors, two excesses and the disturbances.

    `reach` is how far each entry of θ may change, and then each state's pushes.
    """
    prices, box = _prices(regression, batches), given.box
    count, sizes, signals = regression.count, batches[0].course.model.sizes, len(prices.errors)
    nx, equal, unequal, shared, most, ends = len(sizes), [], [], [], [], []
    for batch, (unknowns, pushes) in zip(batches, witnesses, strict=True):
        dynamics, slopes, states, values = batch.linearised(Witness(unknowns, pushes))
        units = sparse.diags_array(np.r_[np.ones(count), np.tile(sizes, 2 * batch.steps + 1)])
        equal.append(sparse.diags_array(np.tile(1 / sizes, batch.steps)) @ dynamics @ units)
        slopes = sparse.diags_array(1 / batch.errors) @ slopes @ units
        pushing = sparse.eye_array(pushes.size, units.shape[0], k=units.shape[0] - pushes.size)
        unequal.append(sparse.vstack([slopes, -slopes, pushing, -pushing]))
        shared += [batch.samples.signal] * 2 + [3 * signals + np.tile(np.arange(nx), batch.steps)] * 2
        most += [(batch.samples.high - values) / batch.errors, (values - batch.samples.low) / batch.errors]
        most += [((given.shares * np.abs(states[1:]) + sign * pushes) / sizes).ravel() for sign in (-1, 1)]
        start = (batch.course.batch.start - batch.course.start(unknowns[count:])) / sizes
        free = np.r_[np.full(pushes.size, np.inf), np.tile(reach[count:] / sizes, batch.steps)]
        ends += [np.clip(box - unknowns[:count], -reach[:count], reach[:count]), start, np.array([-free, free])]
    columns, limits, extra = np.concatenate(shared), np.concatenate(most), 3 * signals + nx
    bounded = sparse.csr_array((-np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), extra))
    excess = sparse.vstack([sparse.eye_array(signals, extra)] * 2) - sparse.eye_array(2 * signals, extra, k=signals)
    a_ub = sparse.block_array([[sparse.block_diag(unequal), bounded], [None, excess]], format="csr")
    b_ub, a_eq = (
        np.r_[limits, regression.declared, given.errors],
        sparse.block_diag([*equal, sparse.csr_array((0, extra))]),
    )
    tiers = np.outer([_WITHIN, 1, _UNLIKELY], prices.errors).ravel()
    costs = np.r_[np.zeros(a_eq.shape[1] - extra), tiers, prices.disturbance * sizes]
    bounds, finite = np.hstack([*ends, np.outer([0, 1e9], np.ones(extra))]).T, np.isfinite(b_ub)
    bounds[-nx:, 0] = given.disturbance / sizes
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
