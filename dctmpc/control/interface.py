"""What every controller offers, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.process.definition import Process
from dctmpc.process.law import Plan
from dctmpc.process.sensors import AnyAssay, Assay, AssayLimit, side_of

Status = Literal["certified", "fallback", "adapted", "recovery", "unguarded"]


@dataclass(frozen=True)
class Decision:
    """One step's input and the evidence for it. A baseline has no bounds, estimate or plan.

    Attributes:
        input: What to apply until the next step.
        status: `certified` if the controller's plan is shown to keep the limits, and `fallback` if only what is left
            of an earlier one does. `adapted` is either, for a model that was widened to fit the samples. `recovery` is
            a best effort with no such promise, and a baseline is always `unguarded`.
        dither: The part of `input` that was added at random, to learn from.
        contradiction: Whether this sample was impossible under the model and its bounds.
        falsified: Whether so many were that the model is no longer trusted.
        note: Why the step is not fully certified, and which samples were not used, in words. It is empty otherwise.
        next_lo: Lower bounds on the next state.
        next_hi: Upper bounds on the next state.
        estimate: The best guess of the parameters.
        lo: Lower bounds on the parameters that are still possible.
        hi: Upper bounds on those.
        plan: The plan whose first input this is.
        iterations: How often the equations were linearised.
        rounds: How many quadratic programs were solved. Both are 0 where the last plan is kept.
        known_lo: Lower bounds on the present state, if it is known at all.
        known_hi: Upper bounds on it.
        set_aside: The samples that this step's contradiction has put in doubt. One that was given as an
            `AssayLimit` is one here too.
        doubted: Whether the step is `recovery` only because a sample that was set aside lies beyond a limit. The plan,
            `next_lo` and `next_hi` are then proven if that sample was wrong.
        rescue: Any rescues that made this step's plan, by name and in order, as in `reshaped, pieces`.
        off: Once the model is widened: by how much each state ends a step above its balance, or if negative below it,
            in the least mismatch that explains the recent samples.
        widened: The bounds on the disturbance that then hold in place of the declared ones.
        stuck: Each sensor that is taken to be stuck, with the step since which it has repeated its value.
        trials: If time ran out in the search for a wild sample, how many trials it had made, and otherwise infinite.
            Such a step is `recovery`, and the search goes on at the next.
        wished: What a custom controller asked for, or behind the filter any other.
    """

    input: Float[Array, " input"]
    status: Status
    dither: Float[Array, " input"]
    contradiction: bool = False
    falsified: bool = False
    note: str = ""
    next_lo: Float[Array, " state"] | None = None
    next_hi: Float[Array, " state"] | None = None
    estimate: Float[Array, " parameter"] | None = None
    lo: Float[Array, " parameter"] | None = None
    hi: Float[Array, " parameter"] | None = None
    plan: Plan | None = None
    iterations: int = 0
    rounds: int = 0
    known_lo: Float[Array, " state"] | None = None
    known_hi: Float[Array, " state"] | None = None
    set_aside: tuple[AnyAssay, ...] = ()
    doubted: bool = False
    rescue: str = ""
    off: Float[Array, " state"] | None = None
    widened: Float[Array, " state"] | None = None
    stuck: Mapping[str, int] = field(default_factory=dict)
    trials: float = np.inf
    wished: Float[Array, " input"] | None = None

    @property
    def cover(self) -> int:
        """The steps, from this one on, for which the plan is proven to keep the limits."""
        return len(self.plan.inputs) if self.plan and self.status in ("certified", "fallback", "adapted") else 0


class Controller(Protocol):
    """A step is a function of the state and the measurement alone, so a stored state continues exactly."""

    def start(self, seed: int = 0) -> Any:
        """The state before step 0.

        Args:
            seed: Drives the dither.
        """

    def step(
        self,
        state: Any,
        measurement: Float[Array, " signal"],
        *,
        applied: Float[Array, "*side input"] | None = None,
        hurry: bool = False,
        seconds: float = np.inf,
        assays: Sequence[AnyAssay] = (),
        trials: float | None = None,
    ) -> tuple[Any, Decision]:
        """Decide the next input.

        Args:
            state: From `start`, `load`, `skip` or the last step.
            measurement: The samples that arrive now, one for each of the process's `signal_names`. One that is not
                finite is missing.
            applied: An input that was chosen elsewhere, NaN if unknown. The decision then says what holds for it.
                Two rows give the least and the most that it was, as for a dose that may not have been given.
            hurry: Solve nothing, and follow the last plan. Such a call may overlap one in another thread, and ends
                that one's search for a wild sample.
            seconds: After this long on the clock, the search ends once a plan fits or an earlier one covers this step.
                The search for a wild sample ends with the trial that it is making.
            assays: New results of the signals that the design's `Uncertainty` lists as `assayed`, in any order.
                Each is an `Assay` or an `AssayLimit`. The decision's note names any that came too late to be used.
            trials: To take a step again, its decision's `trials`. Then the time has no say in what is known.

        Returns:
            The state for the next step, and the decision for this one.
        """

    def skip(self, state: Any, steps: int) -> Any:
        """The state after steps without this controller. What it has learned of the parameters is kept.

        Args:
            state: The state before them.
            steps: How many passed with unknown inputs, 0 or more. Even 0 makes the last input unknown.
        """

    def dump(self, state: Any) -> dict[str, Any]:
        """The state as JSON data, exact to the last bit.

        Args:
            state: Any state of this controller.
        """

    def load(self, data: dict[str, Any]) -> Any:
        """The state that was stored, by this release or an earlier one.

        Args:
            data: What `dump` gave.
        """


def checked_measurement(measurement: Array, names: tuple[str, ...]) -> Float[Array, " signal"]:
    """A copy as floats, with NaN for each missing sample."""
    values = np.array(measurement, float).ravel()
    if len(values) != len(names):
        raise InputError(f"A measurement has {len(values)} values. Give one for each of {', '.join(names)}.")
    values[np.isinf(values)] = np.nan
    return values


def latest_samples(process: Process, measurement: Array, assays: Sequence[AnyAssay]) -> Float[Array, " signal"]:
    """For a controller that takes a late sample for the present, and has no use for a limit."""
    samples = checked_measurement(measurement, process.signal_names)
    for assay in sorted(assays, key=lambda assay: assay.time):
        if assay.signal in process.signal_names and np.isfinite(assay.value) and not side_of(assay):
            samples[process.signal_names.index(assay.signal)] = assay.value
    return samples


def checked_assays(assays: Sequence[AnyAssay], assayed: Sequence[str]) -> list[AnyAssay]:
    """With plain numbers, and without any whose value is infinite."""
    checked = list[AnyAssay]()
    for assay in assays:
        signal, time, value = assay[:3]
        if signal not in assayed:
            raise InputError(f"An assay is of {signal}, which the design does not expect. List it in `assayed`.")
        if not np.isfinite(time):
            raise InputError(f"An assay of {signal} has the time {time}. Give the time at which it was drawn.")
        if len(assay) == 3:
            checked.append(Assay(signal, float(time), float(value)))
        elif assay[3] not in ("below", "above"):
            raise InputError(f"A limit on {signal} has the side {assay[3]!r}. Give `below` for <, or `above` for >.")
        elif np.isnan(value):
            raise InputError(f"A limit on {signal} has the value NaN. To withdraw a result, give an `Assay` of NaN.")
        else:
            checked.append(AssayLimit(signal, float(time), float(value), assay[3]))
    return [assay for assay in checked if not np.isinf(assay.value)]


def known_input(applied: Float[Array, "*side input"]) -> Float[Array, " input"]:
    """NaN where only its ends are given."""
    low, high = np.array(applied, float).reshape(-1, np.shape(applied)[-1])[[0, -1]]
    return np.where(low == high, low, np.nan)
