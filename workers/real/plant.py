"""The interface to real equipment: `RealPlant` for any driver, and `BuiltinPlant` for those in `drivers`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

from dctmpc import Process


class RealPlant(ABC):
    """The base class of a driver for equipment that does not speak OPC UA.

    Implement `read_states`, `read_inputs` and `write`, and name the subclass in a campaign's `plant` section, with
    `kind: custom` and `factory: module:Class`. Values go by name, in the process's units. Pacing, clamping, the
    journal and the safe inputs are taken care of.

    A method should return within a few seconds, raise if it cannot do its job, and connect again by itself on a later
    call. Creating a plant must write nothing: besides the one that is driven, others are created to check the set-up,
    and to write the safe inputs after a crash.

    Args:
        process: The process that the reactor runs. Its `signal_names` and `input_names` are the keys of all values.
        options: The campaign's `plant.options`. They are stored and logged, so take passwords from the environment.

    Attributes:
        process: The process that the reactor runs.
        options: The campaign's `plant.options`.
    """

    def __init__(self, process: Process, options: Mapping[str, Any]) -> None:
        self.process = process
        self.options = options

    @abstractmethod
    def read_states(self) -> Mapping[str, float]:
        """Read the sensors. This is called once in each step at which a sample is due.

        Returns:
            The latest sample of each state and measured definition, by name, apart from those that are unmeasured or
                come from `plant.assays`. Leave out one that is stale or bad, and the controller does without it. A new
                batch needs at least one sample to begin.
        """

    @abstractmethod
    def read_inputs(self) -> Mapping[str, float]:
        """Read back the actuators. This is called before each write, and after it until the write has settled.

        Returns:
            The value that the equipment holds now for each input, by name. Ask the equipment, and do not repeat
                what was last written: this is how a write is confirmed, the safe inputs included. A bolus
                may be left out.
        """

    @abstractmethod
    def write(self, inputs: Mapping[str, float]) -> Mapping[str, float] | None:
        """Set the inputs, to be held until the next write. This is never called in advisory mode.

        The value of a bolus, which only the process's `jumps` use, is an order: give that dose once, and none for 0.
        No order is ever repeated, so a driver must not repeat one either.

        Args:
            inputs: A finite value for every input, by name, within the input's bounds.

        Returns:
            Every input as it was sent, if any had to be rounded. Otherwise None.

        Raises:
            TimeoutError: No answer came, so the write may have landed.
            ConnectionError: The connection broke, so the write may have landed. A `ConnectionRefusedError`, like an
                exception of any other type, says that the equipment did not take it.
        """

    def beat(self, count: int) -> None:  # noqa: B027 - optional
        """Tell the equipment that the control loop is alive. By default this does nothing.

        It is called every `plant.heartbeat_seconds`, and never in advisory mode. An exception is ignored.

        Args:
            count: The number of this beat. It starts at 1, and again at 1 when the control loop is restarted.
        """

    def verify(self) -> list[str]:
        """Check the set-up, writing nothing. By default this checks that every input can be read.

        Returns:
            A sentence for each fault, best with its remedy. If there is any, no new batch begins.
        """
        held, names = self.read_inputs(), compress(self.process.input_names, ~self.process.boluses)
        return [f"The input {name} cannot be read." for name in names if name not in held]

    def claims(self) -> list[str]:
        """Name the actuators that this plant drives, so that no other run on this machine may drive them.

        Returns:
            A name for each actuator, which must be the same in every campaign and after a restart, such as
                `"pump 3 at 10.0.0.7"`. By default there are none, and nothing is locked.
        """
        return []

    def close(self) -> None:  # noqa: B027 - optional
        """Let go of the equipment, leaving its inputs as they are. By default this does nothing."""


class WriteError(OSError):
    """A write that failed for some inputs at least, from a driver that can tell what became of each dose.

    `given` has each dose that was ordered: as it was sent, 0 if it was not taken, and NaN if that is unknown.
    """

    def __init__(self, text: str, given: Mapping[str, float], *, may_land: bool) -> None:
        super().__init__(text)
        self.given, self.may_land = given, may_land  # whether any of what failed may have landed, or may yet


class BuiltinPlant(RealPlant):
    """A driver with a `plant.kind` and a settings class of its own. These hooks are no part of the public interface.

    It is created as `Plant(process, settings, secrets, namespaces)`, with what its settings' `secrets` gave, and with
    what `namespaces` gave at its run's first contact.
    """

    def __init__(self, process: Process, settings: Any, secrets: Mapping[str, str], namespaces: Sequence[str]) -> None:
        super().__init__(process, {})
        self._settings = settings

    @abstractmethod
    def unusable_readings(self) -> dict[str, str]:
        """By signal, why its reading would be no sample now, with the remedy."""

    def sensor_remarks(self, names: Sequence[str], seconds: float) -> list[str]:
        """Why these signals' readings, though usable now, may be dropped later. It may watch them for so long."""
        return []

    def namespaces(self) -> list[str]:
        """What the numbers in the settings' addresses stand for, if the equipment may renumber them as it restarts."""
        return []
