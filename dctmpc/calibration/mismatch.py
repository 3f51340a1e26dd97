"""The least that must be added to each balance, for the samples of the last steps to agree with the model.

That is a linear program about a path through those steps, solved again about its own answer. Its unknowns are the
states, θ and the pumps' errors at each step, and how far each balance is off upwards and downwards. Nothing here is
proven: it decides what to widen, and the proof then takes that as given.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import linprog

from dctmpc.arrays import SIGN, Array, clipped, finite
from dctmpc.estimation.filtering import Sample
from dctmpc.estimation.history import Seen
from dctmpc.process.flow import through_spans
from dctmpc.process.machine import assemble, evaluate
from dctmpc.process.sensors import Sensors
from dctmpc.process.step import Step

_ROUNDS, _TOLERANCE = 5, 1e-5  # linear programs, and the integrator's
_SETTLED = 0.02  # of a sample's error, or of what is off: by how much the last answer may miss the equations
_LENIENT, FINEST = 1.05, 2e-6  # times each sample's error, and of a scale besides, since the program is not exact
_RARE = 3  # fewer than one in so many of a signal's samples may be wild
# Prices, where 1 is that of widening one side of a balance by as much.
_WILD = 0.45  # of missing a sample. A lone one is then cheaper than a bound, and a trend of two is not.
_ONCE, _RECENT = 0.3, 6  # of an upset in one step, once it is over so many steps old
_MOVE = 1e-5  # of moving θ, so that it stays where nothing needs it elsewhere


class Mismatch(NamedTuple):
    sizes: Float[Array, "side state"]  # by how much each state ends a step below its balance, and above it
    states: Float[Array, "step state"]  # a path that is explained by those
    calm_from: int  # the first of the steps after which it has no upset besides
    wild: list[Sample]  # lone samples that it leaves out
    binding: list[Sample]  # those that `sizes` rest on


class _Path(NamedTuple):
    states: Float[Array, "step state"]
    thetas: Float[Array, "step parameter"]


class _Answer(NamedTuple):
    path: _Path
    sizes: Array
    upsets: Array  # by step and state, in scales
    missed: Array  # by sample: how far the path is above it or below it, in scales
    binding: Array  # by sample
    pushes: Array  # by step and state: what the path has above the equations, to first order


class Explainer:
    def __init__(self, step: Step, sensors: Sensors, prior: Float[Array, "side parameter"]) -> None:
        """The `step` has the declared errors, which cost nothing."""
        self._step, self._system, self._sensors, self._prior = step, step.system, sensors, prior
        self._count = count = len(step.system.process.states)
        self.scale, self._stops = step.scale[:count], step.stops[:, :count]
        z, signals = step.system.z, ca.vertcat(step.system.z[:count], step.system.measured)
        self._signals = assemble(z, ca.vertcat(signals, ca.vec(ca.jacobian(signals, z).T)))
        self._unknown = np.r_[:count, step.system.nx : z.numel()]  # the entries of z but the clock

    def explain(self, log: Sequence[Seen], theta: Array, without: Collection[Sample] = ()) -> Mismatch | None:
        """The `log` has consecutive steps, with known inputs between them. None if no path can be integrated."""
        last, samples = log[-1].step, [sample for seen in log for sample in seen.samples if sample not in without]
        samples = sorted((s for s in samples if s.step + s.share <= last), key=lambda s: (s.signal, s.step, s.share))
        path = _Path(self._first_guess(log, samples), np.tile(theta, (len(log), 1)))
        if not (found := self._settled(log, samples, path, forgiving=True)):
            return None
        # A run of misses on one side is a trend, and no fault of the samples. Nor is a miss that is small beside it.
        sides, signals = np.sign(found.missed), np.array([sample.signal for sample in samples], int)
        linked = (np.diff(signals) == 0) & (sides[1:] == sides[:-1])
        trends = (found.sizes.max(axis=0) / self.scale)[np.minimum(signals, self._count - 1)] * (signals < self._count)
        lone = (
            (np.abs(found.missed) > trends) & ~np.r_[False, linked][: len(sides)] & ~np.r_[linked, False][: len(sides)]
        )
        # Wild samples are rare. In a short log, any trend would go away without its first and its last.
        lone &= _RARE * np.bincount(signals, lone)[signals] < np.bincount(signals)[signals]
        wild, kept = ([s for s, flag in zip(samples, lone, strict=True) if flag == way] for way in (True, False))
        if sides.any() and not (found := self._settled(log, kept, found.path, forgiving=False)):
            return None
        upsets = np.flatnonzero(found.upsets.max(axis=1, initial=0) > FINEST)
        binding = [sample for sample, flag in zip(kept, found.binding, strict=True) if flag]
        return Mismatch(found.sizes, found.path.states, int(upsets.max(initial=-1)) + 1, wild, binding)

    def _first_guess(self, log: Sequence[Seen], samples: list[Sample]) -> Float[Array, "step state"]:
        """Through the values of each state that has any, and otherwise where the observer had it."""
        states, steps = finite(np.array([seen.box for seen in log])).mean(axis=1), [seen.step for seen in log]
        for i in range(self._count):
            if own := [(s.step + s.share, s.value) for s in samples if s.signal == i and not s.side]:
                times, values = np.transpose(own)
                states[:, i] += np.interp(steps, times, values - np.interp(times, steps, states[:, i]))
        return clipped(states, *self._stops)

    def _settled(self, log: Sequence[Seen], samples: list[Sample], path: _Path, *, forgiving: bool) -> _Answer | None:
        found = None
        for done in range(_ROUNDS):
            if not (better := self._solved(log, samples, path, 2 * 0.4**done, forgiving=forgiving)):
                break
            found, path = better, better.path
            reached = self._flowed(log, path, np.arange(len(log) - 1), np.ones(len(log) - 1), slopes=False)[0]
            wrong = np.abs(path.states[1:] - reached[:, : self._count] - found.pushes)
            noise = self._sensors.state_errors(path.states[1:])
            if (wrong <= _SETTLED * (noise + found.sizes.max(axis=0)) + FINEST * self.scale / 2).all():
                break
        return found

    def _flowed(
        self, log: Sequence[Seen], path: _Path, places: Array, shares: Array, *, slopes: bool = True
    ) -> tuple[Array, Array]:
        """The signals at these shares of the steps from these places, and their slopes by (states, inputs, θ)."""
        system, signals = self._system, len(self._sensors.bound)
        inputs = np.array([seen.last_input for seen in log])[places + (shares > 0)]
        points = np.hstack([system.clocked(path.states[places], log[0].step + places), inputs, path.thetas[places]])
        directions = np.eye(points.shape[1])[:, self._unknown[: len(self._unknown) * slopes]].copy()
        ends = through_spans(
            self._step.flow, points, shares * system.process.sample_time, 0 * shares, directions, _TOLERANCE, False
        )
        values, by_z = np.hsplit(evaluate(self._signals, ends[:, :, 0].copy()), [signals])
        found = finite(by_z).reshape(len(points), signals, points.shape[1]) @ finite(ends[:, :, 1:])
        if slopes:  # An input's unknown is the share of its error.
            found[:, :, self._count : self._count + system.nu] *= (self._step.errors.slip * inputs)[:, None]
        return values, found

    def _solved(
        self, log: Sequence[Seen], samples: list[Sample], path: _Path, reach: float, *, forgiving: bool
    ) -> _Answer | None:
        """Each entry of θ may change by up to `reach`. States and what is added to them are in scales."""
        count, scale, steps, program = self._count, self.scale, len(log) - 1, _Program()
        ends = np.broadcast_to(self._stops[:, None], (2, *path.states.shape)).copy()
        unseen = ~np.isin(np.arange(count), [sample.signal for sample in samples if not sample.side])
        ends[:, 0, unseen] = clipped(log[0].box, *self._stops)[:, unseen]
        states = program.unknowns(*((ends - path.states) / scale))
        slips = program.unknowns(-np.ones((steps + 1, self._system.nu)), 1)  # each of the step before
        thetas = program.unknowns(*np.clip(self._prior[:, None] - path.thetas, -reach, reach))
        sizes, moves = (
            program.unknowns(np.zeros((2, count)), price=1),
            program.unknowns(0 * path.thetas[-1], price=_MOVE),
        )
        old = np.arange(steps)[:, None] < steps - _RECENT
        upsets = program.unknowns(np.zeros((steps, count)), np.where(old, np.inf, 0), _ONCE)
        pushes = program.unknowns(np.full((steps, count), -np.inf))

        def linear(places: Array, shares: Array, slopes: Array) -> list[tuple[Array, Array]]:
            units = np.r_[scale, np.ones(slopes.shape[-1] - count)]
            columns = np.hstack([states[places], slips[places + (shares > 0)], thetas[places]])
            return [(slopes[..., n] * unit, columns[:, n, None]) for n, unit in enumerate(units)]

        places, whole = np.arange(steps), np.ones(steps)
        reached, slopes = (part[:, :count] for part in self._flowed(log, path, places, whole))
        if not np.isfinite(reached).all():
            return None
        gaps, declared = (path.states[1:] - reached) / scale, self._step.errors.push(reached) / scale + FINEST
        program.rows([*linear(places, whole, slopes / scale[:, None]), (1, pushes), (-1, states[1:])], gaps, equal=True)
        for side, sign in enumerate((-1, 1)):
            program.rows([(sign, pushes), (-1, sizes[side]), (-1, upsets)], declared)
            drifted = self._system.pace - sign * np.diff(path.thetas, axis=0)
            program.rows([(sign, thetas[1:]), (-sign, thetas[:-1])], drifted)
            program.rows([(sign, thetas[-1]), (-1, moves)], 0 * path.thetas[-1])

        step, shares, signals, _, _ = np.reshape(samples, (-1, 5)).T
        places, signals, each = step.astype(int) - log[0].step, signals.astype(int), np.arange(len(samples))
        values, slopes = (part[each, signals] for part in self._flowed(log, path, places, shares))
        units = np.abs(slopes[:, :count]) @ scale + 1e-3 * np.abs(finite(values)) + 1e-300
        units = np.where(signals < count, scale[np.minimum(signals, count - 1)], units)
        allowed = np.reshape([self._sensors.allowed(s.signal, s.value, _LENIENT, s.side) for s in samples], (-1, 2)).T
        spacing = np.maximum(steps / np.bincount(signals)[signals], 1)
        missed = program.unknowns(np.zeros((2, len(each), 1)), price=(_WILD if forgiving else 1e3) / spacing[:, None])
        limits = np.nan_to_num(SIGN * (allowed - values) / units + FINEST, nan=1e9, posinf=1e9)[:, :, None]
        tests = [
            program.rows(
                [*linear(places, shares, sign * (slopes / units[:, None])[:, None]), (-1, missed[side])], limits[side]
            )
            for side, sign in enumerate((-1, 1))
        ]
        if not (solved := program.solve()):
            return None
        found, duals = solved
        moved = _Path(clipped(path.states + found[states] * scale, *self._stops), path.thetas + found[thetas])
        beyond, binding = (SIGN * found[missed][:, :, 0]).sum(axis=0), (duals[np.array(tests)] != 0).any(axis=(0, 2))
        least = np.where(found[sizes] > FINEST, found[sizes], 0) * scale
        return _Answer(moved, least, found[upsets], beyond * (np.abs(beyond) > FINEST), binding, found[pushes] * scale)


class _Program:
    """A sparse linear program, whose unknowns and rows come in arrays of any shape."""

    def __init__(self) -> None:
        self._unknowns: list[Array] = []  # each one's bounds and price
        self._entries: dict[bool, list[Array]] = {False: [], True: []}  # by whether the rows are equations
        self._limits: dict[bool, list[float]] = {False: [], True: []}

    def unknowns(self, low: Array, high: Array | float = np.inf, price: Array | float = 0.0) -> Array:
        """Returns their columns."""
        first = sum(map(len, self._unknowns))
        self._unknowns.append(np.stack(np.broadcast_arrays(low, high, price), axis=-1).reshape(-1, 3))
        return first + np.arange(low.size).reshape(low.shape)

    def rows(self, terms: Sequence[tuple[Array | float, Array]], limits: Array, *, equal: bool = False) -> Array:
        """The sum of each factor times the unknown in its column is at most the limit. Returns the rows' numbers."""
        numbers = len(self._limits[equal]) + np.arange(limits.size).reshape(limits.shape)
        self._entries[equal] += [np.reshape(np.broadcast_arrays(*term, numbers), (3, -1)) for term in terms]
        self._limits[equal] += limits.ravel().tolist()
        return numbers

    def solve(self) -> tuple[Array, Array] | None:
        """The unknowns, and the multipliers of the inequalities."""
        unknowns, parts = np.vstack(self._unknowns), []
        for equal, limits in self._limits.items():
            values, columns, rows = np.hstack(self._entries[equal])
            places = rows.astype(int), columns.astype(int)
            parts += [sparse.csr_array((values, places), (len(limits), len(unknowns))), np.array(limits)]
        found = linprog(unknowns[:, 2], *parts, bounds=unknowns[:, :2])
        return (found.x, found.ineqlin.marginals) if found.success else None
