"""do-mpc's nominal and multi-stage NMPC on the same equations, limits and cost, as policies."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi
import numpy as np

from benchmarks.peers.closed_loop import Policy
from dctmpc import Process
from dctmpc.process.expressions import constraints_of, scope_of
from dctmpc.process.system import system_of
from dctmpc.proof.natural import natural_bounds

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it warns of each optional feature that is not installed
    import do_mpc as do_mpc

# IPOPT's options in a tailored set-up. With its defaults it makes little of do-mpc's warm start, and a solve that
# cannot succeed takes 3000 iterations.
IPOPT = {"ipopt.max_iter": 200, "ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-4}


def start_nmpc(
    process: Process, horizon: int, *, multi_stage: bool, tailored: bool = False, estimate: np.ndarray | None = None
) -> Policy:
    """Build the NLP. do-mpc starts each solve from the last one's primal and dual solution.

    The nominal controller plans with the nominal parameters. The multi-stage one branches once, over every
    combination of each parameter's nominal value and two bounds. Neither estimates the parameters, but
    the nominal one plans with whatever an `estimate` holds at the time.

    By default the set-up is that of do-mpc's batch reactor example: the horizon rolls on past the end of the batch,
    and a final objective is summed over it. A `tailored` one has scaled variables, keeps limits only at the samples
    and stops predicting where the batch ends, and only its last prediction counts towards a final objective.
    """
    model = _model(process)
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = horizon
    mpc.settings.t_step = process.sample_time
    mpc.settings.n_robust = int(multi_stage)
    mpc.settings.collocation_deg = 2
    mpc.settings.collocation_ni = 2
    mpc.settings.use_terminal_bounds = True  # or the last predicted state is free
    mpc.settings.store_lagr_multiplier = False
    mpc.settings.supress_ipopt_output()
    if tailored:
        mpc.settings.nlpsol_opts |= IPOPT
        _scale(mpc, process)

    _set_cost(mpc, process, summed=not tailored)
    for kind, items in (("_x", process.states), ("_u", process.inputs)):
        for item in items:
            mpc.bounds["lower", kind, item.name], mpc.bounds["upper", kind, item.name] = item.bounds
    values = np.vstack([process.nominal_parameters, *(process.parameter_bounds if multi_stage else ())])
    mpc.set_uncertainty_values(**dict(zip(process.parameter_names, values.T, strict=True)))
    if estimate is not None:
        mpc.set_p_fun(partial(_filled, mpc.get_p_template(1), estimate))
    mpc.set_tvp_fun(_timetable(mpc, process, stops=tailored))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # CasADi's notice about do-mpc's use of NumPy
        mpc.prepare_nlp()
        if tailored:
            _free_between_samples(mpc, process)
        for expression, lower, upper in _path_limits(mpc, process):
            if multi_stage:
                raise ValueError(f"{process.name}: only the nominal controller is given constraints and max_move.")
            mpc.nlp_cons.append(expression)
            mpc.nlp_cons_lb.append(np.array([[lower]]))
            mpc.nlp_cons_ub.append(np.array([[upper]]))
        mpc.create_nlp()
    mpc.x0 = np.array(process.initial_state)
    mpc.u0 = np.array(process.rest_input)
    mpc.set_initial_guess()

    def policy(x: np.ndarray) -> tuple[np.ndarray, bool]:
        # After a failed solve do-mpc returns IPOPT's last iterate, and that is applied, as its users would.
        u = mpc.make_step(x).ravel()
        return u, bool(mpc.solver_stats["success"])

    return policy


def _filled(template: Any, values: np.ndarray, _: object) -> Any:
    template.master = casadi.DM(values)
    return template


def _model(process: Process) -> Any:
    """Its time-varying parameters are those that `_timetable` fills in."""
    model = do_mpc.model.Model("continuous", "SX")
    x, u, p = (
        casadi.vertcat(*(model.set_variable(kind, name) for name in names))
        for kind, names in (("_x", process.state_names), ("_u", process.input_names), ("_p", process.parameter_names))
    )
    time, moving, _, _ = (model.set_variable("_tvp", name) for name in ("time", "moving", "counts", "last"))
    for name in process.objective.track:
        model.set_variable("_tvp", f"target_{name}")
    rates = moving * process.rates_at(x, u, p, time + process.sample_time / 2)  # do-mpc holds the time over a step
    for name, rate in zip(process.state_names, casadi.vertsplit(rates), strict=True):
        model.set_rhs(name, rate)
    model.setup()
    return model


def _timetable(mpc: Any, process: Process, *, stops: bool) -> Callable[[Any], Any]:
    """For each instant of the horizon: its time and targets, and whether it is before, within or at the batch's end."""
    table, end = mpc.get_tvp_template(), process.steps if stops else np.inf

    def at(now: Any) -> Any:
        steps = round(np.asarray(now).item() / process.sample_time) + np.arange(mpc.settings.n_horizon + 1)
        times = process.sample_time * np.minimum(steps, end)
        targets = (goal.at(times) for goal in process.objective.track.values())
        rows = np.column_stack([times, steps < end, steps <= end, steps == process.steps, *targets])
        table.master = casadi.DM(rows.ravel())
        return table

    return at


def _scale(mpc: Any, process: Process) -> None:
    """By the sizes that the process file shows: bounds and initial values."""
    for state in process.states:
        sizes = np.abs([state.initial, *state.bounds])
        mpc.scaling["_x", state.name] = sizes[np.isfinite(sizes)].max() or 1.0
    for item in process.inputs:
        mpc.scaling["_u", item.name] = item.bounds[1] - item.bounds[0]


def _free_between_samples(mpc: Any, process: Process) -> None:
    """Limits are judged at the samples. The collocation points keep only the bounds that the equations keep anyway.

    Without those, IPOPT strays to negative concentrations, where the rates have poles.
    """
    lower, upper = natural_bounds(system_of(process))[:, : len(process.states)]
    mpc.lb_opt_x["_x", 1:, :, :-1], mpc.ub_opt_x["_x", 1:, :, :-1] = casadi.DM(lower), casadi.DM(upper)


def _set_cost(mpc: Any, process: Process, *, summed: bool) -> None:
    model, goal = mpc.model, process.objective
    terms = _formulas(process, goal.terms)(model.x.cat, model.u.cat, model.p.cat, model.tvp["time"])
    if goal.final:
        cost = -terms if goal.maximize else terms
        mpc.set_objective(lterm=cost if summed else casadi.SX(0), mterm=cost)
    else:
        errors = (terms[i] - model.tvp[f"target_{name}"] for i, name in enumerate(goal.track))
        cost = sum(aim.weight * error**2 for aim, error in zip(goal.track.values(), errors, strict=True))
        mpc.set_objective(lterm=model.tvp["counts"] * cost, mterm=model.tvp["counts"] * cost)
    # do-mpc penalises the moves of the scaled inputs.
    sizes = {name: float(mpc.scaling["_u", name]) for name in process.input_names}
    mpc.set_rterm(**{name: goal.move_penalty.get(name, 0) * size**2 for name, size in sizes.items()})


def _path_limits(mpc: Any, process: Process) -> Iterator[tuple[Any, float, float]]:
    """`max_move` and the constraints, as expressions with their bounds.

    do-mpc's own `set_nl_cons` would constrain the measured state, which it cannot change, and not the last prediction.
    """
    constraints = [(c.final, _formulas(process, [c.small, c.large])) for c in constraints_of(process)]
    variables, given, before = mpc.opt_x_unscaled, mpc.opt_p, mpc.opt_p["_u_prev"]
    for k in range(mpc.settings.n_horizon):
        x, u = variables["_x", k + 1, 0, -1], variables["_u", k, 0]
        for i in np.flatnonzero(np.isfinite(process.max_moves)):
            yield u[i] - before[i], -process.max_moves[i], process.max_moves[i]
        for final, sides in constraints:
            small, large = casadi.vertsplit(sides(x, u, given["_p", 0], given["_tvp", k + 1, "time"]))
            applies = given["_tvp", k + 1, "last" if final else "counts"]
            yield applies * (small - large) - (1 - applies), -np.inf, 0
        before = u


def _formulas(process: Process, texts: list[str]) -> casadi.Function:
    scope = scope_of(process)
    return scope.function("formulas", [scope.expression(text) for text in texts])
