"""Functions that are no densities: values with their derivatives, and eigenfunctions."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from xarray import Dataset

from fpgpu.arrays import Array
from fpgpu.plot import ranges
from fpgpu.plot.canvas import Canvas
from fpgpu.plot.selection import View, caption, label, some_times

_MOST_CURVES = 8  # Free
_MOST_MODES = 6  # Free


def values(canvas: Canvas, view: View) -> None:
    """One curve for each of some members at the last horizon, or for each of one's horizons."""
    member = view.one_member()
    if "y_edge" in member.coords:
        member = member.isel(t=-1, missing_dims="ignore")
        (axes,) = canvas.panels(1)
        _draw_map(canvas, axes, member, member["value"].values, "value", {"cmap": "viridis"})
        canvas.title(axes, caption(member))
        return
    if view.over:
        member, order = view.along_sweep()
        member = member.isel(t=-1, missing_dims="ignore")
        picks = np.unique(np.linspace(0, len(order) - 1, _MOST_CURVES).round().astype(int))
        curves = [member.isel({member[view.over].dims[0]: at}) for at in order[picks]]
    else:
        curves = some_times(member, _MOST_CURVES)
    along = view.over or ("t" if "t" in member.dims else None)
    canvas.figure((10, 3.6))
    panels = canvas.panels(3)
    for axes, name in zip(panels, ("value", "slope", "curvature"), strict=False):
        for curve, shade in zip(curves, np.linspace(0, 0.9, len(curves)), strict=True):
            text = f"{label(along)} = {float(curve[along]):.4g}" if along else None
            colour = colormaps["viridis"](shade) if len(curves) > 1 else None
            axes.plot(curve["x"], curve[name], color=colour, label=text)
        axes.set(xlabel="start", ylabel=name)
    if along:
        panels[0].legend(frameon=False)
    canvas.caption(caption(member))


def modes(canvas: Canvas, member: Dataset) -> None:
    """The real parts of one member's slowest eigenfunctions, where their densities lie."""
    member = member.isel(mode=slice(_MOST_MODES))
    pairs = zip(member["rates"].values, member["frequencies"].values, strict=True)
    names = [f"rate {a:.4g}" + f", frequency {b:.4g}" * bool(b) for a, b in pairs]
    densities = member["density"].values
    if "y_edge" in member.coords:
        edges = [member[name].values for name in ("x_edge", "y_edge")]
        sizes = np.abs(densities).sum(axis=0)
        lines = sizes @ np.diff(edges[1]), np.diff(edges[0]) @ sizes
        xlim, ylim = map(ranges.span, edges, lines)
        for axes, density, name in zip(
            canvas.panels(len(names), 3), densities, names, strict=False
        ):
            top = np.abs(density).max()
            style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
            _draw_map(canvas, axes, member, density, "density", style)
            axes.set(title=name, xlim=xlim, ylim=ylim)
        return
    x = member["x"].values
    lo, hi = ranges.span(member["x_edge"].values, np.abs(densities))
    shown = (x >= lo) & (x <= hi)
    canvas.figure((10, 4))
    panels = canvas.panels(2)
    for axes, field in zip(panels, ("density", "observable"), strict=False):
        for function, name in zip(member[field].values[:, shown], names, strict=True):
            axes.plot(x[shown], function / np.abs(function).max(), label=name)
        axes.set(xlabel="x", ylabel=f"{field}, over its largest size")
    panels[0].legend(frameon=False)
    canvas.caption(caption(member))


def _draw_map(
    canvas: Canvas, axes: Axes, member: Dataset, heights: Array, name: str, style: dict[str, Any]
) -> None:
    mesh = axes.pcolormesh(member["x_edge"], member["y_edge"], heights.T, rasterized=True, **style)
    across, upward = member.attrs.get("axis_labels", "xy")
    axes.set(xlabel=across, ylabel=upward)
    canvas.figure().colorbar(mesh, ax=axes, label=name)
