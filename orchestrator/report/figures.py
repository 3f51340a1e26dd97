"""The paper's four figures, for one run of any process. They need no display."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import IO, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dctmpc import Input, State
from orchestrator.report.runs import STATUSES, Columns, Run, axis_title, fitted, read_columns, with_unit
from orchestrator.report.surfaces import draw_surfaces
from orchestrator.store import Store

_BLUE, _GREEN, _ORANGE, _RED, _GREY = "#0072B2", "#009E73", "#E69F00", "#C4320A", "#667085"
_SHADES = {"fallback": _ORANGE, "recovery": _RED, "gap": _GREY}
_STYLE: Any = {
    "text.parse_math": False,  # names are text, even with a $ in them
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#EAECF0",
    "axes.axisbelow": True,
    "font.size": 10,
    "pdf.fonttype": 42,
}


def draw_figures(store: Store, run: Run) -> Iterator[tuple[str, Figure | str]]:
    """Each file's stem with its figure, or with the reason why this run has none."""
    record, plans = run.record, store.plans_file(run.record.run)
    baseline = f"a {run.kind} controller has no model, tube or estimate."
    modelled = record.model_hash is not None
    with mpl.rc_context(_STYLE):
        yield "dc-surfaces", draw_surfaces(store.design(record.design)) if modelled else baseline
        planless = "this run has stored no plan." if modelled else baseline
        yield "tube", tube(run, read_columns(plans)) if plans.exists() else planless
        yield "closed-loop", closed_loop(run)
        if not run.process.parameters:
            yield "parameter-bounds", "the process has no uncertain parameter."
        else:
            yield "parameter-bounds", parameter_bounds(run) if modelled else baseline


def save_figure(figure: Figure, file: IO[bytes], kind: str) -> None:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(file, format=kind, dpi=130)


def tube(run: Run, plans: Columns) -> Figure:
    """The first stored plan, on its own scale, since a tube is narrow beside the limits."""
    process, first = run.process, plans["step"][0]
    plan = {name: values[plans["step"] == first] for name, values in plans.items()}
    time = (first + plan["k"]) * process.sample_time
    figure, panels = _panels(run, len(process.states) + len(process.inputs))
    for axes, state in zip(panels, process.states, strict=False):
        lo, hi = plan[f"lo.{state.name}"], plan[f"hi.{state.name}"]
        axes.fill_between(time, lo, hi, color=_BLUE, alpha=0.2, linewidth=0, label="tube")
        axes.vlines(time, lo, hi, color=_BLUE, alpha=0.5, linewidth=0.8)
        axes.plot(time, plan[f"x.{state.name}"], color=_BLUE, label="plan")
        _limits(axes, state)
    for axes, item in zip(panels[len(process.states) :], process.inputs, strict=True):
        axes.stairs(plan[f"u.{item.name}"][:-1], time, baseline=None, color=_BLUE, linewidth=1.5)
        _limits(axes, item)
    return _finish(figure, run, f"the tube predicted at step {first:.0f}")


def closed_loop(run: Run) -> Figure:
    process, columns = run.process, run.columns
    time, nothing = columns["time"], np.full(len(columns["time"]), np.nan)
    edges = np.append(time, time[-1] + process.sample_time)
    learns = run.kind == "adaptive" and any(name.startswith("lo.") for name in columns)
    figure, panels = _panels(run, len(process.states) + len(process.inputs) + learns)
    if learns:
        _widths(panels.pop(), run)
    for axes, state in zip(panels, process.states, strict=False):
        x, y = (columns.get(f"{prefix}.{state.name}", nothing) for prefix in "xy")
        if f"next_lo.{state.name}" in columns:
            promise = columns[f"next_lo.{state.name}"], columns[f"next_hi.{state.name}"]
            axes.fill_between(edges[1:], *promise, color=_BLUE, alpha=0.25, linewidth=0, label="one-step tube")
        if run.record.real:
            axes.plot(time, x, ".-", color=_BLUE, markersize=4, label="measured state")
        else:
            axes.plot(time, x, color=_BLUE, label="state")
            if not np.array_equal(x, y):
                axes.plot(time, y, ".", color=_GREY, markersize=3, label="measurement")
        if goal := process.objective.track.get(state.name):
            axes.axhline(goal.target, color="black", linestyle=":", linewidth=1, label="target")
        _limits(axes, state)
    for axes, item in zip(panels[len(process.states) :], process.inputs, strict=True):
        axes.step(time, columns.get(f"u.{item.name}", nothing), where="post", color=_GREEN, label="input")
        _limits(axes, item)
    for status, colour in _SHADES.items():
        marked = np.concatenate([[0], columns.get("status", nothing) == STATUSES.index(status), [0]])
        for start, end in edges[np.flatnonzero(np.diff(marked))].reshape(-1, 2):
            for axes in panels:
                axes.axvspan(start, end, color=colour, alpha=0.15, linewidth=0, label=status)
    return _finish(figure, run, f"the closed loop under {run.kind} control")


def parameter_bounds(run: Run) -> Figure:
    time = run.columns["time"]
    figure, panels = _panels(run, len(run.process.parameters))
    for axes, item in zip(panels, run.process.parameters, strict=True):
        if f"lo.{item.name}" in run.columns:
            lo, hi, estimate = (run.columns[f"{prefix}.{item.name}"] for prefix in ("lo", "hi", "estimate"))
            axes.fill_between(time, lo, hi, step="post", color=_BLUE, alpha=0.25, linewidth=0, label="bounds")
            axes.step(time, estimate, where="post", color=_BLUE, label="estimate")
        if (truth := run.record.given.get(f"true.{item.name}")) is not None:
            axes.axhline(truth, color="black", linestyle=":", linewidth=1.2, label="true value")
        for bound in item.bounds:
            axes.axhline(bound, color=_GREY, linestyle="--", linewidth=1, label="declared bounds")
        axes.set_ylabel(axis_title(item))
    return _finish(figure, run, "the parameter bounds")


def _widths(axes: Axes, run: Run) -> None:
    """How much of each parameter's declared range is left. The scale is logarithmic, since little may be."""
    axes.set_prop_cycle(color=["#7A5195", _ORANGE, "#56B4E9", "#CC79A7", _GREY, "black"])
    for item in run.process.parameters:
        share = (run.columns[f"hi.{item.name}"] - run.columns[f"lo.{item.name}"]) / np.ptp(item.bounds)
        axes.step(run.columns["time"], np.maximum(100 * share, 1e-6), where="post", label=f"bounds on {item.name}")
    axes.set(yscale="log", ylabel="width (% of declared)")
    axes.set_ylim(min(axes.get_ylim()[0], 8), 130)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="y", which="minor", labelleft=False)


def _panels(run: Run, count: int) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = Figure((max(3.7 * across, 8.5), 1.1 + 2.4 * down))
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for axes in panels:
        axes.set_xlabel(with_unit("time", run.process.time_unit))
        axes.margins(x=0.01, y=0.06)
    return figure, panels


def _limits(axes: Axes, item: State | Input) -> None:
    """Draw the limits that are near enough to leave the curve at least a third of the panel."""
    axes.autoscale_view()
    low, high = axes.get_ylim()
    for bound in item.bounds:
        if low - (high - low) <= bound <= high + (high - low):
            axes.plot(
                [0, 1], [bound] * 2, "--", color=_RED, linewidth=1, label="limit", transform=axes.get_yaxis_transform()
            )
    axes.set_ylabel(axis_title(item))


def _finish(figure: Figure, run: Run, subject: str) -> Figure:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    across = len(entries) if len(entries) <= figure.get_figwidth() / 1.55 else 4
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=across, frameon=False)
    figure.suptitle(fitted(f"{run.process.name}, {run.label}: {subject}", int(11 * figure.get_figwidth())), fontsize=11)
    return figure
