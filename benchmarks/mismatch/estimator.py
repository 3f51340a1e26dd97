"""do-mpc's nominal NMPC, on the states and the parameters that its moving-horizon estimator gives."""

import warnings
from typing import Any

import casadi
import numpy as np

from benchmarks.mismatch.loop import Answer, Controller
from benchmarks.peers.do_mpc_nmpc import IPOPT, do_mpc, start_nmpc
from dctmpc import Process, Uncertainty, optimum
from dctmpc.process.sensors import Sensors

WINDOW = 10  # steps
# The standard deviations that its weights stand for:
_EXACT = 1e-4  # of a state's size: the error of a sample that has none
_ARRIVAL = 0.1  # of a parameter's range: how far it moves from one estimate to the next
_PUSH = 1e-3  # of a state's size: what the model is off in a step


def with_estimator(process: Process, uncertainty: Uncertainty, horizon: int) -> Controller:
    """Every state must be sampled at every step."""
    estimator, held = _estimator(process, uncertainty), list[np.ndarray]()
    parameters = np.array(process.nominal_parameters)
    policy = start_nmpc(process, horizon, multi_stage=False, tailored=True, estimate=parameters)

    def answer(samples: np.ndarray) -> Answer:
        states, solved = samples, True
        if held:
            states = estimator.make_step(np.concatenate([samples, held[-1]])[:, None]).ravel()
            parameters[:], solved = estimator.p_est0.cat.full().ravel(), estimator.solver_stats["success"]
        inputs, planned = policy(np.clip(states, process.state_bounds[0], np.inf))
        held.append(np.clip(inputs, *process.input_bounds))
        return Answer(held[-1], "unguarded" if solved and planned else "unsolved")

    return answer


def _estimator(process: Process, uncertainty: Uncertainty) -> Any:
    model = do_mpc.model.Model("continuous", "SX")
    x, u, p = (
        [model.set_variable(kind, name) for name in names]
        for kind, names in (("_x", process.state_names), ("_u", process.input_names), ("_p", process.parameter_names))
    )
    rates = process.rates_at(casadi.vertcat(*x), casadi.vertcat(*u), casadi.vertcat(*p), 0)
    for name, state, rate in zip(process.state_names, x, casadi.vertsplit(rates), strict=True):
        model.set_rhs(name, rate, process_noise=True)
        model.set_meas(f"y_{name}", state)
    for name, value in zip(process.input_names, u, strict=True):
        model.set_meas(f"y_{name}", value, meas_noise=False)
    model.setup()

    best, estimator = optimum(process).states, do_mpc.estimator.MHE(model, list(process.parameter_names))
    settings, sizes = estimator.settings, np.abs(best).max(axis=0)
    settings.n_horizon, settings.t_step, settings.meas_from_data = WINDOW, process.sample_time, True
    settings.collocation_deg, settings.collocation_ni = 2, 2
    settings.supress_ipopt_output()
    settings.nlpsol_opts |= IPOPT
    errors = np.maximum(Sensors(process, uncertainty).errors(np.abs(best).mean(axis=0)) / np.sqrt(3), _EXACT * sizes)
    deviations = (
        errors,
        errors,
        _ARRIVAL * np.ptp(process.parameter_bounds, axis=0),
        _PUSH * sizes / process.sample_time,
    )
    estimator.set_default_objective(*(np.diag(deviation**-2.0) for deviation in deviations))
    for item in process.parameters:
        estimator.bounds["lower", "_p_est", item.name], estimator.bounds["upper", "_p_est", item.name] = item.bounds
    for state, size in zip(process.states, sizes, strict=True):
        estimator.bounds["lower", "_x", state.name], estimator.scaling["_x", state.name] = state.bounds[0], size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # CasADi's notice about do-mpc's use of NumPy
        estimator.setup()
    estimator.x0, estimator.p_est0 = np.array(process.initial_state), np.array(process.nominal_parameters)
    estimator.set_initial_guess()
    return estimator
