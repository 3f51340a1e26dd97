"""Processes as people write them, judged by SciPy and by formulas that the library never sees."""

import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dctmpc import (
    ControllerSettings,
    Input,
    InputError,
    ModelSettings,
    Objective,
    Parameter,
    Process,
    State,
    Target,
    Uncertainty,
    assess_model,
    check_design,
    dc_surfaces,
    design_controller,
    make_controller,
    optimum,
)

pytestmark = pytest.mark.slow

SLACK = 1e-5  # a millionth of the largest range here


def process_of(rates, states, inputs, parameters, *, timed=False, **rest):
    x, u, p = (ca.SX.sym("v", len(items)) for items in (states, inputs, parameters))
    arguments = [x, u, p, *[ca.SX.sym("t")] * timed]
    function = ca.Function("rates", arguments, [ca.vertcat(*rates(*arguments))])
    return Process("written", tuple(states), tuple(inputs), tuple(parameters), function, **rest)


def run(design, rates, truth):
    """The states, the inputs and the decisions of a batch. Every promise of the next state is checked on the way."""
    process, dt = design.process, design.process.sample_time
    told = dict(zip(process.parameter_names, truth, strict=True)) if design.controller.kind == "known" else None
    controller = make_controller(design, told)
    state, states, decisions = controller.start(), [process.initial_state], []

    def slope(t, x, u):
        return rates(x, u, truth, *[t] * process.timed)

    for k in range(process.steps):
        state, decision = controller.step(state, states[-1])
        span = k * dt, (k + 1) * dt
        x = solve_ivp(slope, span, states[-1], "LSODA", args=(decision.input,), rtol=1e-11, atol=1e-13).y[:, -1]
        if decision.cover:
            assert (decision.next_lo - 1e-9 <= x).all()
            assert (x <= decision.next_hi + 1e-9).all()
        states.append(x)
        decisions.append(decision)
    return np.array(states), np.array([decision.input for decision in decisions]), decisions


def heating(x, u, p, t):
    return [u[0] - p[0] * x[0] + 0.2 * ca.sin(t), u[0]]


HEATER = process_of(
    heating,
    [State("T", 1), State("used", 0, (0, None))],
    [Input("heat", (0, 3), 0.5, max_move=0.4)],
    [Parameter("loss", 0.5, (0.45, 0.55))],
    timed=True,
    objective=Objective(track={"felt": Target([(0, 3), (4, 4.5)])}),
    definitions={"felt": "T + 0.1 * T**2"},
    constraints={"ramp": "T <= 1.5 + 0.3 * t", "draught": "0.3 <= loss * T"},
    final_constraints={"budget": "used <= 11"},
    sample_time=0.5,
    steps=16,
)
TIMES = 0.5 * np.arange(17)


def heater_slacks(states, inputs, loss):
    """How much room each limit has left where it is tightest."""
    return {
        "ramp": (1.5 + 0.3 * TIMES - states[:, 0])[1:].min(),
        "draught": (loss * states[1:, 0] - 0.3).min(),
        "budget": 11 - states[-1, 1],
        "move": 0.4 - np.abs(np.diff(inputs[:, 0], prepend=0.5)).max(),
    }


def heater_cost(states):
    return np.sum((states[:, 0] + 0.1 * states[:, 0] ** 2 - np.where(TIMES < 4, 3, 4.5)) ** 2)


def test_the_optimum_runs_into_each_kind_of_limit():
    best = optimum(HEATER, {"loss": 0.55})
    slacks = heater_slacks(best.states, best.inputs, 0.55)
    assert [slacks[name] for name in ("ramp", "budget", "move")] == pytest.approx([0, 0, 0], abs=1e-5)
    assert best.score == pytest.approx(heater_cost(best.states))


@pytest.mark.parametrize(
    ("settings", "model", "loss", "share"),
    [
        ({}, "equations", 0.45, 0.99),
        ({}, "equations", 0.55, 0.99),
        ({}, "network", 0.55, 0.99),
        ({"kind": "known"}, "equations", 0.55, 0.995),
        ({"kind": "robust"}, "equations", 0.55, 0.9),
        ({"horizon": 5, "dither": 0.05}, "equations", 0.55, 0.98),
        ({"horizon": 5, "tube": "simplex"}, "equations", 0.55, 0.98),
        ({"horizon": 4, "solver": "cvxpy", "iterations": {"first": 2, "later": 1}}, "equations", 0.55, 0.98),
    ],
    ids=str,
)
def test_every_tube_controller_keeps_every_kind_of_limit(settings, model, loss, share):
    design = design_controller(HEATER, ControllerSettings(**settings), ModelSettings(kind=model))
    states, inputs, decisions = run(design, heating, [loss])
    assert design.summary()["model"] == model
    assert all(decision.cover for decision in decisions)
    assert min(heater_slacks(states, inputs, loss).values()) >= -SLACK
    idle = heater_cost(states[[0] * 17])
    assert idle - heater_cost(states) >= share * (idle - optimum(HEATER, {"loss": loss}).score)


def test_the_limits_hold_under_feedback_on_noisy_samples(closed_loop):
    uncertainty = Uncertainty(disturbance={"T": 0.01}, measurement={"T": 0.03})
    batch = closed_loop(design_controller(HEATER, uncertainty=uncertainty), {"loss": 0.45})
    assert batch.column("cover").all()
    assert batch.kept_promises()
    assert min(heater_slacks(batch.states, batch.column("input"), 0.45).values()) >= -SLACK


def test_nmpc_keeps_every_kind_of_limit_on_the_nominal_plant():
    states, inputs, _ = run(design_controller(HEATER, ControllerSettings(kind="nmpc")), heating, [0.5])
    assert min(heater_slacks(states, inputs, 0.5).values()) >= -1e-3
    assert heater_cost(states) == pytest.approx(optimum(HEATER).score, rel=0.01)


def test_a_design_with_every_feature_survives_pickling():
    design = design_controller(HEATER)
    assert (run(pickle.loads(pickle.dumps(design)), heating, [0.5])[1] == run(design, heating, [0.5])[1]).all()


def test_check_names_a_constraint_that_cannot_be_kept():
    verdict = check_design(design_controller(replace(HEATER, final_constraints={"budget": "used <= 0.5"})))
    assert "No way was found to keep the limits" in verdict.problem
    assert "and end with budget (used <= 0.5)" in verdict.problem


def test_check_names_a_limit_that_the_inputs_cannot_move_fast_enough_to_keep():
    inputs = (Input("heat", (0, 3), 3, max_move=0.01),)
    process = replace(HEATER, inputs=inputs, final_constraints={})
    verdict = check_design(design_controller(process))
    assert "The best try breaks ramp (T <= 1.5 + 0.3 * t) at step 1" in verdict.problem
    assert verdict.remedy.startswith("Widen the constraint ramp")


def test_the_optimum_says_what_is_wrong_with_its_arguments():
    with pytest.raises(InputError, match=r"by name, as in \{'loss': 0.5\}"):
        optimum(HEATER, [0.5])
    with pytest.raises(InputError, match=r"shape \(16, 2\)"):
        optimum(HEATER, None, np.zeros((2, 16)))


@pytest.mark.parametrize(("goal", "sign"), [("maximize", -1), ("minimize", 1)])
def test_an_expression_is_driven_in_its_direction(goal, sign):
    expression = f"{sign} * ((T - 2)**2 + 0.1 * used)"
    process = replace(HEATER, objective=Objective(**{goal: expression}), constraints={}, final_constraints={})
    states = run(design_controller(process), heating, [0.52])[0]
    reached, best = (states[-1, 0] - 2) ** 2 + 0.1 * states[-1, 1], sign * optimum(process, {"loss": 0.52}).score
    assert best < 0.4  # Resting at 0.5 kW costs over 1.
    assert reached == pytest.approx(best, rel=0.02)


def starving(x, u, p):
    """Uptake saturates at a millionth of the feed's strength, so the substrate's mode is very fast once it runs out."""
    biomass, substrate, volume = x[0], x[1], x[2]
    growth, dilution = p[0] * substrate / (2e-4 + substrate), u[0] / volume
    return [(growth - dilution) * biomass, dilution * (200 - substrate) - 2 * growth * biomass, u[0]]


STARVED = process_of(
    starving,
    [State("X", 1, (0, None)), State("S", 0.5, (0, 1)), State("V", 1, (0.5, 1.3))],
    [Input("feed", (0, 0.05), 0.002)],
    [Parameter("mu", 0.4, (0.37, 0.43))],
    objective=Objective(maximize="X * V"),
    constraints={"oxygen": "feed / V <= 0.02"},
    sample_time=1,
    steps=24,
)


def test_a_stiff_process_runs_on_its_natural_bound_and_its_certificate_grows_to_the_horizon():
    states, inputs, decisions = run(design_controller(STARVED, ControllerSettings(horizon=12)), starving, [0.42])
    assert states[:, 1].min() < 1e-3
    assert states[:, 1].max() <= 1
    assert (inputs[:, 0] / states[1:, 2]).max() <= 0.02 * (1 + 1e-6)
    assert all(decision.cover for decision in decisions)
    assert max(decision.cover for decision in decisions) == 12
    # All the sugar that the vessel has room for becomes biomass.
    assert states[-1, 0] * states[-1, 2] == pytest.approx(1 + (0.5 + 0.3 * 200) / 2, rel=0.005)


def test_equations_need_be_defined_only_where_the_reactor_goes():
    def draining(x, u, p):
        return [u[0] - p[0] * ca.log(x[0]) - 0.1 / x[0]]

    variables = [State("h", 2)], [Input("q", (0, 2), 0.5)], [Parameter("k", 0.5, (0.4, 0.6))]
    process = process_of(draining, *variables, objective=Objective(track={"h": Target(4)}), sample_time=0.5, steps=20)
    states, _, decisions = run(design_controller(process), draining, [0.58])
    assert all(decision.cover for decision in decisions)
    assert states[-1, 0] == pytest.approx(4, abs=0.01)


def test_an_unstable_reaction_is_held_below_its_limit():
    def reacting(x, u, p):
        rate = p[0] * x[0] * ca.exp(8750 * (1 / 350 - 1 / x[1]))
        return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (u[0] - x[1])]

    states = [State("c", 0.5, (0, 1)), State("T", 350, (330, 356))]
    variables = states, [Input("jacket", (270, 330), 300)], [Parameter("k", 1, (0.98, 1.02))]
    process = process_of(
        reacting, *variables, objective=Objective(track={"T": Target(360)}), sample_time=0.05, steps=40
    )
    states, _, decisions = run(design_controller(process), reacting, [1.02])
    assert all(decision.cover for decision in decisions)
    assert states[:, 1].max() <= 356
    assert states[-1, 1] > 355.5


@pytest.mark.parametrize("kind", ["equations", "network"])
def test_either_model_is_drawn_as_two_convex_parts_and_assessed(kind):
    process = STARVED if kind == "equations" else HEATER
    surfaces = dc_surfaces(design_controller(process, ControllerSettings(horizon=12), ModelSettings(kind=kind)), 21)
    for part in (surfaces.first, surfaces.second):
        assert min(np.diff(part, 2, axis).min() for axis in (0, 1)) >= -1e-9
    assert (surfaces.first - surfaces.second)[10, 10] == pytest.approx(surfaces.exact[10, 10], rel=1e-3)
    fits = assess_model(process, ModelSettings(kind=kind))
    assert [(fit.state, fit.sound) for fit in fits] == [(name, True) for name in process.state_names]


@pytest.mark.parametrize(("start", "rate", "short"), [(0, 1, 0), (2, -1, 0), (0, 1, 2e-6)])
def test_a_state_may_end_exactly_on_its_bound_but_not_a_violation_past_it(start, rate, short):
    def rates(x, u, p):
        return [u[0] - 0.2 * x[1] * x[0], rate]

    states = [State("level", 1, (0, 4)), State("age", start, (0, 2 - short))]
    goal = Objective(track={"level": Target(2)})
    process = process_of(rates, states, [Input("flow", (0, 1), 0)], [], objective=goal, sample_time=0.1, steps=20)
    x, _, decisions = run(design_controller(process), rates, [])
    assert x[-1, 1] == pytest.approx(start + 2 * rate, abs=1e-12)
    assert decisions[0].cover == 20 - bool(short)
    assert (decisions[-1].status == "certified") == (not short)
    assert short or {decision.status for decision in decisions} == {"certified"}
