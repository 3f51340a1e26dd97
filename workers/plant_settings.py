"""What the `plant` settings of simulated and real reactors share, and the advice for a name that is no parameter."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field

from dctmpc import BUILTIN_PROCESSES, Process, builtin_process
from dctmpc.io import Problem, unknown_keys
from dctmpc.io.sections import Settings
from dctmpc.process.builtin import builtin_file
from dctmpc.process.singularities import undefined_start


class PlantSettings(Settings):
    """The true parameters, which may lie outside the controller's bounds, and the true start, by state.

    One that is left out is as the process declares it. That is `process`, if other equations than the controller's
    are to be simulated.
    """

    process: Annotated[str, Field(min_length=1)] | None = None
    parameters: dict[str, float] = {}
    initial: dict[str, float] = {}

    def start(self, process: Process) -> list[float]:
        return [self.initial.get(state.name, state.initial) for state in process.states]

    def true_parameters(self, process: Process) -> dict[str, float]:
        return dict(zip(process.parameter_names, process.parameter_values(self.parameters).tolist(), strict=True))

    def problems(self, process: Process) -> Iterator[Problem]:
        """What does not fit the controller's process."""
        return iter(())

    def truth_problems(self, process: Process) -> Iterator[Problem]:
        """What does not fit the process that is simulated."""
        what = f"a parameter of {process.name}"
        for path, message in unknown_keys(("parameters",), self.parameters, process.parameter_names, what):
            advice = name_advice(str(path[-1]), process)
            own = f" It has {', '.join(process.parameter_names) or 'none'}."
            yield path, f"is not {what}. {advice}{own}" if advice else message
        if undefined_start(process, process.parameter_values(self.parameters)):
            culprit = next(((name,) for name, value in self.parameters.items() if value == 0), ())
            message = "the equations are undefined here, as after a division by zero. Choose another value."
            yield ("parameters", *culprit), message
        yield from unknown_keys(("initial",), self.initial, process.state_names, f"a state of {process.name}")
        for state, value in zip(process.states, self.start(process), strict=True):
            if not state.bounds[0] <= value <= state.bounds[1]:
                yield ("initial", state.name), f"is outside the bounds {list(state.bounds)}. Move it, or widen them."

    def actuators(self, process: Process) -> list[str]:
        """The actuators that this run drives, as far as the file tells."""
        return []

    def anchored(self, folder: Path) -> Self:
        """With any paths, which are relative to `folder`, made absolute."""
        return self


def name_advice(name: str, process: Process) -> str | None:
    """How to set or vary `name`, if that is one of the process's own."""
    edit = f"in {process_file(process)}"
    advice = {
        **dict.fromkeys(
            process.definitions,
            "{0} is a constant or a definition. Vary it as process.constants.{0}. If the controller is not to know it, "
            "move it under `parameters` {1}, with bounds, and vary plant.parameters.{0}.",
        ),
        **dict.fromkeys(process.state_names, "{0} is a state. Its start and its bounds are set {1}."),
        **dict.fromkeys(process.input_names, "{0} is an input. A `profile` controller takes controller.inputs.{0}."),
        **dict.fromkeys(process.parameter_names, "Did you mean plant.parameters.{0}?"),
    }
    # Where only the letter case differs, a parameter is the likeliest.
    found = name if name in advice else {known.casefold(): known for known in advice}.get(name.casefold())
    return advice[found].format(found, edit) if found else None


def process_file(process: Process | None) -> str:
    """Where a user can change `process`."""
    if process and process.name in BUILTIN_PROCESSES and process is builtin_process(process.name):
        return f"a copy of the process file {builtin_file(process.name)}"
    return "the process file"
