"""A study's pictures. They are drawn by Agg without pyplot, so they need no display and change no global state."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dctmpc.io.files import atomic
from orchestrator.scaling.measures import PERCENTILES, PHASES, Measures

_PHASE_COLOURS = ("#999999", "#0072B2", "#56B4E9", "#E69F00", "#333333", "#CC79A7")
_MODE_STYLES = {"strong": ("#0072B2", "o"), "weak": ("#D55E00", "s")}
_CURVES = {"steps_per_second": "Throughput (steps/s)", "speedup": "Speed-up", "efficiency": "Efficiency"}


def draw_plots(folder: Path, name: str, trials: Sequence[Measures], medians: Sequence[Measures]) -> list[Path]:
    figures = {"speedup": _curves(trials, medians), "time": _phases(medians), "steps": _step_times(medians)}
    for stem, figure in figures.items():
        figure.suptitle(f"{name}, on {medians[0]['cores']} cores", parse_math=False)
        with atomic(folder / f"{stem}.png") as file:
            FigureCanvasAgg(figure).print_png(file)
    return [folder / f"{stem}.png" for stem in figures]


def _curves(trials: Sequence[Measures], medians: Sequence[Measures]) -> Figure:
    figure = Figure((12, 4), dpi=120, layout="constrained")
    counts = np.array(sorted({row["workers"] for row in medians}))
    growth = counts / counts[0]
    ideals = medians[0]["steps_per_second"] * growth, growth, np.ones(len(counts))
    for axes, (key, title), ideal in zip(figure.subplots(1, 3), _CURVES.items(), ideals, strict=True):
        axes.plot(counts, ideal, "--", color="grey", label="ideal")
        for mode, rows in _by_mode(medians).items():
            colour, marker = _MODE_STYLES[mode]
            axes.plot(_column(rows, "workers"), _column(rows, key), color=colour, marker=marker, label=mode)
            each = _by_mode(trials)[mode]
            axes.scatter(_column(each, "workers"), _column(each, key), s=12, color=colour, alpha=0.4)
        _mark_workers(axes, medians)
        axes.set(ylabel=title, ylim=(0, 1.05 * axes.get_ylim()[1]))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _phases(medians: Sequence[Measures]) -> Figure:
    figure = Figure((9, 2 + 0.4 * len(medians)), dpi=120, layout="constrained")
    axes, left = figure.subplots(), np.zeros(len(medians))
    labels = [f"{row['mode']}, {row['workers']} worker{'s' * (row['workers'] > 1)}" for row in medians]
    for phase, colour in zip(PHASES, _PHASE_COLOURS, strict=True):
        seconds = _column(medians, f"{phase}_seconds")
        axes.barh(labels, seconds, left=left, color=colour, label=phase.replace("startup", "start-up"))
        left = left + seconds
    axes.invert_yaxis()
    axes.set(xlabel="Seconds (median)", xlim=(0, 1.03 * left.max()))
    figure.legend(loc="outside lower center", ncols=len(PHASES), frameon=False)
    return figure


def _step_times(medians: Sequence[Measures]) -> Figure:
    modes = _by_mode(medians)
    figure = Figure((9, 4), dpi=120, layout="constrained")
    panels = figure.subplots(1, len(modes), sharey=True, squeeze=False)[0]
    for axes, (mode, rows) in zip(panels, modes.items(), strict=True):
        for name in (*(f"p{share}" for share in PERCENTILES), "max"):
            axes.plot(_column(rows, "workers"), 1e3 * _column(rows, f"step_seconds_{name}"), marker="o", label=name)
        _mark_workers(axes, medians)
        axes.set(title=mode, yscale="log")
    panels[0].set_ylabel("Controller's time in a step (ms)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _mark_workers(axes: Axes, medians: Sequence[Measures]) -> None:
    counts, cores = sorted({row["workers"] for row in medians}), medians[0]["cores"]
    if counts[-1] > cores:
        axes.axvspan(max(cores, counts[0]), counts[-1], color="grey", alpha=0.12, label="more workers than cores")
    axes.set(xlabel="Workers", xticks=counts)
    axes.grid(alpha=0.25)


def _by_mode(rows: Sequence[Measures]) -> dict[str, list[Measures]]:
    return {mode: [row for row in rows if row["mode"] == mode] for mode in sorted({row["mode"] for row in rows})}


def _column(rows: Sequence[Measures], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])
