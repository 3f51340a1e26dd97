"""The gains and the end of the horizon, which a process or a controller may choose in place of the tuning."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from dctmpc.io import Problem, unknown_keys
from dctmpc.io.sections import NonNegative, Number, Positive, Settings, Whole

if TYPE_CHECKING:
    from dctmpc.process.definition import Process

DEFAULT_HORIZON, MAX_HORIZON = 25, 1000


class GainSettings(Settings):
    """The diagonals of the LQR's Q and R, in the process's units."""

    states: dict[str, NonNegative]
    inputs: dict[str, Positive]


class TerminalSettings(Settings):
    """How a plan leaves room to finish the batch."""

    kind: Literal["auto", "forecast", "batch", "horizon"] = "auto"
    bounds: dict[str, tuple[Number, Number]] = {}
    steps: Annotated[Whole, Field(ge=1)] = 6
    reserve: dict[str, Number] = {}
    tail_moves: Annotated[Whole, Field(ge=1, le=MAX_HORIZON)] = 12
    frozen: bool = False


def gain_problems(gains: GainSettings | None, process: Process) -> Iterator[Problem]:
    if gains is None:
        return
    yield from unknown_keys(("states",), gains.states, process.state_names, f"a state of {process.name}")
    yield from unknown_keys(("inputs",), gains.inputs, process.input_names, f"an input of {process.name}")
    if missing := [name for name in process.input_names if name not in gains.inputs]:
        yield ("inputs",), f"Each input needs a positive weight. Add {', '.join(missing)}."


def terminal_problems(
    terminal: TerminalSettings, process: Process, horizon: int = DEFAULT_HORIZON
) -> Iterator[Problem]:
    yield from unknown_keys(("bounds",), terminal.bounds, process.state_names, f"a state of {process.name}")
    yield from unknown_keys(("reserve",), terminal.reserve, process.state_names, f"a state of {process.name}")
    if terminal.kind in ("forecast", "batch") and (terminal.bounds or terminal.reserve or terminal.frozen):
        yield ("kind",), "This plans to the end of the batch, where bounds, reserve and frozen lapse. Use `horizon`."
    for state in process.states:
        kept = abs(terminal.reserve.get(state.name, 0)) * process.sample_time * (process.steps - horizon)
        if kept >= state.bounds[1] - state.bounds[0]:
            yield ("reserve", state.name), f"This keeps {kept:g} in reserve at first, its whole range. Lower it."
        lo, hi = terminal.bounds.get(state.name, state.bounds)
        if max(lo, state.bounds[0]) >= min(hi, state.bounds[1]):
            yield ("bounds", state.name), f"Give [low, high], overlapping the state's bounds {list(state.bounds)}."
