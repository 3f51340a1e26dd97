"""acados's NMPC behind an extended Kalman filter, as a controller that times itself. acados runs in another process."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.acados.ekf import KalmanFilter
from benchmarks.acados.model import Model
from benchmarks.mismatch.loop import Answer, Outcome, closed_loop
from dctmpc import Optimum, optimum
from dctmpc.process.doses import Doses
from dctmpc.process.program import to_program
from dctmpc.process.sensors import Sensors
from orchestrator.campaign import RunSpec


@dataclass(frozen=True)
class Setup:
    """Its least squares, on the objective's term and the inputs. A product is maximised by aiming far above it.

    The weights are for states and inputs that are divided by their sizes.
    """

    target: float
    weights: tuple[float, float]  # of the distance from that: at each step, and at the end of the horizon
    input_weight: float  # of each input's distance from its `rest`
    damping: float  # Levenberg–Marquardt's, which stands in for the move penalty
    back_off: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # from a state's lower and upper limit
    substeps: int = 1
    wander: float = 1.0  # see `KalmanFilter`


class PeerError(RuntimeError):
    """acados could not be built, or ended."""


class Peer:
    """It serves every run that has the process, the sensors and the horizon of the one that it was built for."""

    def __init__(self, spec: RunSpec, setup: Setup, ask: Callable[[object], Any], folder: Path) -> None:
        process, settings, best = spec.process, spec.reactor.settings, optimum(spec.process)
        self._model, self._setup, self._ask = (
            Model(process, np.abs(best.states).max(axis=0), setup.substeps),
            setup,
            ask,
        )
        ask(_problem(self._model, setup, best) | {"horizon": min(settings.controller.horizon, process.steps)})
        self._filter = KalmanFilter(self._model, Sensors(process, settings.uncertainty()), setup.wander, folder)

    def run(self, spec: RunSpec, solver: str, *, backed_off: bool = True) -> Outcome:
        """One batch with SQP or SQP_RTI. A step's time is the filter's and the solver's, without the pipe between."""
        model, doses, held = self._model, Doses(spec.process), [spec.process.rest_input]
        filtering, solving = list[float](), list[float]()

        def answer(samples: np.ndarray) -> Answer:
            step, last_input, started = len(solving), held[-1] / model.input_sizes, time.process_time()
            estimate = self._filter.estimate(step, samples, last_input)
            filtering.append(time.process_time() - started)
            chosen, solved, seconds = self._ask([step, estimate.tolist()])
            solving.append(seconds)
            held.append(doses.rounded(chosen * model.input_sizes))
            return Answer(held[-1], "unguarded" if solved else "unsolved")

        margins = np.array([self._setup.back_off.get(name, (0, 0)) for name in spec.process.state_names]).T
        limits = spec.process.state_bounds + backed_off * margins * [[1], [-1]]
        self._ask({"solver": solver, "limits": (limits / model.state_sizes).tolist()})
        outcome = closed_loop(spec, answer)
        return replace(outcome, step_seconds=np.add(filtering, solving), filter_seconds=sum(filtering))


@contextlib.contextmanager
def acados_peer(python: Path, spec: RunSpec, setup: Setup) -> Iterator[Peer]:
    """Build both solvers and the filter, once."""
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

        def ask(message: object) -> Any:
            assert child.stdin is not None
            with contextlib.suppress(BrokenPipeError):  # the missing answer tells why
                child.stdin.write(f"{json.dumps(message)}\n".encode())
            if not (line := answers.readline()):
                raise PeerError(f"acados ended. It said:\n{Path(log.name).read_text()[-2000:]}")
            return json.loads(line)

        yield Peer(spec, setup, ask, Path(folder))


def _problem(model: Model, setup: Setup, best: Optimum) -> dict[str, object]:
    """In the model's units. The first guess is the best batch at the nominal parameters, as ours is."""
    process = model.process
    jumping = [i for i, state in enumerate(process.states) if state.name in process.jumps]
    return {
        **{name: to_program(getattr(model, name)) for name in ("step", "jump", "goal")},
        "jumping": [i for i in jumping if np.isfinite(process.state_bounds[1, i])],
        "targets": [setup.target, *process.rest_input / model.input_sizes],
        "weights": [setup.weights[0], *[setup.input_weight] * len(process.inputs)],
        "last_weight": setup.weights[1],
        "damping": float(setup.damping),
        "input_bounds": (process.input_bounds / model.input_sizes).tolist(),
        "stages": model.stages.tolist(),
        "states": (best.states / model.state_sizes).tolist(),
        "inputs": (best.inputs / model.input_sizes).tolist(),
        "theta": model.scale.theta(process.nominal_parameters).tolist(),
    }
