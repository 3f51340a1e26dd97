"""The equations over spans of any length, with their sensitivities.

CasADi differentiates the equations, and the controller's own Radau collocation integrates them and their variations.
CVODES would have to start afresh at each jump of an input, which takes many times as long.
"""

import casadi as ca
import numpy as np

from dctmpc.arrays import Array, finite
from dctmpc.jit.kernels import kernel
from dctmpc.process.definition import Process
from dctmpc.process.flow import Flow, empty_trace, integrate, make_flow, new_work
from dctmpc.process.machine import assemble, evaluate
from dctmpc.process.scale import ParameterScale
from dctmpc.process.system import system_of
from dctmpc.proof.natural import natural_bounds

_TOLERANCE = 1e-5  # on the defect. The true error is far smaller.


@kernel
def _integrated(flow: Flow, points: Array, lengths: Array, directions: Array, chained: bool) -> Array:
    (nz, count), nx = directions.shape, len(flow.scale)
    out, trace, carried = np.full((len(points), nz, 1 + count), np.nan), empty_trace(1, nx, count), directions.copy()
    work = new_work(flow, count)
    for n in range(len(points)):
        z = points[n].copy()
        for i in range(nx if chained and n else 0):
            z[i] = out[n - 1, i, 0]
            for c in range(count):
                carried[i, c] = out[n - 1, i, 1 + c]
        span = Flow(flow.code, lengths[n], flow.scale, flow.fences)
        if lengths[n] and not integrate(span, z, carried, _TOLERANCE, 1.0, trace, work):
            break
        for j in range(nz):
            moved = j < nx and lengths[n] != 0
            out[n, j, 0] = trace.values[0, 3, j, 0] if moved else z[j]
            for c in range(count):
                out[n, j, 1 + c] = trace.values[0, 3, j, 1 + c] if moved else carried[j, c]
    return out


class Model:
    def __init__(self, process: Process, sizes: Array) -> None:
        """`sizes` has a typical magnitude of each state."""
        self.process, self.sizes, self.scale = process, sizes, ParameterScale(process)
        self._system = system = system_of(process)
        duration = [process.steps * process.sample_time] * system.timed
        self._flow = make_flow(system, np.r_[sizes, duration], natural_bounds(system))
        signals = ca.vertcat(system.z[: len(sizes)], system.measured)
        self._signals = assemble(system.z, ca.vertcat(signals, ca.vec(ca.jacobian(signals, system.z).T)))
        self._directions = np.eye(system.z.numel())[:, np.r_[system.nx + system.nu : system.z.numel(), : len(sizes)]]

    def signals(self, states: Array, spans: Array, theta: Array, *, slopes: bool) -> tuple[Array, Array]:
        """Each signal at the end of each span, and its `slopes` by θ and by the states. NaN after one that fails.

        A span is a row of its first time, its length and its inputs. With a row of `states` for each, they are apart.
        With one state, each goes on from the last, and the slopes are by that state.
        """
        rows, count, timed = len(spans), len(self.sizes), self._system.timed
        starts, thetas = np.broadcast_to(states, (rows, count)), np.tile(theta, (rows, 1))
        points = np.hstack([starts, spans[:, :1][:, :timed], spans[:, 2:], thetas])
        directions = self._directions[:, : slopes * (len(theta) + count)]
        ends = _integrated(self._flow, points, spans[:, 1].copy(), directions.copy(), states.ndim == 1)
        values, by_z = np.hsplit(evaluate(self._signals, ends[:, :, 0]), [len(self.process.signal_names)])
        by_z = finite(by_z).reshape(*values.shape, -1)  # as at a root of 0
        return values, np.nan_to_num(by_z @ ends[:, :, 1:])
