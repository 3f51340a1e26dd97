"""A user's Python simulator as a campaign's plant."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Protocol, Self

import numpy as np
from pydantic import Field

from dctmpc import InputError, Process, Uncertainty
from dctmpc.arrays import Array, clipped
from dctmpc.io import Problem
from dctmpc.io.plugins import Factory, imported
from dctmpc.simulation.plant import Instruments, Noise
from workers.plant import Actuation, Inputs, Reading
from workers.plant_settings import PlantSettings


class Simulator(Protocol):
    """What the `factory` of a campaign's `plant.kind: simulator` returns, as `factory(process, **options)`.

    Values go by name, in the process's units, and are the true ones: the campaign adds the errors that it declares.
    Both methods return every state of the process, and each definition that is measured. Other names are ignored.

    After an interruption, a new simulator is reset and taken through the same inputs. So it must give the same
    values for the same seed. One that cannot, or is slow, may have two more methods: `dump()`, which returns its
    state as JSON data, and `load(data)`, which is called after `reset`. Any `close()` is called at the end.
    """

    def reset(self, seed: int) -> Mapping[str, float]:
        """Begin a batch.

        Args:
            seed: For anything random. It is below 2³², and differs from run to run.

        Returns:
            The values at the start.
        """

    def step(self, inputs: Mapping[str, float]) -> Mapping[str, float]:
        """Go on for the process's `sample_time`.

        Args:
            inputs: Every input, to be held for that long.

        Returns:
            The values afterwards.
        """


class SimulatorSettings(PlantSettings):
    """The module of `factory` is looked for in `folder` first, which is the campaign file's unless it is given."""

    kind: Literal["simulator"]
    factory: Factory
    options: dict[str, Any] = Field(default={})
    folder: str = ""

    def anchored(self, folder: Path) -> Self:
        return self.model_copy(update={"folder": str(folder.absolute() / self.folder)})

    def problems(self, process: Process) -> Iterator[Problem]:
        for key in ("process", "parameters", "initial"):
            if getattr(self, key):
                yield (key,), "is for equations that dctmpc simulates. Pass values to a simulator under `options`."
        try:
            self.imported()
        except InputError as error:
            yield ("factory",), str(error)

    def imported(self) -> Callable[..., Simulator]:
        return imported(self.factory, Path(self.folder))


class OwnSimulator(Instruments):
    def __init__(self, process: Process, settings: SimulatorSettings, uncertainty: Uncertainty, noise: Noise) -> None:
        super().__init__(process, uncertainty, noise)
        self._process, self._name = process, settings.factory
        self._simulator: Any = settings.imported()(process, **settings.options)
        if lacking := [name for name in ("reset", "step") if not callable(getattr(self._simulator, name, None))]:
            raise InputError(f"{self._name} gave something with no method `{lacking[0]}`. See workers.Simulator.")
        self._saves = hasattr(self._simulator, "dump") and hasattr(self._simulator, "load")
        self._values, self._inputs = self._checked(self._simulator.reset(noise.seed % 2**32)), list[list[float]]()

    def measure(self, step: int) -> Reading:
        return Reading(self.samples(step), self._values[: len(self._process.states)].copy())

    def apply(self, step: int, value: Inputs) -> Actuation:
        reached = self._stepped((acted := self._acting(step, value)).tolist())
        self._leave(step, acted)
        self._values = reached
        return Actuation(clipped(value, *self._process.input_bounds), acted=acted)

    def dump(self) -> dict[str, Any]:
        own = {"simulator": self._simulator.dump()} if self._saves else {"inputs": list(self._inputs)}
        return super().dump() | own | {"values": self._values.tolist()}

    def load(self, saved: dict[str, Any]) -> None:
        super().load(saved)
        if "simulator" in saved:
            self._simulator.load(saved["simulator"])
            self._values = np.array(saved["values"])
        for inputs in saved.get("inputs", ()):
            self._values = self._stepped(inputs)
        if not np.allclose(self._values, saved["values"], rtol=1e-6, atol=1e-12):
            remedy = "Draw all that is random from the seed of `reset`, or give it `dump` and `load`."
            raise InputError(f"{self._name} did not repeat its steps, so its batch cannot go on. {remedy}")

    def close(self) -> None:
        getattr(self._simulator, "close", lambda: None)()

    def _signals(self, step: int) -> Array:
        return self._values

    def _stepped(self, inputs: list[float]) -> Array:
        reached = self._checked(self._simulator.step(dict(zip(self._process.input_names, inputs, strict=True))))
        self._inputs += [inputs] * (not self._saves)
        return reached

    def _checked(self, values: object) -> Array:
        names, found = self._process.signal_names, []
        for name in names:
            try:
                found.append(float(values[name]))  # type: ignore[index]
            except (LookupError, TypeError, ValueError):
                found.append(math.nan)
        if wrong := [name for name, value in zip(names, found, strict=True) if not math.isfinite(value)]:
            remedy = f"Return {', '.join(names)} by name, from both `reset` and `step`."
            raise InputError(f"{self._name} gave no finite number for {', '.join(wrong)}. {remedy}")
        return np.array(found)
