"""What the controller is told about disturbances, actuators and measurements."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from statistics import NormalDist
from typing import Annotated

import numpy as np
from pydantic import Field

from dctmpc.arrays import Array
from dctmpc.io import Problem, unknown_keys
from dctmpc.io.sections import NonNegative, Number, Settings, Whole
from dctmpc.process.definition import Process
from dctmpc.process.expressions import scope_of

MAX_DELAY = 1000  # steps
DEFAULT_RISK = 0.01

Share = Annotated[NonNegative, Field(lt=1)]
Risk = Annotated[Number, Field(ge=1e-12, le=0.5)]


class Uncertainty(Settings):
    """What the controller must allow for besides the parameters. Each field may leave names out.

    A definition that has an error bound or a standard deviation is a measured signal, as the states are.

    Attributes:
        disturbance: By state, the most that is added to it in one step, either way. The default is 0.
        measurement: By signal, the largest error of a sample, apart from its `relative` part. The default is 0.
        every: By signal, the steps from one sample to the next. The first is drawn at step 0. The default is 1.
        relative: By signal, the share of the true magnitude that adds to the largest error.
        delay: By signal, the steps from when a sample is drawn until it arrives. The default is 0.
        unmeasured: The states that are never sampled.
        assayed: The signals whose results are given as `Assay`s or `AssayLimit`s, whenever they are ready. For these,
            `every` and `delay` say only what to expect.
        relative_disturbance: By state, the share of its undisturbed next magnitude that adds to `disturbance`.
        actuation: By input, the share of it by which what acts may differ from it. That error is held through a step.
        sd: By signal, the standard deviation of Gaussian noise, in place of `measurement` and `relative`.
        relative_sd: By signal, the share of the true magnitude that adds to that standard deviation.
        risk: The chance that any such sample of a batch lies outside the bounds that are derived from those. The
            controller's own `risk` replaces it, if that is given.
    """

    disturbance: dict[str, NonNegative] = {}
    measurement: dict[str, NonNegative] = {}
    every: dict[str, Annotated[Whole, Field(ge=1)]] = {}
    relative: dict[str, Share] = {}
    delay: dict[str, Annotated[Whole, Field(ge=0, le=MAX_DELAY)]] = {}
    unmeasured: tuple[str, ...] = ()
    assayed: tuple[str, ...] = ()
    relative_disturbance: dict[str, Share] = {}
    actuation: dict[str, Share] = {}
    sd: dict[str, NonNegative] = {}
    relative_sd: dict[str, Share] = {}
    risk: Risk = DEFAULT_RISK

    def problems(self, process: Process) -> list[Problem]:
        """Everything here that does not fit the process, as (key path, message).

        Args:
            process: The process to check against.
        """
        states, names, of = process.state_names, (*process.state_names, *process.definitions), f"of {process.name}"
        found = list(unknown_keys(("actuation",), self.actuation, process.input_names, f"an input {of}"))
        for key in ("disturbance", "relative_disturbance"):
            found += unknown_keys((key,), getattr(self, key), states, f"a state {of}")
        for n, name in enumerate(self.unmeasured):
            found += [
                (("unmeasured", n), f"{name} {text}") for _, text in unknown_keys((), [name], states, f"a state {of}")
            ]
        for key in ("measurement", "relative", "sd", "relative_sd", "every", "delay", "assayed"):
            found += unknown_keys((key,), getattr(self, key), names, f"a state or definition {of}")
            for name in getattr(self, key):
                if name in self.unmeasured:
                    found.append(((key, name), f"{name} is also listed as unmeasured. Remove one of the two."))
                elif name in process.definitions and name not in with_errors(self):
                    found.append(((key, name), f"{name} has no error bound, so it is not measured. Give it one."))
                elif name in process.definitions and not _varies(process, name):
                    found.append(((key, name), "depends on no state or parameter, so it tells nothing. Remove it."))
                elif key.endswith("sd") and name in self.measurement | self.relative:
                    found.append(((key, name), f"{name} has an error bound too. Give bounds or deviations, not both."))
        width = deviations(process, self)
        for name, share in self.relative_sd.items():
            if width * share >= 1:
                reason = f"At this risk, a sample may be off by {width:.2g} times that, which is all of it"
                found.append((("relative_sd", name), f"{reason}. Give less than {1 / width:.2g}, or use `sd`."))
        return found


def with_errors(uncertainty: Uncertainty) -> list[str]:
    """The signals for which any error is given."""
    return list(uncertainty.measurement | uncertainty.relative | uncertainty.sd | uncertainty.relative_sd)


def gaussian(uncertainty: Uncertainty) -> list[str]:
    return [name for name in with_errors(uncertainty) if uncertainty.sd.get(name) or uncertainty.relative_sd.get(name)]


def deviations(process: Process, uncertainty: Uncertainty) -> float:
    """How many standard deviations make a bound. The samples share the risk evenly, so they need not be independent.

    Each step counts, whatever `every` says, since the controller believes any reading that arrives.
    """
    samples = (process.steps + 1) * len(gaussian(uncertainty))
    return -NormalDist().inv_cdf(uncertainty.risk / 2 / max(samples, 1))


def with_sensors(process: Process, uncertainty: Uncertainty) -> Process:
    """The process, with the definitions that `uncertainty` names among its measured ones."""
    named = set(with_errors(uncertainty)) & process.definitions.keys()
    return _measuring(process, (*process.measured, *sorted(named - {*process.measured})))


@lru_cache(maxsize=64)
def _measuring(process: Process, names: tuple[str, ...]) -> Process:
    return process if names == process.measured else replace(process, measured=names)


def _varies(process: Process, name: str) -> bool:
    scope = scope_of(process)
    function = scope.function("signal", [scope.expression(name)])
    return any(function.sparsity_jac(argument, 0).nnz() for argument in (0, 2))


def by_name(values: Mapping[str, float], names: tuple[str, ...], default: float = 0.0) -> Array:
    """A mapping's values in the order of `names`."""
    return np.array([values.get(name, default) for name in names], float)
