"""do-mpc's nominal and multi-stage NMPC on the same equations, bounds and cost, as policies."""

import warnings
from typing import Any

import casadi
import numpy as np

from benchmarks.peers.closed_loop import Policy
from dctmpc import Process

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it warns of each optional feature that is not installed
    import do_mpc


def start_nmpc(process: Process, horizon: int, *, multi_stage: bool) -> Policy:
    """Build the NLP. do-mpc starts each solve from the last one's primal and dual solution.

    The nominal controller plans with the nominal parameters. The multi-stage one branches once, over every
    combination of each parameter's nominal value and two bounds. Neither estimates the parameters.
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

    goal = process.objective
    cost = sum(aim.weight * (model.x[name] - aim.target) ** 2 for name, aim in goal.track.items())
    cost = -model.x[goal.maximize] if goal.maximize else cost
    mpc.set_objective(lterm=cost, mterm=cost)
    mpc.set_rterm(**process.objective.move_penalty)
    for kind, names, bounds in (
        ("_x", process.state_names, process.state_bounds),
        ("_u", process.input_names, process.input_bounds),
    ):
        for name, lower, upper in zip(names, *bounds, strict=True):
            mpc.bounds["lower", kind, name] = lower
            mpc.bounds["upper", kind, name] = upper

    values = np.vstack([process.nominal_parameters, *(process.parameter_bounds if multi_stage else ())])
    mpc.set_uncertainty_values(**dict(zip(process.parameter_names, values.T, strict=True)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # CasADi's notice about do-mpc's use of NumPy
        mpc.setup()
    mpc.x0 = np.array(process.initial_state)
    mpc.u0 = np.array(process.rest_input)
    mpc.set_initial_guess()

    def policy(x: np.ndarray) -> tuple[np.ndarray, bool]:
        # After a failed solve do-mpc returns IPOPT's last iterate, and that is applied, as its users would.
        u = mpc.make_step(x).ravel()
        return u, bool(mpc.solver_stats["success"])

    return policy


def _model(process: Process) -> Any:
    model = do_mpc.model.Model("continuous", "SX")
    x, u, p = (
        casadi.vertcat(*(model.set_variable(kind, name) for name in names))
        for kind, names in (("_x", process.state_names), ("_u", process.input_names), ("_p", process.parameter_names))
    )
    for name, rate in zip(process.state_names, casadi.vertsplit(process.rates(x, u, p)), strict=True):
        model.set_rhs(name, rate)
    model.setup()
    return model
