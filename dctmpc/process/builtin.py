"""The processes that come with the library."""

from functools import cache

import casadi as ca

from dctmpc.errors import InputError
from dctmpc.process.definition import Input, Objective, Parameter, Process, State
from dctmpc.settings import GainSettings, TerminalSettings

BUILTIN_PROCESSES = ("penicillin",)


@cache
def builtin_process(name: str) -> Process:
    if name not in BUILTIN_PROCESSES:
        raise InputError(f"No built-in process is named '{name}'. Use one of: {', '.join(BUILTIN_PROCESSES)}.")
    return _penicillin()


def _penicillin() -> Process:
    """Fed-batch penicillin cultivation (Srinivasan et al. 2003), with the limits of Krausch et al."""
    x, u, p = ca.SX.sym("x", 4), ca.SX.sym("u"), ca.SX.sym("p", 2)
    (X, S, P, V), (Y_xs, S_i) = ca.vertsplit(x), ca.vertsplit(p)
    growth = 0.02 * S / (S + 0.05 + S**2 / 5) * X
    production = 0.004 * X
    dilution = u / (120 + V)
    rates = ca.vertcat(
        growth - dilution * X,
        -growth / Y_xs - production / 1.2 + dilution * (S_i - S),
        production - dilution * P,
        u,
    )
    return Process(
        name="penicillin",
        states=(
            State("X", 1, (0, 3.7), "g/L"),
            State("S", 0.5, (0, 1), "g/L"),
            State("P", 0, (0, 3), "g/L"),
            State("V", 0, (0, 5), "L"),
        ),
        inputs=(Input("u", (0, 0.2), 0.01, "L/h"),),
        parameters=(
            Parameter("Y_xs", 0.45, (0.333, 0.5), reciprocal=True),
            Parameter("S_i", 195, (180, 220), unit="g/L"),
        ),
        rates=ca.Function("rates", [x, u, p], [rates]),
        objective=Objective(maximize="P", move_penalty={"u": 0.1}),
        sample_time=1,
        steps=100,
        time_unit="h",
        gains=GainSettings(states={"S": 1}, inputs={"u": 0.1}),
        terminal=TerminalSettings(kind="forecast"),
    )
