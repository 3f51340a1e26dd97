"""acados's NMPC as a program. It runs in acados's environment, so it imports nothing of this project.

    python solver.py DESCRIPTOR

It reads lines of JSON, and answers each on that file descriptor. The first is the problem. A batch starts with its
solver and its limits. Each step then gives its number and the estimate, and gets the input, whether it was solved, and
the CPU seconds that it took.
It builds in the working folder, and needs a C compiler.
"""

import ctypes
import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import acados
import numpy as np

ROOT = Path(acados.__file__).parent
_FAR = 1e3  # stands for an open bound
_SOFT = 100.0  # the cost of passing a state's limit, linear and quadratic
_BLOCK = 5  # stages that are condensed into one, which is about the quickest
_ITERATIONS = 20  # the most that SQP takes


def load_libraries() -> None:
    """The wheel holds them where neither the linker nor acados's templates look."""
    os.environ["ACADOS_SOURCE_DIR"] = str(ROOT / "install")
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(ROOT / "acados_template")
    os.environ["TERA_PATH"] = str(ROOT / "install/bin/t_renderer")
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(str(min((ROOT / "install/lib").glob(f"lib{name}.so*"))), ctypes.RTLD_GLOBAL)


def evaluated(program: list[list[Any]], arguments: list[Any]) -> Any:
    """CasADi's own format does not pass between its versions, so the equations come as a list of operations."""
    import casadi

    slots, results = {}, {}
    for name, slot, *operands in program:
        if name == "const":
            slots[slot] = casadi.SX(operands[0])
        elif name == "input":
            slots[slot] = arguments[operands[0]][operands[1]]
        elif name == "output":
            results[slot] = slots[operands[0]]
        else:
            build = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
            slots[slot] = build(getattr(casadi, f"OP_{name.upper()}"), *(slots[n] for n in operands))
    return casadi.vertcat(*(results[row] for row in sorted(results)))


def build(problem: dict[str, Any], kind: str) -> Any:
    """Gauss–Newton on least squares, and HPIPM with partial condensing: acados's usual fast set-up.

    The states' limits are soft. They hold at each step, and just after its jumps.
    """
    import casadi
    from acados.acados_template import AcadosOcp, AcadosOcpSolver

    nx, nu, jumping, ocp = len(problem["states"][0]), len(problem["inputs"][0]), problem["jumping"], AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    symbols = [casadi.SX.sym("v", n) for n in (nx, nu, len(problem["theta"]), len(problem["stages"][0]))]
    step, jump, goal = (evaluated(problem[name], symbols) for name in ("step", "jump", "goal"))
    model.name, model.x, model.u, model.p = kind.lower(), *symbols[:2], casadi.vertcat(*symbols[2:])
    model.disc_dyn_expr, ocp.dims.N, ocp.parameter_values = step, problem["horizon"], np.zeros(model.p.numel())

    terms, variables = casadi.vertcat(goal, model.u), casadi.vertcat(model.x, model.u)
    if casadi.is_linear(terms, variables):  # which is quicker
        slopes = casadi.evalf(casadi.jacobian(terms, variables)).full()
        cost.Vx, cost.Vu, cost.Vx_e = slopes[:, :nx], slopes[:, nx:], slopes[:1, :nx]
    else:
        cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
        model.cost_y_expr, model.cost_y_expr_e = terms, goal
    cost.W, cost.W_e = np.diag(problem["weights"]), np.array([[problem["last_weight"]]])
    cost.yref, cost.yref_e = np.array(problem["targets"]), np.array(problem["targets"][:1])

    limits.x0, limits.idxbu, (limits.lbu, limits.ubu) = np.zeros(nx), np.arange(nu), np.array(problem["input_bounds"])
    limits.idxbx = limits.idxsbx = limits.idxbx_e = limits.idxsbx_e = np.arange(nx)
    limits.lbx = limits.ubx = limits.lbx_e = limits.ubx_e = np.zeros(nx)  # each batch gives its own
    if jumping:
        model.con_h_expr, limits.idxsh = jump[jumping], np.arange(len(jumping))
        limits.lh = limits.uh = np.zeros(len(jumping))
    cost.zl = cost.zu = cost.Zl = cost.Zu = np.full(nx + len(jumping), _SOFT)
    cost.zl_e = cost.zu_e = cost.Zl_e = cost.Zu_e = np.full(nx, _SOFT)

    options.tf, options.nlp_solver_type, options.integrator_type = problem["horizon"], kind, "DISCRETE"
    options.qp_solver, options.hessian_approx = "PARTIAL_CONDENSING_HPIPM", "GAUSS_NEWTON"
    options.qp_solver_cond_N, options.hpipm_mode = math.ceil(problem["horizon"] / _BLOCK), "SPEED"
    options.levenberg_marquardt, options.tol, options.nlp_solver_max_iter = problem["damping"], 1e-4, _ITERATIONS
    ocp.code_export_directory = str(Path.cwd() / model.name)
    ocp.acados_include_path, ocp.acados_lib_path = str(ROOT / "install/include"), str(ROOT / "install/lib")
    return AcadosOcpSolver(ocp, json_file=f"{model.name}.json")


class Batch:
    """It starts from a converged plan. The horizon stops at the batch's end, and its stages that have passed idle."""

    def __init__(self, problem: dict[str, Any], solver: Any, limits: list[list[float]]) -> None:
        self._solver, self._horizon, self._stages = solver, problem["horizon"], np.array(problem["stages"])
        (low, high), jumping = np.clip(limits, -_FAR, _FAR), problem["jumping"]
        self._count, self._parameters = len(low), np.empty((self._horizon, len(solver.acados_ocp.parameter_values)))
        solver.reset()
        for stage in range(self._horizon + 1):
            solver.set(stage, "x", np.array(problem["states"][stage]))
            solver.constraints_set(stage, "lbx", low)
            solver.constraints_set(stage, "ubx", high)
        for stage in range(self._horizon):
            solver.set(stage, "u", np.array(problem["inputs"][stage]))
            if jumping:
                solver.constraints_set(stage, "lh", low[jumping])
                solver.constraints_set(stage, "uh", high[jumping])
        # The wrapper's `set` spends longer on its checks than this C function on its work.
        self._update = getattr(solver.shared_lib, f"{solver.model_name}_acados_update_params")
        self._update.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p, ctypes.c_int]
        self._rows = [(stage, row.ctypes.data, len(row)) for stage, row in enumerate(self._parameters)]
        for _ in range(_ITERATIONS):
            self.step(0, np.array(problem["states"][0] + problem["theta"]))

    def step(self, number: int, estimate: np.ndarray) -> tuple[np.ndarray, bool]:
        solver, state, theta = self._solver, estimate[: self._count], estimate[self._count :]
        first = min(number, len(self._stages) - self._horizon)
        self._parameters[:, : len(theta)] = theta
        self._parameters[:, len(theta) :] = self._stages[first : first + self._horizon]
        self._parameters[: number - first, -1] = 0
        for row in self._rows:
            self._update(solver.capsule, *row)
        solver.set(0, "lbx", state)
        solver.set(0, "ubx", state)
        solved = solver.solve() == 0
        return solver.get(number - first, "u"), solved


def main() -> None:
    load_libraries()
    problem, answers = json.loads(sys.stdin.readline()), os.fdopen(int(sys.argv[1]), "w")
    solvers = {kind: build(problem, kind) for kind in ("SQP_RTI", "SQP")}
    print("null", file=answers, flush=True)
    for message in map(json.loads, sys.stdin):
        if isinstance(message, dict):
            batch, answer = Batch(problem, solvers[message["solver"]], message["limits"]), None
        else:
            estimate, started = np.array(message[1]), time.process_time()
            chosen, solved = batch.step(message[0], estimate)
            seconds = time.process_time() - started
            answer = [chosen.tolist(), solved, seconds]
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
