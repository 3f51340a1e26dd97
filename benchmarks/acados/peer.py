"""acados's nominal NMPC on a process, as a policy that times itself in another process."""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.peers.closed_loop import Batch, run_batch
from dctmpc import Process
from dctmpc.process.program import to_program


@dataclass(frozen=True)
class Setup:
    """Its least squares, on one state and the inputs. A product is maximised by aiming far above it."""

    goal: str
    targets: tuple[float, ...]  # of that state, and then of each input
    weights: tuple[float, ...]
    damping: float  # Levenberg–Marquardt's, which stands in for the move penalty
    substeps: int = 2
    errors: dict[str, float] | None = None  # the bounds on those of the samples, which only we are told


class PeerError(RuntimeError):
    """acados could not be built, or ended."""


@contextlib.contextmanager
def acados_peer(
    python: Path, process: Process, setup: Setup, solver: str, horizon: int
) -> Iterator[Callable[[dict[str, float]], Batch]]:
    """Build `solver`, SQP or SQP_RTI, once. What is yielded runs a batch on the plant with the given parameters."""
    readable, writable = os.pipe()
    command = [str(python.absolute()), "-I", str(Path(__file__).with_name("solver.py")), str(writable)]
    with (
        tempfile.TemporaryDirectory(prefix="acados-") as folder,
        (Path(folder) / "log").open("w+") as log,
        os.fdopen(readable) as answers,
        subprocess.Popen(
            command, cwd=folder, stdin=subprocess.PIPE, stdout=log, stderr=log, pass_fds=[writable], bufsize=0
        ) as child,
    ):
        os.close(writable)

        def send(message: object) -> None:
            assert child.stdin is not None
            with contextlib.suppress(BrokenPipeError):  # the missing answer tells why
                child.stdin.write(f"{json.dumps(message)}\n".encode())

        def batch(parameters: dict[str, float]) -> Batch:
            seconds: list[float] = []

            def policy(x: np.ndarray) -> tuple[np.ndarray, bool]:
                send([len(seconds), x.tolist()])
                if not (line := answers.readline()):
                    raise PeerError(f"acados ended. It said:\n{Path(log.name).read_text()[-2000:]}")
                chosen, solved, spent = json.loads(line)
                seconds.append(spent)
                return np.clip(chosen, *process.input_bounds), solved

            return replace(run_batch(process, parameters, policy, setup.errors), step_seconds=np.array(seconds))

        send(_problem(process, setup) | {"solver": solver, "horizon": horizon})
        yield batch


def _problem(process: Process, setup: Setup) -> dict[str, object]:
    x, u = ca.SX.sym("x", len(process.states)), ca.SX.sym("u", len(process.inputs))
    rates = ca.Function("rates", [x, u], [process.rates(x, u, process.nominal_parameters)])
    return vars(setup) | {
        "goal": process.state_names.index(setup.goal),
        "rates": to_program(rates),
        "start": process.initial_state.tolist(),
        "state_bounds": process.state_bounds.tolist(),
        "input_bounds": process.input_bounds.tolist(),
        "sample_time": process.sample_time,
    }
