"""Proving plans, with Θ cut into pieces where it is too wide to enclose at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Float

from dctmpc.arrays import SIGN, Array
from dctmpc.process.law import Law
from dctmpc.process.machine import assemble
from dctmpc.process.ranges import state_range
from dctmpc.process.step import Step
from dctmpc.process.system import System
from dctmpc.proof.enclosure import Dynamics, Successor, advance, from_box
from dctmpc.proof.forms import Enclosure
from dctmpc.proof.jumps import jumps_of
from dctmpc.proof.plan import EnclosedPlan, Limits, enclose_plan
from dctmpc.proof.programs import Cuts, furthest
from dctmpc.proof.rewriting import IntervalCode, interval_code
from dctmpc.proof.rounding import ROUNDOFF, TINY

_TOLERANCE = 1e-7
HOPELESS = 0.25  # of a range
_THETA_BLUR = 2.0**-42  # how far rounding may leave θ from a `ThetaSet` that was turned or halved
_TIGHT = 0.03  # with a remainder of less than this share, smaller pieces would prove no more
_DEEPEST = 8  # halvings, and two more for each parameter: a piece that then still fails does not fail for its size


class Coupling(NamedTuple):
    """The states that go with θ: centre + axes · d, for d within the cuts. A `ThetaSet`'s d is the first entries."""

    centre: Float[Array, " state"]
    axes: Float[Array, "x d"]
    cuts: Cuts

    def half(self, axis: int, sign: int) -> "Coupling":
        axes, rows = self.axes.copy(), self.cuts.rows.copy()
        axes[:, axis] /= 2
        rows[:, axis] /= 2
        centre = self.centre + sign * axes[: len(self.centre), axis]
        return Coupling(centre, axes, Cuts(rows, self.cuts.limits - sign * rows[:, axis] + ROUNDOFF))

    @property
    def empty(self) -> bool:
        return bool(np.isnan(furthest(np.ones((1, self.axes.shape[1])), self.cuts)[0]))


class ThetaSet(NamedTuple):
    """A set that holds θ: centre + axes · d for d in [−1, 1]ⁿ, within the box."""

    centre: Float[Array, " parameter"]
    axes: Float[Array, "parameter parameter"]  # one a column
    box: Float[Array, "side parameter"]
    coupling: Coupling | None = None  # without it, any state in the box goes with any θ
    blur: Array | float = 0.0  # how far rounding may have left θ, and any coupled state, from that form

    def axis_to_halve(self, influence: Float[Array, " parameter"]) -> int:
        """The one with most influence. Length counts too, since an axis may matter only beyond a kink."""
        lengths = np.linalg.norm(self.axes, axis=0)
        return int(np.argmax(influence / (influence.max() + 1e-9) + 0.4 * lengths / (lengths.max() + 1e-300)))

    def halves(self, axis: int) -> list["ThetaSet"]:
        """Those that meet the box, and any cuts."""
        axes = self.axes.copy()
        axes[:, axis] /= 2
        reach = np.abs(axes).sum(axis=1) + _THETA_BLUR + np.max(self.blur)
        centres = {sign: self.centre + sign * axes[:, axis] for sign in (-1, 1)}
        halves = [
            ThetaSet(centre, axes, self.box, self.coupling and self.coupling.half(axis, sign), self.blur)
            for sign, centre in centres.items()
            if (centre - reach <= self.box[1]).all() and (centre + reach >= self.box[0]).all()
        ]
        return [half for half in halves if not (half.coupling and half.coupling.empty)]


class ProofEnd(NamedTuple):
    """What a proof goes on from."""

    enclosure: Enclosure  # all that z can be after the law
    cuts: Cuts | None  # on its first directions, if the states were coupled with θ
    blur: Array | float  # as of the `ThetaSet`


@dataclass(frozen=True)
class Proof:
    """The first `steps` steps keep every limit. `reach` and `excess` are as in `EnclosedPlan`, for all of Θ."""

    steps: int
    reach: Float[Array, "step side checked"]
    excess: Float[Array, "step side checked"]
    pieces: int
    end: ProofEnd | None = None  # if all of the law is proven in one piece


class _Piece(NamedTuple):
    theta_set: ThetaSet
    plan: EnclosedPlan
    proven: int  # steps
    depth: int  # halvings


class Prover:
    def __init__(self, step: Step, noise: Array | float = 0.0, relative: Array | float = 0.0) -> None:
        """By entry of x, the error of a sample that a gain acts on is at most `noise` + `relative` · |truth|."""
        system, process, scale = step.system, step.system.process, step.scale
        self._system, self._noise = system, np.array([noise + 0 * scale, relative + 0 * scale])
        blur = np.pad(np.full(len(process.parameters), _THETA_BLUR), (system.nx + system.nu, 0))
        rates = interval_code(system.z, system.rates, system.nx)
        self.step = step
        flow, jumps = step.flow._replace(jump=assemble(system.z, ca.SX(0, 1))), jumps_of(system, step.natural)
        self.dynamics = Dynamics(
            flow, rates, step.errors, system.pace, step.stops, _TOLERANCE, blur, jumps, bool(system.jumping)
        )

        count, inputs = len(system.constraints), np.ptp(process.input_bounds, axis=0)
        self._constraints = _constraint_program(system, final=False), _constraint_program(system, final=True)
        bounds = [system.state_bounds, process.input_bounds, np.outer([-1, 1], process.max_moves)]
        most = np.hstack([*bounds, np.tile([[-np.inf], [0]], count)]) * SIGN
        moves = state_range(inputs, process.max_moves)
        widths = np.concatenate([np.ptp(system.state_bounds, axis=0), inputs, moves, np.full(count, np.inf)])
        ranges = np.concatenate([scale, inputs, inputs, np.full(count, np.inf)])
        # For each entry that is checked, the one that has its limit at the samples.
        again = (
            np.r_[: system.nx, len(widths) - count : len(widths)] if process.limits == "always" else np.zeros(0, int)
        )
        entries = np.r_[: len(widths), again]
        self._most, self._widths, self._ranges = np.array([most[:, entries]] * 2), widths[entries], ranges[entries]
        final = np.flatnonzero([item.final for item in system.constraints]) + system.nx + 2 * system.nu
        self._most[:, 1, np.isin(entries, final)] = np.inf
        self._most[1, 1, final] = 0  # at the batch's last step
        # A batch is assumed to start within its limits, but for those that its first input or a jump bears on.
        held = system.z[[*system.jumping, *range(system.nx, system.nx + system.nu)]]
        steered = np.flatnonzero([ca.depends_on(system.outputs[n], held) for n in range(count)]) + len(widths) - count
        given = (
            np.where(np.isin(entries, [*steered, *system.jumping]), np.inf, self._most[0]),
            np.full(self._most[0].shape, np.inf),
        )
        self._given = given if len(again) else (None, None)  # at the first step, and at later ones
        self._estimated = np.r_[system.nx + system.nu : len(blur), : len(process.states)]  # where w is in z
        self._uncut = Cuts(np.zeros((0, len(process.parameters))), np.zeros(0))

    def prove(
        self,
        step: int,
        box: Float[Array, "side x"],
        last_input: Float[Array, " input"],
        theta_set: ThetaSet,
        law: Law,
        budget: int = 0,
        hopeless: Float[Array, " step"] | float = HOPELESS,
    ) -> Proof:
        """Check the law, from anywhere in the box at this step.

        The piece of Θ that fails first is halved, for as long as that may help and `budget` steps are not spent. A step
        is not enclosed once an earlier one has passed a bound by its `hopeless` share of the range, or any limit if 0.
        """
        steps, law = len(law.inputs), law.for_kernels()
        limits = self._limits(step, steps, hopeless)

        def enclosed(part: ThetaSet, depth: int = 0) -> _Piece:
            start = _start(box, last_input, part)
            cuts = part.coupling.cuts if part.coupling else self._uncut
            found = enclose_plan(
                self.blurred(part.blur), limits, law, self._noise, start, cuts, False, self._given[step > 0]
            )
            return _Piece(part, found, _proven(found.excess), depth)

        pieces = [enclosed(theta_set)]
        while budget > 0 and len(theta_set.centre):
            worst = min(range(len(pieces)), key=lambda n: pieces[n].proven)
            part, found, proven, depth = pieces[worst]
            tight = found.looseness[: proven + 1].max() < _TIGHT
            if proven == steps or tight or depth == _DEEPEST + 2 * len(part.centre):
                break
            influence = np.nan_to_num(found.influence[: proven + 1, : len(part.centre)]).sum(axis=0)
            if not (halves := [enclosed(half, depth + 1) for half in part.halves(part.axis_to_halve(influence))]):
                break
            pieces[worst : worst + 1] = halves
            budget -= sum(1 + int(np.isfinite(half.plan.reach[:, 0, 0]).sum()) for half in halves)
        if len(pieces) == 1:
            part, found, proven, _ = pieces[0]
            end = ProofEnd(found.end, part.coupling.cuts if part.coupling else None, part.blur)
            return Proof(proven, found.reach, found.excess, 1, end if proven == steps else None)
        reach = np.max([piece.plan.reach for piece in pieces], axis=0)
        excess = np.max([piece.plan.excess for piece in pieces], axis=0)
        return Proof(_proven(excess), reach, excess, len(pieces))

    def extended(self, step: int, end: ProofEnd, law: Law) -> Proof:
        """Check further steps of a law, from the `end` of a proof that reached this step."""
        steps, law = len(law.inputs), law.for_kernels()
        start, cuts = Enclosure(*_writable(end.enclosure)), Cuts(*_writable(end.cuts)) if end.cuts else self._uncut
        found = enclose_plan(
            self.blurred(end.blur), self._limits(step, steps), law, self._noise, start, cuts, True, self._given[1]
        )
        proven, end = _proven(found.excess), end._replace(enclosure=found.end)
        return Proof(proven, found.reach, found.excess, 1, end if proven == steps else None)

    def blurred(self, more: Array | float) -> Dynamics:
        """With `more` blur on θ and the states, in a copy that `enclose_plan` may change."""
        blur = self.dynamics.blur.copy()
        blur[self._estimated] += more
        return self.dynamics._replace(blur=blur)

    def _limits(self, step: int, steps: int, hopeless: Array | float = HOPELESS) -> Limits:
        most, last = self._most[:1].repeat(steps, axis=0), int(self._system.process.steps - 1 - step)
        if 0 <= last < steps:
            most[last] = self._most[1]
        shares = np.zeros((steps, 1)) + np.reshape(hopeless, (-1, 1))
        excesses = shares * np.where(shares > 0, self._ranges, 0) + TINY
        return Limits(*self._constraints, last, most, self._widths, excesses)

    def successor(self, box: Float[Array, "side x"], applied: Float[Array, " input"], theta_set: ThetaSet) -> Successor:
        """One step from anywhere in the box. The first directions are Θ's axes."""
        return advance(self.blurred(theta_set.blur), _start(box, applied, theta_set))

    def next_box(
        self, step: int, box: Float[Array, "side state"], applied: Float[Array, " input"], theta_set: ThetaSet
    ) -> Float[Array, "side state"]:
        """Bounds on the process's states after this step."""
        return self.successor(self._system.clocked(box, step), applied, theta_set).enclosure.box[:, : box.shape[1]]


def _constraint_program(system: System, *, final: bool) -> IntervalCode:
    rows = [[system.outputs[n], system.sides[2 * n : 2 * n + 2]] for n in range(len(system.constraints))]
    for row, item in zip(rows, system.constraints, strict=True):
        if item.final and not final:
            row[:] = ca.SX(0), ca.SX.zeros(2)
    return interval_code(system.z, ca.vertcat(ca.SX(0, 1), *(row[0] for row in rows), *(row[1] for row in rows)))


def _writable(arrays: Iterable[Array]) -> list[Array]:
    """Copies of the one kind that the kernels are compiled for. A stored array may be read-only."""
    return [np.array(part, float, order="C") for part in arrays]


def _start(box: Array, last_input: Array, theta_set: ThetaSet) -> Enclosure:
    z = from_box(*_writable((box, last_input, *theta_set[:3])))
    if not (coupling := theta_set.coupling):
        return z
    nx, count = box.shape[1], len(theta_set.centre)
    directions = np.zeros((len(z.centre), coupling.axes.shape[1]))
    directions[:nx], directions[nx + len(last_input) :, :count] = coupling.axes, theta_set.axes
    z.centre[: len(coupling.centre)] = coupling.centre
    return Enclosure(z.centre, directions, z.box)


def _proven(excess: Array) -> int:
    return len(excess) if excess.max() <= 0 else int((excess <= 0).all(axis=(1, 2)).argmin())
