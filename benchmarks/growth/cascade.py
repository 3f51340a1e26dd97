"""A process of any size: vessels in series, each consuming the substrate, so the last depends on every state."""

import casadi as ca

from dctmpc import Input, Objective, Parameter, Process, State, Target


def cascade(vessels: int, steps: int) -> Process:
    x, feed, rate = ca.SX.sym("x", vessels), ca.SX.sym("feed"), ca.SX.sym("rate")
    upstream = ca.vertcat(feed, x[:-1])
    names = [f"S{i + 1}" for i in range(vessels)]
    return Process(
        name=f"cascade-{vessels}",
        states=tuple(State(name, 2, (0.2, 6)) for name in names),
        inputs=(Input("feed", (0.5, 8), 2.5),),
        parameters=(Parameter("rate", 0.1, (0.09, 0.11)),),
        rates=ca.Function("rates", [x, feed, rate], [0.6 * (upstream - x) - rate * x / (1 + x)]),
        objective=Objective(track={names[-1]: Target(3)}, move_penalty={"feed": 0.1}),
        sample_time=1,
        steps=steps,
    )
