"""The figure of a model's DC surfaces."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dctmpc import Design, dc_surfaces
from orchestrator.report.quantities import axis_title, with_unit
from orchestrator.report.runs import wrapped_title

_PARTS = {"f₁": "Blues", "f₂": "Oranges", "f₁ − f₂": "Greens"}


def draw_surfaces(design: Design) -> Figure:
    """One step is often close to linear, so a second row takes a plane from each surface. That keeps it convex."""
    cut, figure = dc_surfaces(design), Figure((12, 8.4))
    figure.subplots_adjust(left=0.01, right=0.94, bottom=0.04, top=0.88, wspace=0.16, hspace=0.22)
    model = cut.first - cut.second
    basis = np.stack([np.ones_like(model), *cut.grid], axis=-1)
    for column, ((name, colours), whole) in enumerate(zip(_PARTS.items(), (cut.first, cut.second, model), strict=True)):
        plane = basis @ np.linalg.lstsq(basis.reshape(-1, 3), whole.ravel())[0]
        heading = f"{name}, with the equations as dots" if whole is model else f"{name}, convex"
        for row, (title, base) in enumerate([(heading, 0 * plane), (f"{name}, less its best plane", plane)]):
            axes: Any = figure.add_subplot(2, 3, 3 * row + column + 1, projection="3d", computed_zorder=False)
            values = np.round(whole - base, 12)  # rounding noise is not a shape
            palest = values.min() - 0.4 * np.ptp(values)
            axes.plot_surface(*cut.grid, values, cmap=colours, vmin=palest, linewidth=0.15, edgecolor="white")
            if whole is model:
                dots = (item[::5, ::5] for item in (*cut.grid, cut.exact - base))
                axes.scatter(*dots, color="black", s=5, depthshade=False)
            axes.set(xlabel=axis_title(cut.variables[0]), ylabel=axis_title(cut.variables[1]))
            axes.set_zlabel(with_unit(f"{'Δ ' * row}next {cut.state.name}", cut.state.unit), labelpad=12)
            axes.set_title(title, fontsize=11, y=1)
            axes.tick_params(axis="z", pad=5)
            axes.locator_params(nbins=4)
            axes.view_init(24, -58)
    held = ", ".join(f"{item.name} = {value:.3g} {item.unit}".strip() for item, value in cut.held)
    error = f"{np.nanmax(np.abs(model - cut.exact)):.2g} {cut.state.unit}".strip()
    detail = f"At {held}. " * bool(held) + f"The largest error in this slice is {error}."
    subject = f"{design.process.name}: the model of {cut.state.name} as a difference of convex functions"
    figure.suptitle(f"{wrapped_title(subject, 130)}\n{wrapped_title(detail, 130)}", fontsize=11)
    return figure
