"""What is sampled, when, and what a sample says about the true value."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np
from jaxtyping import Bool, Float

from dctmpc.arrays import Array
from dctmpc.process.definition import Process
from dctmpc.process.expressions import scope_of
from dctmpc.process.uncertainty import Uncertainty, by_name, deviations, with_errors

ON_STEP = 1e-6  # of a step: a sample that was drawn this close to one was drawn at it


class Assay(NamedTuple):
    """A result that says when its sample was drawn.

    Attributes:
        signal: One of the process's `signal_names`.
        time: In the process's unit since step 0. It may lie between steps.
        value: NaN withdraws the earlier results of this signal and time, as when one was mistyped.
    """

    signal: str
    time: float
    value: float


class AssayLimit(NamedTuple):
    """A result that is only a limit, such as `<0.01` or `>50`. An `Assay` of NaN withdraws it.

    The truth may be past the limit by the signal's declared error, and any distance away on the other side.

    Attributes:
        signal: One of the process's `signal_names`.
        time: When its sample was drawn, as for an `Assay`.
        value: The limit.
        side: `below` for `<0.01`, and `above` for `>50`.
    """

    signal: str
    time: float
    value: float
    side: Literal["below", "above"]


AnyAssay = Assay | AssayLimit


def side_of(assay: AnyAssay) -> int:
    """−1 if it is open below, 1 if it is open above, and 0 for a value."""
    return (1 if assay.side == "above" else -1) if isinstance(assay, AssayLimit) else 0


def with_side(signal: str, time: float, value: float, side: int) -> AnyAssay:
    return AssayLimit(signal, time, value, "above" if side > 0 else "below") if side else Assay(signal, time, value)


def opened(low: float, high: float, side: int) -> tuple[float, float]:
    """These ends, without the one on this side."""
    return -np.inf if side < 0 else low, np.inf if side > 0 else high


def step_and_share(steps: Any) -> tuple[Any, Any]:
    """For one time in steps or an array of them: the last step by then, and the share of it that has passed."""
    whole, share = divmod(steps + ON_STEP, 1)
    return whole, (share - ON_STEP) * (share > 2 * ON_STEP)


def true_values(value: Any, bound: float, relative: float) -> tuple[Any, Any]:
    """The least and the most that could have given this sample, or each of an array of them."""
    low, high = value - bound, value + bound
    return low / (1 + np.copysign(relative, low)), high / (1 - np.copysign(relative, high))


class Sensors:
    """One entry for each of the process's `signal_names`. A sample's error is at most bound + relative · |truth|.

    For Gaussian noise, whose deviation is sd + relative_sd · |truth|, that holds but for the declared risk.
    """

    def __init__(self, process: Process, uncertainty: Uncertainty) -> None:
        self._process, names = process, process.signal_names
        self.sd, self.relative_sd = by_name(uncertainty.sd, names), by_name(uncertainty.relative_sd, names)
        self.bound = by_name(uncertainty.measurement, names) + (width := deviations(process, uncertainty)) * self.sd
        self.relative = by_name(uncertainty.relative, names) + width * self.relative_sd
        self.every = by_name(uncertainty.every, names, 1).astype(int)
        self.assayed = np.array([name in uncertainty.assayed for name in names])
        # No result of an assay is ready at the instant when its sample is drawn.
        self.delay = np.maximum(by_name(uncertainty.delay, names).astype(int), self.assayed)
        named = {*process.state_names, *with_errors(uncertainty)}
        self.sampled = np.array([name in named and name not in uncertainty.unmeasured for name in names])

    @property
    def complete(self) -> bool:
        """Whether every state is sampled at every step, with no delay."""
        return bool((self.sampled & (self.every == 1) & (self.delay == 0))[: len(self._process.states)].all())

    @property
    def direct(self) -> bool:
        """Whether the samples are of all the states and nothing else, arrive at once, and have fixed error bounds."""
        states, count = self._process.states, len(self._process.states)
        indirect = (
            self.relative.any() or self.delay.any() or self.sampled[count:].any() or not self.sampled[:count].all()
        )
        return not (indirect or any(state.initial_error for state in states))

    @property
    def need_joint_set(self) -> bool:
        """Whether a box around the state would lose too much, as it does between sparse samples with errors.

        Only the joint set follows parameters that drift.
        """
        return bool(self._process.drifts.any()) or not (self.direct and (self.complete or not self.bound.any()))

    def arriving(self, step: int) -> Bool[Array, " signal"]:
        return np.asarray(self.sampled & (step >= self.delay) & ((step - self.delay) % self.every == 0))

    def errors(self, truth: Float[Array, " signal"]) -> Float[Array, " signal"]:
        """The most that a sample of these values is off."""
        return np.asarray(self.bound + self.relative * np.abs(truth))

    def state_errors(self, states: Array) -> Array:
        """The same for the states alone, one or in rows."""
        count = states.shape[-1]
        return np.asarray(self.bound[:count] + self.relative[:count] * np.abs(states))

    def allowed(self, signal: int, value: float, caution: float = 1.0, side: int = 0) -> tuple[float, float]:
        """The true values that could have given this sample, were the errors `caution` times what is declared."""
        bound, declared = caution * self.bound[signal], self.relative[signal]
        return opened(*true_values(value, bound, max(min(caution * declared, 0.99), declared)), side)

    def truth(
        self,
        state: Float[Array, " state"],
        last_input: Float[Array, " input"],
        parameters: Float[Array, " parameter"],
        step: int,
    ) -> Float[Array, " signal"]:
        """What sensors with no error would read."""
        if not self._process.measured:
            return np.array(state, float)
        found = self._definitions(state, last_input, parameters, self._process.clock(step))
        return np.concatenate([state, found.full().ravel()])

    @cached_property
    def _definitions(self) -> ca.Function:
        scope = scope_of(self._process)
        return scope.function("measured", [scope.expression(name) for name in self._process.measured])
