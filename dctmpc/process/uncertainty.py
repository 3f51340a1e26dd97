"""What the controller is told about disturbances and measurements."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from dctmpc.arrays import Array
from dctmpc.io import Problem, unknown_keys
from dctmpc.io.sections import NonNegative, Settings, Whole
from dctmpc.process.definition import Process
from dctmpc.process.expressions import scope_of

MAX_DELAY = 1000  # steps


class Uncertainty(Settings):
    """What the controller must allow for besides the parameters. Each field may leave names out.

    A definition that is named in `measurement` or `relative` is a measured signal, as the states are.

    Attributes:
        disturbance: By state, the most that is added to it in one step, either way. The default is 0.
        measurement: By signal, the largest error of a sample, apart from its `relative` part. The default is 0.
        every: By signal, the steps from one sample to the next. The first is drawn at step 0. The default is 1.
        relative: By signal, the share of the true magnitude that adds to the largest error.
        delay: By signal, the steps from when a sample is drawn until it arrives. The default is 0.
        unmeasured: The states that are never sampled.
        assayed: The signals whose results are given as `Assay`s, whenever they are ready. For these, `every` and
            `delay` say only what to expect.
    """

    disturbance: dict[str, NonNegative] = {}
    measurement: dict[str, NonNegative] = {}
    every: dict[str, Annotated[Whole, Field(ge=1)]] = {}
    relative: dict[str, Annotated[NonNegative, Field(lt=1)]] = {}
    delay: dict[str, Annotated[Whole, Field(ge=0, le=MAX_DELAY)]] = {}
    unmeasured: tuple[str, ...] = ()
    assayed: tuple[str, ...] = ()

    def problems(self, process: Process) -> list[Problem]:
        """Everything here that does not fit the process, as (key path, message).

        Args:
            process: The process to check against.
        """
        states, names, of = process.state_names, (*process.state_names, *process.definitions), f"of {process.name}"
        found = list(unknown_keys(("disturbance",), self.disturbance, states, f"a state {of}"))
        for n, name in enumerate(self.unmeasured):
            found += [
                (("unmeasured", n), f"{name} {text}") for _, text in unknown_keys((), [name], states, f"a state {of}")
            ]
        for key in ("measurement", "relative", "every", "delay", "assayed"):
            found += unknown_keys((key,), getattr(self, key), names, f"a state or definition {of}")
            for name in getattr(self, key):
                if name in self.unmeasured:
                    found.append(((key, name), f"{name} is also listed as unmeasured. Remove one of the two."))
                elif name in process.definitions and name not in self.measurement | self.relative:
                    found.append(((key, name), f"{name} has no error bound, so it is not measured. Give it one."))
                elif name in process.definitions and not _varies(process, name):
                    found.append(((key, name), "depends on no state or parameter, so it tells nothing. Remove it."))
        return found


def with_sensors(process: Process, uncertainty: Uncertainty) -> Process:
    """The process, with the definitions that `uncertainty` names among its measured ones."""
    named = (uncertainty.measurement | uncertainty.relative).keys() & process.definitions.keys()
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
