"""acados's NMPC as a program. It runs in acados's environment, so it imports nothing of this project.

    python solver.py DESCRIPTOR

It reads lines of JSON: first the problem, and then for each step its number and the state.
It answers each step on that file descriptor, with the input, whether it was solved, and the CPU seconds that it took.
It builds in the working folder, and needs a C compiler.
"""

import ctypes
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import acados
import numpy as np

ROOT = Path(acados.__file__).parent
_FAR = 1e8  # stands for an open bound
_SOFT = 100.0  # the cost of passing a state's limit, linear and quadratic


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


def build(problem: dict[str, Any]) -> Any:
    """Gauss–Newton on least squares, Runge–Kutta, and HPIPM with partial condensing: acados's usual fast set-up."""
    import casadi
    from acados.acados_template import AcadosOcp, AcadosOcpSolver

    (x_low, x_high), (u_low, u_high) = np.clip(problem["state_bounds"], -_FAR, _FAR), np.array(problem["input_bounds"])
    nx, nu, ocp = len(x_low), len(u_low), AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = "peer", casadi.SX.sym("x", nx), casadi.SX.sym("u", nu)
    model.xdot, model.f_expl_expr = casadi.SX.sym("rate", nx), evaluated(problem["rates"], [model.x, model.u])
    model.f_impl_expr = model.xdot - model.f_expl_expr
    ocp.dims.N = problem["horizon"]

    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    picked = np.eye(nx + nu)[[problem["goal"], *range(nx, nx + nu)]]
    cost.Vx, cost.Vu, cost.W = picked[:, :nx], picked[:, nx:], np.diag(problem["weights"])
    cost.yref = np.array(problem["targets"], float)
    cost.Vx_e, cost.W_e, cost.yref_e = cost.Vx[:1], cost.W[:1, :1], cost.yref[:1]
    cost.zl = cost.zu = cost.Zl = cost.Zu = np.full(nx, _SOFT)
    limits.x0, limits.idxbu, limits.lbu, limits.ubu = np.array(problem["start"]), np.arange(nu), u_low, u_high
    limits.idxbx, limits.idxsbx, limits.lbx, limits.ubx = np.arange(nx), np.arange(nx), x_low, x_high

    options.tf, options.nlp_solver_type = problem["horizon"] * problem["sample_time"], problem["solver"]
    options.integrator_type, options.sim_method_num_steps = "ERK", problem["substeps"]
    options.qp_solver, options.hessian_approx = "PARTIAL_CONDENSING_HPIPM", "GAUSS_NEWTON"
    options.levenberg_marquardt, options.tol, options.nlp_solver_max_iter = problem["damping"], 1e-4, 20
    ocp.code_export_directory = str(Path.cwd() / "peer")
    ocp.acados_include_path, ocp.acados_lib_path = str(ROOT / "install/include"), str(ROOT / "install/lib")
    return AcadosOcpSolver(ocp, json_file="peer.json")


def main() -> None:
    load_libraries()
    problem, answers = json.loads(sys.stdin.readline()), os.fdopen(int(sys.argv[1]), "w")
    solver, horizon = build(problem), problem["horizon"]
    for line in sys.stdin:
        step, state = json.loads(line)
        if not step:
            solver.reset()
            for stage in range(horizon + 1):
                solver.set(stage, "x", np.array(state))
            for stage in range(horizon):
                solver.set(stage, "u", np.array(problem["targets"][1:], float))
        state, started = np.array(state), time.process_time()
        solver.set(0, "lbx", state)
        solver.set(0, "ubx", state)
        solved, chosen = solver.solve() == 0, solver.get(0, "u")
        seconds = time.process_time() - started
        print(json.dumps([chosen.tolist(), solved, seconds]), file=answers, flush=True)


if __name__ == "__main__":
    main()
