"""The paper's four figures, for one run of any process. They need no display."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dctmpc.arrays import Array
from orchestrator.report.quantities import DRAWN, Quantity, axis_title, quantities, with_unit
from orchestrator.report.runs import STATUSES, Columns, PlottedRun, read_columns, wrapped_title
from orchestrator.report.surfaces import draw_surfaces
from orchestrator.store import Store
from workers.results.batch import WITHIN

_BLUE, _GREEN, _ORANGE, _RED, _GREY = "#0072B2", "#009E73", "#E69F00", "#C4320A", "#667085"
_SHADES = {"fallback": _ORANGE, "adapted": _BLUE, "recovery": _RED, "gap": _GREY}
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


class Drawn(NamedTuple):
    stem: str  # of its file's name
    figure: Figure


class Omitted(NamedTuple):
    stem: str
    reason: str


def draw_figures(store: Store, run: PlottedRun) -> Iterator[Drawn | Omitted]:
    record, plans = run.record, store.plans_file(run.record.run)
    baseline = f"a {run.kind} controller has no model, tube or estimate."
    modelled = record.certificate is not None
    with mpl.rc_context(_STYLE):
        if modelled:
            yield Drawn("dc-surfaces", draw_surfaces(store.design(record.design)))
        else:
            yield Omitted("dc-surfaces", baseline)
        if plans.exists():
            yield Drawn("tube", tube(run, read_columns(plans)))
        else:
            yield Omitted("tube", "this run has stored no plan." if modelled else baseline)
        yield Drawn("closed-loop", closed_loop(run))
        if not run.process.parameters:
            yield Omitted("parameter-bounds", "the process has no uncertain parameter.")
        elif modelled:
            yield Drawn("parameter-bounds", parameter_bounds(run))
        else:
            yield Omitted("parameter-bounds", baseline)


def save_figure(figure: Figure, file: IO[bytes], kind: str) -> None:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(file, format=kind, dpi=130)


def tube(run: PlottedRun, plans: Columns) -> Figure:
    """The first stored plan, on its own scale, since a tube is narrow beside the limits."""
    process, first = run.process, plans["step"][0]
    plan = {name: values[plans["step"] == first] for name, values in plans.items()}
    time = (first + plan["k"]) * process.sample_time
    nothing, shown = np.full(len(time), np.nan), [item for item in quantities(process) if item.kind in ("x", "u")]
    figure, panels = _panels(run, len(shown))
    for axes, item in zip(panels, shown, strict=True):
        if item.bolus:
            _stems(axes, time, plan[item.column])
        elif item.kind == "u":
            axes.stairs(plan[item.column][:-1], time, baseline=None, color=_BLUE, linewidth=1.5)
        else:
            lo, hi = (plan.get(f"{side}.{item.name}", nothing) for side in ("lo", "hi"))
            axes.fill_between(time, lo, hi, color=_BLUE, alpha=0.2, linewidth=0, label="tube")
            axes.vlines(time, lo, hi, color=_BLUE, alpha=0.5, linewidth=0.8)
            axes.plot(time, plan[item.column], color=_BLUE, label="plan")
        _limits(axes, run, item)
    return _finish(figure, run, f"the tube predicted at step {first:.0f}")


def closed_loop(run: PlottedRun) -> Figure:
    process, columns = run.process, run.columns
    time, nothing = columns["time"], np.full(len(columns["time"]), np.nan)
    edges = np.append(time, time[-1] + process.sample_time)
    learns = run.record.learns and any(name.startswith("lo.") for name in columns)
    listed = {sample.signal for sample in (*run.assays, *run.set_aside)}
    measured = [name for name in process.measured if f"y.{name}" in columns or name in listed]
    figure, panels = _panels(run, len(quantities(process)) + len(measured) + learns)
    if learns:
        _widths(panels.pop(), run)
    for name in reversed(measured):
        _samples(axes := panels.pop(), run, name)
        axes.set_ylabel(wrapped_title(name, 28))
    for axes, item in zip(panels, quantities(process), strict=True):
        values = columns.get(item.column, nothing)
        if item.kind == "x":
            _state(axes, run, item.name)
        elif item.bolus:
            _stems(axes, time, values)
        elif item.kind in ("u", "move"):
            axes.step(time, values, where="post", color=_GREEN, label="input")
        else:
            axes.plot(time, values, color=_BLUE)
        if (least := columns.get(f"least.{item.column}")) is not None and f"path.0.{item.column}" not in columns:
            most, middles = columns[f"most.{item.column}"], time - process.sample_time / 2
            axes.vlines(middles, least, most, color=_BLUE, alpha=0.4, linewidth=2, label="between samples")
        if item.target:
            schedule = item.schedule(process.steps * process.sample_time)
            axes.step(*schedule, where="post", color="black", linestyle=":", linewidth=1, label="target")
        _limits(axes, run, item)
    for status, colour in _SHADES.items():
        marked = np.concatenate([[0], columns.get("status", nothing) == STATUSES.index(status), [0]])
        for start, end in edges[np.flatnonzero(np.diff(marked))].reshape(-1, 2):
            for axes in panels:
                axes.axvspan(start, end, color=colour, alpha=0.15, linewidth=0, label=status)
    return _finish(figure, run, f"the closed loop under {run.kind} control")


def parameter_bounds(run: PlottedRun) -> Figure:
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


def _state(axes: Axes, run: PlottedRun, name: str) -> None:
    time = run.columns["time"]
    nothing = np.full(len(time), np.nan)
    x, y, lo, hi = (run.columns.get(f"{prefix}.{name}", nothing) for prefix in ("x", "y", "next_lo", "next_hi"))
    if lo is not nothing:
        following = time + run.process.sample_time
        axes.fill_between(following, lo, hi, color=_BLUE, alpha=0.25, linewidth=0, label="one-step tube")
    if f"known_lo.{name}" in run.columns:
        least, most = (run.columns.get(f"known_{side}.{name}", nothing) for side in ("lo", "hi"))
        axes.fill_between(time, least, most, color=_ORANGE, alpha=0.3, linewidth=0, label="known")
    if name in run.estimated:
        axes.plot(time, x, "--", color=_BLUE, label="estimated state")
    elif run.record.real:
        axes.plot(time, x, ".-", color=_BLUE, markersize=4, label="measured state")
    elif f"path.0.x.{name}" in run.columns:
        path = np.column_stack([*(run.columns[f"path.{n}.x.{name}"] for n in range(len(DRAWN))), x])
        times = time[:, None] + run.process.sample_time * (np.append(WITHIN[DRAWN], 1) - 1)
        axes.plot(times.ravel(), path.ravel(), color=_BLUE, linewidth=1, label="state")
    else:
        axes.plot(time, x, color=_BLUE, label="state")
    if not np.array_equal(x, y, equal_nan=True) or name in {s.signal for s in (*run.assays, *run.set_aside)}:
        _samples(axes, run, name)


def _stems(axes: Axes, time: Array, doses: Array) -> None:
    axes.vlines(time, 0, doses, color=_GREEN, linewidth=1.2)
    axes.plot(time, np.where(doses, doses, np.nan), ".", color=_GREEN, markersize=5, label="dose")


def _samples(axes: Axes, run: PlottedRun, name: str) -> None:
    """Each at the time when it was drawn."""
    if f"y.{name}" in run.columns:
        axes.plot(run.columns["time"], run.columns[f"y.{name}"], ".", color=_GREY, markersize=3, label="measurement")
    for side, marker, label in ((0, "o", "assay"), (-1, "v", "assay: below"), (1, "^", "assay: above")):
        if (assays := run.assays_of(name, side))[0]:
            axes.plot(*assays, marker, color="black", markersize=4 if side else 3, label=label)
    if (doubted := run.set_aside_of(name))[0]:
        axes.plot(*doubted, "x", color=_RED, markersize=6, label="set aside")


def _widths(axes: Axes, run: PlottedRun) -> None:
    """How much of each parameter's declared range is left. The scale is logarithmic, since little may be."""
    axes.set_prop_cycle(color=["#7A5195", _ORANGE, "#56B4E9", "#CC79A7", _GREY, "black"])
    for item in run.process.parameters:
        share = (run.columns[f"hi.{item.name}"] - run.columns[f"lo.{item.name}"]) / np.ptp(item.bounds)
        axes.step(run.columns["time"], np.maximum(100 * share, 1e-6), where="post", label=f"bounds on {item.name}")
    axes.set(yscale="log", ylabel="width (% of declared)")
    axes.set_ylim(min(axes.get_ylim()[0], 8), 130)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="y", which="minor", labelleft=False)


def _panels(run: PlottedRun, count: int) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = Figure((max(3.7 * across, 8.5), 1.1 + 2.4 * down))
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for axes in panels:
        axes.set_xlabel(with_unit("time", run.process.time_unit))
        axes.margins(x=0.01, y=0.06)
    return figure, panels


def _limits(axes: Axes, run: PlottedRun, item: Quantity) -> None:
    """Draw the limits that are near enough to leave the curve at least a third of the panel."""
    axes.autoscale_view()
    low, high = axes.get_ylim()
    for bound in (limit for limit in item.limits if low - (high - low) <= limit <= high + (high - low)):
        if item.final:
            end = run.process.steps * run.process.sample_time
            axes.plot(end, bound, "<", color=_RED, markersize=7, clip_on=False, label="final limit")
        else:
            axes.plot(
                [0, 1], [bound] * 2, "--", color=_RED, linewidth=1, label="limit", transform=axes.get_yaxis_transform()
            )
    axes.set_ylabel(wrapped_title(item.title, 28))


def _finish(figure: Figure, run: PlottedRun, subject: str) -> Figure:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    across = len(entries) if len(entries) <= figure.get_figwidth() / 1.55 else 4
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=across, frameon=False)
    figure.suptitle(
        wrapped_title(f"{run.process.name}, {run.label}: {subject}", int(11 * figure.get_figwidth())), fontsize=11
    )
    return figure
