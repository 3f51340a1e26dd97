"""What a user can choose: the `controller` and `model` sections of a campaign."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from operator import not_
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue, field_validator, model_validator

from dctmpc.io import Problem, unknown_keys
from dctmpc.io.plugins import Factory
from dctmpc.io.sections import NonNegative, Number, Positive, Settings, Whole
from dctmpc.process.checks import beyond_networks
from dctmpc.process.choices import (
    DEFAULT_HORIZON,
    MAX_HORIZON,
    GainSettings,
    TerminalSettings,
    gain_problems,
    terminal_problems,
)
from dctmpc.process.definition import Process
from dctmpc.process.equations import EquationError
from dctmpc.process.expressions import over_time, without_definitions
from dctmpc.process.sensors import Sensors
from dctmpc.process.uncertainty import Risk, Uncertainty, with_sensors

Layers = Annotated[tuple[Annotated[Whole, Field(ge=1, le=256)], ...], Field(min_length=1, max_length=8)]

MAX_VERTICES = 4096
OUTSIDE_KEYS = ("inputs", "filter", "factory", "options", "folder", "files", "timeout_seconds")
TUBE_KINDS = ("adaptive", "robust", "known")
USEFUL_COVER = 4  # steps: a certificate that covers fewer is worth a search for a longer one

_TIMEOUT = 60.0


class ModelSettings(Settings):
    """Which model the planner uses: the `model` section of a campaign. All but `kind` describe networks.

    A wrong value raises Pydantic's `ValidationError`.

    Attributes:
        kind: `equations` needs no training, and `network` learns the one-step map. Any other key implies `network`.
        activation: Of the networks' units.
        hidden: The layer widths of each state's network.
        parameter_hidden: The layer widths of a separate network for the parameter terms.
        paired: Whether to subtract one convex network from another, in place of one with signed outputs.
        weight_decay: Less gives a closer fit but more curvature.
        margin: Multiplies the worst residual that was found, to give the error bounds.
        seed: For the weights and the samples.
    """

    kind: Literal["auto", "network", "equations"] = "auto"
    activation: Literal["softplus", "relu"] = "softplus"
    hidden: Layers | None = None
    parameter_hidden: Layers | None = None
    paired: bool = False
    weight_decay: NonNegative = 1e-6
    margin: Annotated[Number, Field(ge=1)] = 1.25
    seed: Annotated[Whole, Field(ge=0, lt=2**31)] = 0

    @model_validator(mode="before")
    @classmethod
    def _networks_if_described(cls, given: Any) -> Any:
        """Any other key asks for networks. A complete dump of the defaults asks for nothing."""
        if not isinstance(given, dict) or given.get("kind", "auto") != "auto" or not set(given) - {"kind"}:
            return given
        defaults = {name: item.default for name, item in cls.model_fields.items()}
        return given if given == defaults else given | {"kind": "network"}

    def resolved(self, controller: ControllerSettings, *, built_in: bool) -> ModelSettings:
        """With `auto` replaced: by networks for a built-in process, and wherever the controller needs their bounds.

        Args:
            controller: The controller that will use the model.
            built_in: Whether the process comes with the library.
        """
        if self.kind != "auto":
            return self
        networks = built_in or controller.certificate == "sampled" or controller.error_bound == "global"
        return self.model_copy(update={"kind": "network" if networks else "equations"})

    def problems(self, controller: ControllerSettings, process: Process | None = None) -> Iterator[Problem]:
        """Everything here that does not fit the controller, as (key path, message).

        Args:
            controller: The controller that will use the model.
            process: The process that it is for, if that is known.
        """
        if self.kind == "network" and process and (has := beyond_networks(process)) and controller.certifies:
            reason = "A network, which any other key of `model` asks for too, knows only the samples"
            yield ("kind",), f"{reason}, and the process has {has}. Leave `model` out."
        if self.kind == "equations" and controller.certifies:
            if controller.certificate == "sampled":
                yield ("kind",), "The equations' model has no sampled bounds. Use `network`, or certificate: proven."
            if controller.error_bound == "global":
                yield ("kind",), "The equations' model has no global bound. Use `network`, or error_bound: local."


class IterationSettings(Settings):
    """When successive linearisation, and the rounds inside one iteration, stop."""

    first: Annotated[Whole, Field(ge=1, le=1000)] = 30
    later: Annotated[Whole, Field(ge=1, le=1000)] = 2
    retries: Annotated[Whole, Field(ge=0, le=1000)] = 4
    rounds: Annotated[Whole, Field(ge=1, le=1000)] = 12
    tolerance: Positive = 6e-5
    keep: Annotated[Whole, Field(ge=0, le=1000)] = 24


class EstimatorSettings(Settings):
    """The set-membership estimator and the point estimate inside its set."""

    facets: Literal["box"] | Annotated[Whole, Field(ge=2, le=64)] = 16
    window: Annotated[Whole, Field(ge=1, le=100)] = 2
    gain: Annotated[Number, Field(ge=0, le=1)] = 0.9
    patience: Annotated[Whole, Field(ge=2)] = 5


class ControllerSettings(Settings):
    """Which controller runs, and how: the `controller` section of a campaign. Give an inner section as a dict.

    A wrong value raises Pydantic's `ValidationError`.

    Attributes:
        kind: `adaptive` learns the parameters, `robust` never does, and `known` is told them. `nmpc` and `profile` are
            baselines, and `custom` is a user's own. Those three have no certificate without `filter`.
        certificate: `proven` rests on the equations, and `sampled` on the networks' sampled error bounds.
        horizon: The most steps that a certificate covers.
        min_horizon: The fewest.
        tube: The shape of the planner's tube: a box, one simplex, or a simplex for each group of states.
        error_bound: Whether the networks' error is bounded near the plan, or by one bound everywhere.
        solver: `cvxpy` solves the same problem as `fast`, far more slowly.
        dither: The amplitude of uniform noise on each input, which helps learning.
        gains: Weights for the feedback, under `states` and `inputs`. They are tuned if left out.
        terminal: How a plan leaves room to finish the batch.
        iterations: When the search for a plan stops.
        estimator: How the parameters are narrowed.
        inputs: For `profile`: by input, a constant, rows of (time, value), or an expression of `t`.
        adapt: Whether to widen a model that the samples refute, and go on. Otherwise it is given up.
        risk: The chance that any Gaussian sample of a batch lies outside the bounds that the controller takes for it.
        filter: Whether a baseline's or a custom controller's input is changed to the nearest that can be certified.
        factory: For `custom`: `module:name` of what makes its `Policy`.
        options: The factory's keyword arguments.
        folder: Where its module is looked for first.
        files: Its data files in that folder, which go with the design as its modules do.
        timeout_seconds: For the factory, and for each call of the policy.
    """

    kind: Literal["adaptive", "robust", "known", "nmpc", "profile", "custom"] = "adaptive"
    certificate: Literal["proven", "sampled"] = "proven"
    horizon: Annotated[Whole, Field(ge=2, le=MAX_HORIZON)] = DEFAULT_HORIZON
    min_horizon: Annotated[Whole, Field(ge=2, le=MAX_HORIZON)] = 4
    tube: Literal["box", "simplex"] | tuple[tuple[str, ...], ...] = "box"
    error_bound: Literal["local", "global"] = "local"
    solver: Literal["fast", "cvxpy"] = "fast"
    dither: NonNegative = 0.0
    gains: GainSettings | None = None
    terminal: TerminalSettings = TerminalSettings()
    iterations: IterationSettings = IterationSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    inputs: dict[str, Number | Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1)] | str] = {}
    adapt: bool = False
    risk: Risk | None = None
    # Left out of a dump unless they are given, so that no released key or seed changes.
    filter: bool = Field(default=False, exclude_if=not_)
    factory: Factory | None = Field(default=None, exclude_if=not_)
    options: dict[str, JsonValue] = Field(default={}, exclude_if=not_)
    folder: str = Field(default="", exclude_if=not_)
    files: tuple[str, ...] = Field(default=(), exclude_if=not_)
    timeout_seconds: Positive = Field(default=_TIMEOUT, le=10**6, exclude_if=_TIMEOUT.__eq__)

    @field_validator("inputs", mode="before")
    @classmethod
    def _numbers_in_quotes(cls, feeds: Any) -> Any:
        """They are numbers, not expressions."""
        for name, feed in feeds.items() if isinstance(feeds, dict) else ():
            with contextlib.suppress(ValueError, AttributeError):
                feeds = feeds | {name: float(feed.replace("−", "-"))}
        return feeds

    @property
    def certifies(self) -> bool:
        """Whether its steps come with a proof, and so with a model, a tube and an estimate."""
        return self.filter or self.kind in TUBE_KINDS

    @property
    def guard(self) -> ControllerSettings:
        """Of the tube controller that does that: these, or behind the filter those of an `adaptive` one."""
        if self.kind in TUBE_KINDS:
            return self
        return ControllerSettings(**self.model_dump(exclude={*OUTSIDE_KEYS, "kind", "dither"}))

    def spelt_out(self, process: Process) -> ControllerSettings:
        """With the constants in `inputs` replaced, since a stored process has only those that it needs itself.

        Args:
            process: Whose constants they are.
        """
        texts = {
            name: without_definitions(process, feed) for name, feed in self.inputs.items() if isinstance(feed, str)
        }
        return self.model_copy(update={"inputs": self.inputs | texts}) if texts else self

    def anchored(self, folder: Path) -> ControllerSettings:
        """With a custom controller's `folder` made absolute.

        Args:
            folder: What that is relative to.
        """
        return (
            self.model_copy(update={"folder": str(folder.absolute() / self.folder)}) if self.kind == "custom" else self
        )

    def groups(self, process: Process) -> list[list[int]]:
        """The states of each simplex, by index.

        Args:
            process: The process whose states `tube` names.
        """
        names = process.state_names
        if self.tube == "box":
            return [[i] for i in range(len(names))]
        if self.tube == "simplex":
            return [list(range(len(names)))]
        return [[names.index(name) for name in group] for group in self.tube]

    def problems(self, process: Process) -> list[Problem]:
        """Everything here that does not fit the process, as (key path, message).

        Args:
            process: The process to check against.
        """
        found = list(self._profile_problems(process))
        if outside := [name for name in self.files if Path(name).is_absolute() or ".." in Path(name).parts]:
            found.append((("files",), f"{outside[0]} is not in the controller's folder. Move it there."))
        if self.certifies:
            found += self._tube_problems(process)
            unbounded = [item.name for item in process.states if math.isinf(item.bounds[1] - item.bounds[0])]
            if unbounded and self.certificate == "sampled":
                remedy = f"Close the bounds of {', '.join(unbounded)}, or use `proven`."
                found.append((("certificate",), f"`sampled` rests on points drawn from all the bounds. {remedy}"))
            for key, value, remedy in (("certificate", "sampled", "proven"), ("error_bound", "global", "local")):
                if (has := beyond_networks(process)) and getattr(self, key) == value:
                    reason = f"rests on networks, which know only the samples, and the process has {has}"
                    found.append(((key,), f"`{value}` {reason}. Use `{remedy}`."))
            if self.dither > (widest := max(item.bounds[1] - item.bounds[0] for item in process.inputs)):
                found.append((("dither",), f"{self.dither:g} exceeds the inputs' range. Use less than {widest:g}."))
            found += [(("gains", *path), text) for path, text in gain_problems(self.gains, process)]
            found += [
                (("terminal", *path), text) for path, text in terminal_problems(self.terminal, process, self.horizon)
            ]
        return found

    def _profile_problems(self, process: Process) -> Iterator[Problem]:
        yield from unknown_keys(("inputs",), self.inputs, process.input_names, f"an input of {process.name}")
        for item in process.inputs:
            feed = self.inputs.get(item.name, item.rest)
            if isinstance(feed, str):
                try:
                    over_time(process, feed)
                except EquationError as error:
                    yield ("inputs", item.name), str(error)
                continue
            table = feed if isinstance(feed, tuple) else ((0.0, feed),)
            times, (lo, hi) = [time for time, _ in table], item.bounds
            if times[0] != 0 or times != sorted(set(times)):
                yield ("inputs", item.name), "Times must start at 0 and increase, as in [[0, 0.02], [40, 0.05]]."
            if any(not lo <= value <= hi for _, value in table):
                yield ("inputs", item.name), f"{item.name} is outside its bounds. Use values from {lo:g} to {hi:g}."

    def _tube_problems(self, process: Process) -> Iterator[Problem]:
        if not isinstance(self.tube, str):
            named = [name for group in self.tube for name in group]
            if sorted(named) != sorted(process.state_names) or not all(self.tube):
                listed = ", ".join(process.state_names)
                yield ("tube",), f"The groups must name each state once, and none may be empty. The states: {listed}."
                return
        vertices = 1
        for group in self.groups(process):
            vertices *= len(group) + 1
        if vertices > MAX_VERTICES:
            yield ("tube",), f"This tube has {vertices} vertices, over the limit of {MAX_VERTICES}. Use larger groups."


def at_risk(uncertainty: Uncertainty, controller: ControllerSettings) -> Uncertainty:
    return uncertainty if controller.risk is None else uncertainty.model_copy(update={"risk": controller.risk})


def sensor_problems(process: Process, controller: ControllerSettings, uncertainty: Uncertainty) -> Iterator[Problem]:
    if controller.certificate != "sampled" or not controller.certifies:
        return
    shares = *uncertainty.actuation.values(), *uncertainty.relative_disturbance.values()
    indirect = not Sensors(with_sensors(process, uncertainty), uncertainty).direct
    for features, present in {
        "relative errors, delays, unmeasured states, measured definitions or an `initial_error`": indirect,
        "a `drift`, an `actuation` error or a relative disturbance": process.drifts.any() or any(shares),
    }.items():
        if present:
            yield ("controller", "certificate"), f"`sampled` cannot allow for {features}. Use `proven`."
