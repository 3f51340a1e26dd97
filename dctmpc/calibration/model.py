"""The equations over spans of any length, with their sensitivities.

CasADi differentiates the equations, and the controller's own Radau collocation integrates them and their variations.
CVODES would have to start afresh at each jump of an input, which takes many times as long.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from dctmpc.arrays import Array, finite
from dctmpc.process.checks import MAX_STEPS
from dctmpc.process.definition import Process
from dctmpc.process.flow import through_spans
from dctmpc.process.machine import assemble, evaluate
from dctmpc.process.scale import ParameterScale
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of

_TOLERANCE = 1e-5  # on the defect. The true error is far smaller.


class Model:
    def __init__(self, process: Process, sizes: Array, end: float = 0.0) -> None:
        """`sizes` has a typical magnitude of each state. Schedules go on until the `end`, if the process is shorter."""
        self.process, self.sizes, self.scale = process, sizes, ParameterScale(process)
        steps = min(max(process.steps, math.ceil(end / process.sample_time)), MAX_STEPS)
        self._system = system = system_of(replace(process, steps=steps) if process.schedules else process)
        self.timetable = system.process.timetable
        self.step = step_of(system, sizes)
        signals = ca.vertcat(system.z[: len(sizes)], system.measured)
        self._signals = assemble(system.z, ca.vertcat(signals, ca.vec(ca.jacobian(signals, system.z).T)))
        self._directions = np.eye(system.z.numel())[:, np.r_[system.nx + system.nu : system.z.numel(), : len(sizes)]]

    def signals(self, states: Array, spans: Array, theta: Array, *, slopes: bool) -> tuple[Array, Array]:
        """Each signal at the end of each span, and its `slopes` by θ and by the states. NaN after one that fails.

        A span is a row of its first time, its length, `between` as in a `Flow`, and its inputs. With a row of `states`
        for each, they are apart. With one state, each goes on from the last, and the slopes are by that state.
        """
        rows, count = len(spans), len(self.sizes)
        starts = self._system.clocked(np.broadcast_to(states, (rows, count)), spans[:, 0] / self.process.sample_time)
        points = np.hstack([starts, spans[:, 3:], np.tile(theta, (rows, 1))])
        directions = self._directions[:, : slopes * (len(theta) + count)]
        ends = through_spans(
            self.step.flow,
            points,
            spans[:, 1].copy(),
            spans[:, 2].copy(),
            directions.copy(),
            _TOLERANCE,
            states.ndim == 1,
        )
        values, by_z = np.hsplit(evaluate(self._signals, ends[:, :, 0]), [len(self.process.signal_names)])
        by_z = finite(by_z).reshape(*values.shape, -1)  # as at a root of 0
        return values, np.nan_to_num(by_z @ ends[:, :, 1:])
