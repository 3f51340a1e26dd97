"""One logged batch under the model: the value that it gives each sample, and how that moves with θ and the start."""

import io
from contextlib import redirect_stderr, redirect_stdout
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dctmpc.arrays import Array
from dctmpc.calibration.batches import Batch, Series
from dctmpc.process.definition import Process
from dctmpc.process.expressions import scope_of
from dctmpc.process.scale import ParameterScale

MOST_SAMPLES = 500  # of one signal in one batch. An even spread of them stands for more.
MOST_CHANGES = 500  # of the inputs in one batch. More are averaged over as many equal spans.
_CURVE = 200  # points
_CLOSE = 1e-9  # of a batch: times that are closer are one


class Samples(NamedTuple):
    """Those of all signals, by signal and then by time. The other fields are as in `Series`."""

    signal: Array
    time: Array
    low: Array
    high: Array
    line: Array
    source: Array

    @property
    def shown(self) -> Array:
        """The value, or the limit that was written."""
        return np.asarray(np.where(np.isfinite(self.high), self.high, self.low))

    def misses(self, values: Array) -> Array:
        """How far each of these values is above its sample."""
        return np.asarray(values - np.clip(values, self.low, self.high))

    def part(self, chosen: Array) -> "Samples":
        return Samples(*(field[chosen] for field in self))


class Model:
    """The equations in θ. `sizes` has a typical magnitude of each state, for the integrator's tolerance."""

    def __init__(self, process: Process, sizes: Array) -> None:
        self.process, self.sizes, self.scale = process, sizes, ParameterScale(process)
        counts = {"x": len(process.states), "u": len(process.inputs), "theta": len(process.parameters), "t": 1}
        x, u, theta, t = symbols = [ca.SX.sym(name, count) for name, count in counts.items()]
        scope, p = scope_of(process), self.scale.expression(theta)
        signals = scope.function("signals", [scope.expression(name) for name in process.signal_names])
        self.signals = ca.Function("signals", symbols, [signals(x, u, p, t)])
        since, length = ca.SX.sym("since"), ca.SX.sym("length")
        rates = length * process.rates_at(x * sizes, u, p, since + length * t) / sizes
        self._ode = {"x": x, "p": ca.vertcat(theta, u, since, length), "t": t, "ode": rates}
        self._solvers: dict[tuple[float, ...], ca.Function] = {}

    def reached(self, states: ca.MX, theta: ca.MX, span: Any, shares: tuple[float, ...] = (1.0,)) -> ca.MX:
        """A column of states for each share of a `span`, which holds its inputs, its first time and its length.

        CVODES starts afresh for each span, since it often fails to cross a jump of an input.
        """
        if shares not in self._solvers:
            quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
            options = {"reltol": 1e-7, "abstol": 1e-9, "max_num_steps": 20_000, **quiet}
            self._solvers[shares] = ca.integrator("cvodes", "cvodes", self._ode, 0, shares, options)
        return ca.diag(self.sizes) @ self._solvers[shares](x0=states / self.sizes, p=ca.vertcat(theta, span))["xf"]


class Course:
    """Its unknowns are θ, and then the start of each state that is `uncertain`, scaled to [−1, 1] as well."""

    def __init__(self, model: Model, batch: Batch) -> None:
        self.model, self.batch, names = model, batch, model.process.signal_names
        parts = [(np.full(len(series.time), names.index(name)), *series) for name, series in batch.samples.items()]
        spread = [[field[_spread(len(part[0]))] for field in part] for part in parts]
        self.samples = Samples(*map(np.concatenate, zip(*spread, strict=True)))
        self.thinned = sum(len(part[0]) for part in parts) - len(self.samples.time)
        self.end = float(self.samples.time.max()) or model.process.sample_time
        self.uncertain = np.flatnonzero(np.ptp(batch.start, axis=0))
        inputs = [batch.inputs[name] for name in model.process.input_names]
        changes = np.unique(np.concatenate([series.time[1:][np.diff(series.low) != 0] for series in inputs]))
        changes = changes[(changes > 0) & (changes < self.end)]
        self.averaged = len(changes) > MOST_CHANGES
        self._edges = _distinct(np.linspace(0, self.end, MOST_CHANGES) if self.averaged else changes, self.end)
        self._held = self.mean_inputs(self._edges)

    def start(self, offsets: Any) -> Any:
        """For numbers or symbols."""
        radii = np.diag(np.ptp(self.batch.start, axis=0) / 2)[:, self.uncertain]
        return self.batch.start.mean(axis=0) + radii @ offsets if len(self.uncertain) else self.batch.start[0]

    def mean_inputs(self, edges: Array) -> Array:
        """One row for each span between these times."""
        return np.column_stack([_means(self.batch.inputs[name], edges) for name in self.model.process.input_names])

    def values(self, unknowns: Array) -> Array:
        """For each sample. All are NaN if the equations cannot be integrated."""
        return evaluated(self._values, unknowns)[0].ravel()

    def slopes(self, unknowns: Array) -> Array:
        """By sample and unknown. One that is not a number, as at a root of 0, counts as 0."""
        return np.nan_to_num(evaluated(self._slopes, unknowns)[0], posinf=0, neginf=0)

    def curves(self, unknowns: Array) -> tuple[Array, Array]:
        """Times to plot at, and a row of values there for each signal."""
        symbols, times = self._unknowns(), np.linspace(0, self.end, _CURVE)
        return times, evaluated(ca.Function("curves", [symbols], [self._signals_at(times, symbols)]), unknowns)[0]

    @cached_property
    def _values(self) -> ca.Function:
        symbols, (times, places) = self._unknowns(), np.unique(self.samples.time, return_inverse=True)
        signals = self._signals_at(times, symbols)
        return ca.Function("values", [symbols], [ca.vec(signals)[places * signals.size1() + self.samples.signal]])

    @cached_property
    def _slopes(self) -> ca.Function:
        symbols = self._unknowns()
        slopes = ca.jtimes(self._values(symbols), symbols, ca.DM.eye(symbols.numel()))
        return ca.Function("slopes", [symbols], [slopes])

    def _unknowns(self) -> ca.MX:
        return ca.MX.sym("unknowns", len(self.model.process.parameters) + len(self.uncertain))

    def _signals_at(self, times: Array, unknowns: ca.MX) -> ca.MX:
        """The times are in order. A definition sees the inputs that were held up to its time."""
        model, count, edges = self.model, len(self.model.process.parameters), self._edges
        spans = np.searchsorted(edges, times - _CLOSE * self.end).clip(1, len(edges) - 1) - 1
        shares = ((times - edges[spans]) / np.diff(edges)[spans]).round(9).clip(0, 1)
        states, columns = ca.MX(self.start(unknowns[count:])), []
        for n, held in enumerate(self._held):
            grid = np.union1d(wanted := shares[spans == n], [0, 1])
            span = np.r_[held, edges[n], edges[n + 1] - edges[n]]
            path = ca.horzcat(states, model.reached(states, unknowns[:count], span, tuple(grid[1:].tolist())))
            states = path[:, -1]
            columns += [path[:, np.searchsorted(grid, wanted).tolist()]] if len(wanted) else []
        return model.signals.map(len(times))(ca.horzcat(*columns), self._held[spans].T, unknowns[:count], times[None])


def evaluated(function: ca.Function, *arguments: Array) -> list[Array]:
    """Its results, which are NaN if an integrator gives up."""
    try:
        with redirect_stdout(said := io.StringIO()), redirect_stderr(said):  # CasADi prints its arguments as it fails
            return [result.full() for result in function.call([ca.DM(argument) for argument in arguments])]
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return [np.full(function.size_out(n), np.nan) for n in range(function.n_out())]


def _spread(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, MOST_SAMPLES)).round().astype(int)


def _distinct(times: Array, end: float) -> Array:
    """In order, from 0 to `end`."""
    times = np.unique(np.concatenate([[0, end], times]))
    return np.asarray(times[np.diff(times, prepend=-np.inf) > _CLOSE * end])


def _means(series: Series, edges: Array) -> Array:
    times = np.concatenate([[min(series.time[0], edges[0])], series.time[1:], [max(series.time[-1], edges[-1])]])
    totals = np.concatenate([[0], np.cumsum(series.low * np.diff(times))])
    return np.asarray(np.diff(np.interp(edges, times, totals)) / np.diff(edges))
