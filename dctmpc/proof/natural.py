"""Natural bounds: those that the equations keep by themselves, as most keep a concentration from going below 0.

A lower bound is natural if the state's rate is at least 0 on the face where the state equals it, and an upper bound
likewise. No jump may cross it. `natural_bounds` shows that within the declared limits. Those may hold only at the
samples, so wherever an enclosure is cut at such a bound, `still_natural` shows it again for all that the enclosure
holds.
"""

from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.jit.kernels import inlined, kernel
from dctmpc.process.step import Errors, Step
from dctmpc.process.system import System
from dctmpc.process.uncertainty import Uncertainty
from dctmpc.proof.intervals import run_intervals
from dctmpc.proof.jumps import jumps_of, keeps
from dctmpc.proof.rewriting import IntervalCode, constant_ranges, interval_code


@kernel
def outward_rate(rates: IntervalCode, ranges: Array, i: int, side: int, low: float, high: float) -> tuple[float, bool]:
    """The most that state i can move towards this side while it lies from `low` to `high`, and the rest in `ranges`.

    Also whether the rate is defined throughout.
    """
    kept = ranges[i, 0], ranges[i, 1]
    ranges[i, 0], ranges[i, 1] = low, high
    everywhere = run_intervals(rates.instructions, rates.starts[i], rates.starts[i + 1], ranges)
    rate = (2.0 * side - 1.0) * ranges[rates.results[i], side]
    ranges[i, 0], ranges[i, 1] = kept
    return rate, everywhere


def _fades(system: System, rates: IntervalCode, i: int, side: int, face: float) -> bool:
    """Where the rate has no value on the face, whether it fades next to it: as x·log(x) does, and x·(1/x) does not."""
    process, ranges = system.process, constant_ranges(rates)
    start = np.concatenate([system.clocked(process.initial_state, 0), process.rest_input, system.nominal_theta])
    ranges[: len(start)] = start[:, None]
    inside = face - (2 * side - 1) * (1e-100 + 4e-16 * abs(face))
    return outward_rate(rates, ranges, i, side, inside, inside)[0] * process.sample_time <= 1e-20 + 1e-11 * abs(face)


def step_of(system: System, scale: Array | float = 1.0, uncertainty: Uncertainty = Uncertainty()) -> Step:
    """`scale` has an entry for each of the process's states. Those of a clock and of schedules are added if missing."""
    process, errors = system.process, Errors.of(system, uncertainty)
    sizes = np.r_[process.steps * process.sample_time, np.abs(process.timetable).max(axis=0) + 1e-9]
    scale = np.r_[scale if np.ndim(scale) else np.full(len(process.states), scale), sizes]
    acting = tuple(errors.acting(process.input_bounds).ravel().tolist())
    return Step(system, scale[: system.nx], errors, partial(natural_bounds, system, acting))


@lru_cache(maxsize=32)
def natural_bounds(system: System, acting: tuple[float, ...] = ()) -> Float[Array, "side x"]:
    """Infinite where there is none. `acting` has the lower and then the upper bounds of inputs that may pass their own.

    The candidates are the declared bounds, and 0 for a state that is declared no lower bound and starts at 0 or above.
    Each of the latter is assumed for the others until it fails itself.
    """
    process, rates = system.process, interval_code(system.z, system.rates, system.nx)
    ends, none = system.state_bounds.copy(), np.outer([-np.inf, np.inf], np.ones(system.nx))
    ends[0, np.isinf(ends[0]) & (system.clocked(process.initial_state, 0) >= 0)] = 0
    ends[0, (scheduled := slice(system.nx - len(process.schedules), system.nx))] = -np.inf
    jumps = jumps_of(system, ends)
    ranges, inputs = constant_ranges(rates), np.reshape(acting, (2, -1)) if acting else process.input_bounds
    while True:
        ranges[: system.z.numel()] = np.hstack([ends, inputs, system.theta_bounds]).T
        if system.timed:
            ranges[len(process.states)] = 0, process.steps * process.sample_time
            ranges[scheduled] = np.transpose([process.timetable.min(axis=0), process.timetable.max(axis=0)])
        kept = np.isfinite(ends)
        for side, i in np.argwhere(kept).tolist():
            rate, everywhere = outward_rate(rates, ranges, i, side, ends[side, i], ends[side, i])
            kept[side, i] = rate <= 0 and (everywhere or _fades(system, rates, i, side, ends[side, i]))
            if kept[side, i] and i in system.jumping:
                kept[side, i] = keeps(jumps, ranges[: system.z.numel()].T.copy(), side, i)
        assumed = np.where(kept, ends, system.state_bounds)
        if np.array_equal(assumed, ends):
            return np.where(kept, ends, none)
        ends = assumed


@inlined
def still_natural(rates: IntervalCode, hull: Array, cuts: Array, sample_time: float) -> bool:
    """Whether each of the `cuts` that the box `hull` of z touches is natural there. One that is not is taken away.

    The rate must not point outwards anywhere on the face. That keeps one solution inside. A rate that jumps or has an
    infinite slope just beyond the face could let another leave, so the bound is given up for that too.
    """
    ranges, nx, holds = constant_ranges(rates), cuts.shape[1], True
    for j in range(hull.shape[1]):
        ranges[j, 0], ranges[j, 1] = hull[0, j], hull[1, j]
    for i in range(nx):
        for side in range(2):
            sign, face = 2.0 * side - 1.0, cuts[side, i]
            if np.isfinite(face) and not sign * (face - ranges[i, side]) > 0:
                beyond = face + sign * (1e-100 + 4e-16 * abs(face))
                rate, everywhere = outward_rate(rates, ranges, i, side, min(face, beyond), max(face, beyond))
                gentle = everywhere and rate * sample_time <= 1e-88 + 1e-11 * abs(face)
                if not (gentle and (rate <= 0 or outward_rate(rates, ranges, i, side, face, face)[0] <= 0)):
                    cuts[side, i], holds = sign * np.inf, False
    return holds
