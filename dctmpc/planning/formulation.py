"""The convex problem about one rollout: its gains, its tube, and the forecast that follows the tube."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array, clipped, finite, zero_padded
from dctmpc.model.anchors import Anchors
from dctmpc.model.interface import DCModel
from dctmpc.planning.horizon import Horizon
from dctmpc.planning.situation import Guess, Situation, Tuning
from dctmpc.planning.tube.departures import Departures, departures
from dctmpc.planning.tube.forecast import Response, forecast
from dctmpc.planning.tube.linearise import Lineariser
from dctmpc.planning.tube.nominal import lqr_gains, response, typical_widths
from dctmpc.planning.tube.problem import Problem, Sweep, Tube
from dctmpc.planning.tube.shape import TubeShape
from dctmpc.process.definition import Process
from dctmpc.process.doses import Doses
from dctmpc.process.law import Law
from dctmpc.process.sensors import Sensors
from dctmpc.process.stepmap import FINE, TOLERANCE, Rollout, StepMap, rows_of
from dctmpc.process.system import system_of
from dctmpc.process.uncertainty import Uncertainty, by_name
from dctmpc.proof.natural import step_of
from dctmpc.proof.plan import SLACK
from dctmpc.proof.prover import Prover
from dctmpc.settings import USEFUL_COVER, ControllerSettings

# Each of these is a share of a range.
_MARGIN = 5e-5
_FAR = 10.0  # from the nominal trajectory: where an open bound is put
_PAST_NATURAL = 0.01  # The tangent means nothing past a natural bound, so one iteration goes only this far.
_JOLT = 0.02  # how much the inputs are taken to move, for the curvature
_NARROWEST_PROBE, _WIDEST_PROBE = 1e-3, 0.25  # over which it is measured
_RUNAWAY = 0.5  # past a limit
_MOST_RESERVE = 0.1
_FADE = 0.02  # an input this close to a limit loses its feedback
_BLOWN_UP = 2.0  # a section this wide tells the solver nothing
_WIDE = 0.3  # from a section this wide, a proven plan does better with a forecast
_WISHED = 10.0  # the root of what it costs to miss a wished input by its range

# Between sparse samples no feedback holds the tube in, and it grows far faster than the proof's set. A long one would
# put off for ever whatever needs room, such as cutting a feed in time.
_SPARSE_TUBE = 3  # steps
_SPARSE_RESERVE = 2.0  # times the usual one, since the estimate may yet move from one end of the set to the other
_INFERRED_TUBE = 6  # steps, since an inferred disturbance is mostly margin, and says little of the far future
_MENDED = 3.0  # A forecast that is past a limit n steps ahead must mend this many nths of that now.


class Formulation(NamedTuple):
    problem: Problem
    anchors: Anchors
    gains: Float[Array, "step input x"]
    response: Response
    complete: bool  # False if the tube blew up before it had the steps that it must have
    sweep: Sweep  # at v = 0
    departures: Departures


class Formulator:
    def __init__(
        self,
        process: Process,
        settings: ControllerSettings,
        model: DCModel,
        uncertainty: Uncertainty,
        tuning: Tuning,
        inferred: Float[Array, "side state"] | None = None,
    ) -> None:
        """Bounds on the disturbance that are `inferred` from the last steps replace the declared ones."""
        self.inferred = inferred is not None
        system, names, ranges = system_of(process), process.state_names, tuning.ranges
        self.rows = rows = rows_of(system)
        self.horizon = Horizon(rows, ranges, settings.horizon, tuning.terminal)
        self.proven, self.least = settings.certificate == "proven", max(settings.min_horizon, USEFUL_COVER)
        self._learning, self._fading = settings.kind == "adaptive", tuning.fading

        def padded(values: Array, fill: float = 0.0) -> Array:
            return np.pad(values, (0, rows.count - len(values)), constant_values=fill)

        self.sensors, count = Sensors(process, uncertainty), len(names)
        self.joint = self.proven and self.sensors.need_joint_set
        self.sparse = self.joint and not self.sensors.complete
        # After a bolus the box is far wider than the joint set. So these rows have no width, and the proof trims.
        self._trimmed = rows.later[: len(rows.later) * (self.joint and process.boluses.any())]
        self._prompt = (self.sensors.sampled & (self.sensors.delay == 0))[:count]  # the states that a gain may act on
        bound, relative = (padded(part[:count]) for part in (self.sensors.bound, self.sensors.relative))
        step = step_of(system, ranges, uncertainty)
        step = step if inferred is None else replace(step, errors=step.errors.widened(inferred))
        # Whether samples tell the state exactly, and the equations the next one once θ is known.
        self.calm = not (self.joint or any(part.any() for part in (*step.errors, system.pace, bound, relative)))
        self.prover = Prover(step, bound[: system.nx], relative[: system.nx])
        self.noise = bound + relative * padded(np.abs(tuning.guess.states).mean(axis=0))
        # A sampled certificate rests on this map, so it is integrated more finely, and its error is counted.
        self.map = StepMap(step, TOLERANCE if self.proven else FINE)
        self._natural = np.zeros((2, len(self.horizon.span)), bool)
        self._natural[:, rows.states] = np.isfinite(step.natural) & self.proven
        for name in (*tuning.terminal.bounds, *tuning.terminal.reserve):
            self._natural[:, names.index(name)] = False
        self._fences = zero_padded(SIGN * step.natural, len(self.horizon.span))
        for values in (self._natural, self._fences):
            values[:, rows.inside] = values[:, rows.sources[rows.inside]]
        self._sources = (*rows.sources.tolist(), *range(rows.count, len(self.horizon.span)))
        self.doses = Doses(process)  # They are rounded before they are proven, so they need no margin, and get no gain.
        self._slack = np.r_[0.5 * SLACK * ranges, 1e-9 * self.doses.stepped * self.horizon.span[rows.count :]]
        self._q = padded(by_name(tuning.gains.states, names))[: system.nx]
        self._r = by_name(tuning.gains.inputs, process.input_names)
        groups = settings.groups(process) + [[row] for row in range(len(names), rows.count)]
        shape = TubeShape(groups, padded(tuning.scale, 1), rows.dependence[:, : len(self.horizon.span)])
        error = (0 if self.proven else 1e-7) * ranges
        local, listed = settings.error_bound == "local", settings.solver == "cvxpy"
        self._lineariser = Lineariser(model, shape, error, np.array([bound, relative]), local=local, listed=listed)

    def roll_out(self, situation: Situation, guess: Guess, *, slopes: bool = True, tolerance: float = 0.0) -> Rollout:
        """Follow the law from the middle of the first section, at the estimate."""
        first = self.rows.first((situation.box[0] + situation.box[1]) / 2, situation.step, situation.last_input)
        inputs, gains = guess.inputs.copy(), guess.gains.copy()
        inputs[0] += gains[0] @ (first[self.rows.states] - guess.states[0])
        inputs[0], gains[0] = self.allowed(situation, inputs[0]), 0
        law = Law(guess.states, inputs, gains)
        return self.map.roll_out(first, situation.estimate, law, slopes=slopes, tolerance=tolerance)

    def first_bounds(self, situation: Situation) -> Float[Array, "side input"]:
        """On this step's input."""
        process = self.rows.system.process
        if situation.forced is not None:
            return np.array([situation.forced, situation.forced])
        return clipped(situation.last_input + SIGN * process.max_moves, *process.input_bounds)

    def allowed(self, situation: Situation, wanted: Float[Array, " input"]) -> Float[Array, " input"]:
        return clipped(wanted, *self.first_bounds(situation))

    def start_reach(self, situation: Situation) -> Float[Array, "side _inside"]:
        """About how far what the rows inside a step watch may reach at its start. NaN if the input bears on that."""
        assert self.map.inside
        low, high = self.rows.system.clocked(situation.box, situation.step)
        moved = np.eye(len(low), dtype=bool)
        states = [low, high, *np.where(moved, low, high), *np.where(moved, high, low)]
        points = [np.concatenate([x, situation.last_input, theta]) for x in states for theta in situation.vertices]
        return np.asarray((SIGN[:, None] * self.map.inside.at_start(np.array(points))).max(axis=1))

    def formulate(self, situation: Situation, guess: Guess) -> Formulation:
        rows, span = self.rows, self.horizon.span
        points, values, jacobians = self.roll_out(situation, guess)
        length = self._usable(values)
        points, values, jacobians = points[:length], values[:length], jacobians[:length]
        wanted = min(self.horizon.covered(len(guess.inputs)), situation.cover)
        if self.sparse and wanted > self.least:  # A second try is for fewer, and then needs a tube for all of them.
            wanted = _SPARSE_TUBE
        elif self.inferred:
            wanted = min(wanted, max(self.least, _INFERRED_TUBE))
        cover = min(wanted, length)
        if not self.proven:
            self._keep_in_domain(points[:cover], values[:cover], jacobians[:cover])
        usable, radii = finite(jacobians), situation.radii
        own = usable if rows.count == rows.system.nx else usable[:, : rows.system.nx, rows.own]
        errors = departures(rows, self.map.step.errors, Rollout(points, values, jacobians), situation.vertices, cover)
        pushes = errors.total
        gains, sizes = self._feedback(situation, points, own, radii, pushes[:cover])
        anchors = Anchors(self.map, points, values, jacobians, sizes, situation.vertices, situation.frame)

        all_gains = zero_padded(gains, rows.count)
        first = rows.first(situation.box, situation.step, situation.last_input)
        whole = self._lineariser.tube(anchors, all_gains[:cover], first, pushes[:cover])
        tube, sweep = self._narrow_part(*whole, situation.last_cover)
        inputs, reach = points[:, rows.count : len(span)], sweep.reach
        nominal = np.concatenate([values, inputs], axis=1)
        required = self.horizon.requirements(situation.step, nominal)
        unpushed = np.zeros((length, rows.count, required.basis.shape[2]))
        slopes = response(usable, all_gains, np.concatenate([unpushed, required.basis], axis=1))
        linear, limits = Response(nominal, slopes, usable, all_gains), required.limits
        if len(rows.inside) and not situation.step:  # No input mends the start, so it need only get no worse.
            limits[0][:, rows.inside] = np.fmax(limits[0][:, rows.inside], self.start_reach(situation))
        limits[: tube.covered][:, :, self._trimmed] += finite(reach[:, :, self._trimmed].mean(axis=1, keepdims=True))
        if tube.covered < length:
            reserve = self._reserve(situation, linear, radii, errors, tube.covered)
            reserve[:, self._trimmed] = 0
            if situation.room:
                reserve += situation.room * span[: rows.count] * ~np.isin(np.arange(rows.count), rows.moves)
            limits[tube.covered :, :, : rows.count] -= reserve[:, None]
            if self.sparse:  # Each sample moves the whole forecast, and the next one may move it back.
                beyond = SIGN * linear.nominal[tube.covered :, None] + _MARGIN * span - limits[tube.covered :]
                mended = np.minimum(_MENDED / np.arange(1, len(beyond) + 1), 1)[:, None, None]
                limits[tube.covered :] += np.maximum(beyond, 0) * (1 - mended)
        ahead = forecast(linear, anchors, required, span, reach, guess.duals[:length])

        # Moves are charged on the nominal input, with the feedback's share to first order. That keeps the cost
        # quadratic in v, and makes it the true move penalty at a fixed point of the iteration.
        moved, moves = _changes(linear.slopes[:, rows.count :], 0), _changes(inputs, situation.last_input)
        charged, charges = (required.move_weight[:, None] * moved).reshape(moves.size, -1), required.move_weight * moves
        if situation.wished is not None:  # like a move away from it, which outweighs the objective
            weights = _WISHED / span[rows.count :]
            charged = np.vstack([charged, weights[:, None] * moved[0]])
            charges = np.append(charges, weights * (inputs[0] - situation.wished))
        lower, upper = (2 * SIGN).repeat(required.basis.shape[2], axis=1)
        lower[: len(self._r)], upper[: len(self._r)] = (self.first_bounds(situation) - inputs[0]) / span[rows.count :]
        problem = Problem(
            tube=tube,
            forecast=ahead,
            limits=self._limits(limits, linear.nominal, np.concatenate([reach, ahead.reach])),
            margin=self._margins(linear.slopes),
            span=span,
            basis=required.basis,
            linear_cost=required.linear_cost,
            square_cost=required.square_cost,
            target=required.target,
            move_matrix=charged,
            move_offset=charges.ravel(),
            lower=lower,
            upper=upper,
            sources=self._sources,
        )
        complete = (
            tube.covered >= (min(wanted, situation.last_cover) if self.proven else wanted) and np.isfinite(reach).all()
        )
        return Formulation(problem, anchors, gains, linear, bool(complete), sweep, errors)

    def _usable(self, values: Float[Array, "step row"]) -> int:
        """The steps of a rollout up to where it runs away or cannot be integrated. Tangents beyond would mislead."""
        nx, bounds = self.rows.system.nx, self.rows.system.state_bounds
        beyond = np.maximum(bounds[0] - values[:, :nx], values[:, :nx] - bounds[1]) / self.horizon.span[:nx]
        if beyond.max() < _RUNAWAY and np.isfinite(values).all():
            return len(values)
        beyond = beyond.max(axis=1)
        tame = int((beyond < max(beyond[0], 0) + _RUNAWAY).cumprod().sum()) + 1
        return max(1, min(max(tame, self.least), int(np.isfinite(values).all(axis=1).cumprod().sum())))

    def _reserve(
        self, situation: Situation, linear: Response, radii: Array, errors: Departures, covered: int
    ) -> Float[Array, "step row"]:
        """How far the forecast keeps from each row's limits: what errors of steady sign would add up to.

        A later step's tube will have felt θ for as many steps as this one's, so θ acts in overlapping windows of
        that length. A prior that is about to shrink has only the first. An inferred disturbance acts as θ does, since
        its steady part is in the rollout.
        """
        count, jacobians, (steps, ny) = self.rows.count, linear.jacobians, linear.nominal.shape
        window, once, slip = max(covered, self.least), self._learning and not situation.step, self.map.step.errors.slip
        window = window if once else max(window, steps // 6)
        since = np.arange(steps)[:, None] - np.arange(0, 1 if once else steps - window // 2, window // 2)
        acting, first = (since >= 0) & (since < window), (situation.box[1] - situation.box[0]) / 2
        by_theta = jacobians.reshape(steps * count, -1)[:, ny:] @ (situation.frame * radii)
        passing, steady = by_theta.reshape(steps, count, len(radii)), errors.disturbance[:, None] * np.eye(count)
        if self.inferred:
            passing, steady = np.concatenate([passing, steady], axis=2), 0 * steady
        size = acting.shape[1] * passing.shape[2]
        pushes = np.zeros((steps, ny, size + 2 * count + np.count_nonzero(slip)))
        pushes[:, :count, :size] = (passing[:, :, None] * acting[:, None, :, None]).reshape(steps, count, size)
        pushes[:, :count, size : size + count] = steady
        pushes[0, :count, size + count :][:, : len(first)] = jacobians[0, :, : len(first)] * first
        pushes[:, count:, size + count : size + 2 * count] = linear.gains * self.noise
        pushes[:, count:, size + 2 * count :] = (linear.nominal[:, None, count:] * np.diag(slip))[:, :, slip > 0]
        drift = np.abs(response(jacobians, linear.gains, pushes)[covered:, :count])
        columns = np.ascontiguousarray(drift.transpose(2, 0, 1))  # NumPy is slow to reduce a short last axis
        by_window = columns[:size].reshape(acting.shape[1], passing.shape[2], *drift.shape[:2]).sum(axis=1)
        reserve = (by_window * acting.T[:, covered:, None]).max(axis=0, initial=0) + columns[size:].sum(axis=0)
        most, factor = _MOST_RESERVE * self.horizon.span[:count], _SPARSE_RESERVE if self.sparse else 1
        most[self.rows.constraints] *= factor  # A difference of states can be far less sure than its range is wide.
        return np.asarray(np.fmin(factor * reserve, most))

    def _keep_in_domain(
        self,
        points: Float[Array, "step lifted"],
        values: Float[Array, "step row"],
        jacobians: Float[Array, "step row lifted"],
    ) -> None:
        """Sampled error bounds hold only about points within the state bounds. The tube may be built about any."""
        states = points[:, self.rows.states]
        inside = clipped(states, *self.rows.system.state_bounds)
        if (outside := (inside != states).any(axis=1)).any():
            points[:, self.rows.states] = inside
            values[outside], jacobians[outside] = self.map.tangents(points[outside])

    def _feedback(
        self,
        situation: Situation,
        points: Float[Array, "step lifted"],
        jacobians: Float[Array, "step x z"],
        radii: Array,
        errors: Float[Array, "_ row"],
    ) -> tuple[Array, Array]:
        """LQR gains, and the sizes for `Anchors`. `errors` are added at each step of the tube."""
        rows, nx, cover = self.rows, self.rows.system.nx, len(errors)
        span, count = self.horizon.span[rows.own[: nx + len(self._r)]], len(self._prompt)
        measured = np.zeros((len(points), nx), bool)  # The first input is one number, so step 0 has no gains.
        later = situation.step + np.arange(1, len(points))
        measured[1:, :count] = self._prompt & (later[:, None] % self.sensors.every[:count] == 0)
        jacobians = np.ascontiguousarray(jacobians)
        steered = jacobians * ~np.isin(np.arange(jacobians.shape[2]), nx + np.flatnonzero(self.doses.stepped))
        gains = lqr_gains(steered, self._q, self._r, measured)

        first = zero_padded((situation.box[1] - situation.box[0]) / 2, nx)
        thetas, pushes = situation.frame * radii, 2 * errors[:, :nx].mean(axis=0)
        widths = typical_widths(jacobians, gains, first, thetas, zero_padded(pushes, len(span)), cover)
        if self._fading:
            gains *= self._faded(points, gains, np.minimum(widths, span)[:, :nx])[:, :, None]

        jolts = np.concatenate([pushes, _JOLT * span[nx:]])
        sizes = np.zeros((len(points), len(rows.own)))
        sizes[:, : len(span)] = np.fmin(
            typical_widths(jacobians, gains, first, thetas, jolts, cover), _WIDEST_PROBE * span
        )
        # A state that is used up has no width to first order, yet gets some from a kink nearby. Measured over none,
        # its curvature would blow the tube up at the slightest move.
        np.maximum(sizes[:, :count], _NARROWEST_PROBE * span[:count], out=sizes[:, :count])
        sizes[:cover, len(span) :] = radii
        return gains, sizes

    def _faded(
        self, points: Float[Array, "step lifted"], gains: Float[Array, "step input x"], widths: Float[Array, "step x"]
    ) -> Float[Array, "step input"]:
        """The share of each input's feedback that fits the room which it has left."""
        rows, process, span = self.rows, self.rows.system.process, self.horizon.span
        needed = np.einsum("kai,ki->ka", np.abs(gains), widths + self.noise[: rows.system.nx])
        inputs = points[:, rows.count : len(span)]
        room = np.minimum(inputs - process.input_bounds[0], process.input_bounds[1] - inputs)
        if len(rows.limited):
            spare = (process.max_moves - np.abs(np.diff(inputs, axis=0, prepend=inputs[:1], append=inputs[-1:]))) / 2
            room = np.minimum(room, np.minimum(spare[:-1], spare[1:]))
        return np.asarray(np.minimum(np.fmax(room / (1.5 * needed + _FADE * span[rows.count :]), 0), 1))

    def _narrow_part(self, tube: Tube, sweep: Sweep, last_cover: int) -> tuple[Tube, Sweep]:
        """Both up to where the tube is too wide to plan with."""
        nx, steps = self.rows.system.nx, tube.covered
        with np.errstate(invalid="ignore"):
            widths = (sweep.reach[:, 0, :nx] + sweep.reach[:, 1, :nx]) / self.horizon.span[:nx]
        if widths.max() < _WIDE:
            return tube, sweep
        widest = np.where((np.arange(steps) >= last_cover) & self.proven, _WIDE, _BLOWN_UP)
        kept = max(1, int((widths.max(axis=1) < widest).cumprod().sum()))
        return tube.cut(kept), Sweep(*[part[:kept] for part in sweep])

    def _limits(
        self, declared: Float[Array, "step side y"], nominal: Float[Array, "step y"], reach: Float[Array, "step side y"]
    ) -> Float[Array, "step side y"]:
        span = self.horizon.span
        limits = np.fmin(declared, SIGN * nominal[:, None] + _FAR * span)
        if self.proven:
            limits = np.where(self._natural, np.fmax(self._fences, reach) + _PAST_NATURAL * span, limits + self._slack)
        return limits if np.isfinite(limits).all() else np.nan_to_num(limits)

    def _margins(self, slopes: Float[Array, "step y v"]) -> Float[Array, "step side y"]:
        """A row that the corrections barely reach may sit close to its limit for good, so its margin is smaller."""
        span, count = self.horizon.span, self.rows.count
        reached = np.abs(slopes).reshape(-1, slopes.shape[2]) @ np.full(slopes.shape[2], 100.0)
        reached = np.minimum(reached.reshape(len(slopes), 1, -1), span)
        reached[:, :, count:] = span[count:] * ~self.doses.stepped
        margin = (_MARGIN * reached).repeat(2, axis=1)
        margin[0, :, count:] = margin[0][:, self.rows.moves] = 0
        return margin


def _changes(rows: Array, before: Array | float) -> Array:
    """Each row less the one before it."""
    changes = rows.copy()
    changes[1:] -= rows[:-1]
    changes[0] -= before
    return changes
