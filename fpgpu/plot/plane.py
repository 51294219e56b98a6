"""A density in the plane, with its current and its marginals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import Dataset

from fpgpu.plot import ranges
from fpgpu.plot.canvas import Canvas
from fpgpu.plot.selection import caption

Span = tuple[float, float]


def spans(member: Dataset) -> list[Span]:
    """The ranges of x and y that hold the mass."""
    density, x_edges, y_edges = (member[name].values for name in ("density", "x_edge", "y_edge"))
    return [
        ranges.span(x_edges, density @ np.diff(y_edges)),
        ranges.span(y_edges, np.diff(x_edges) @ density),
    ]


def picture(canvas: Canvas, member: Dataset, shown: list[Span] | None = None) -> None:
    """One member at its last time. On the user's own axes it has no marginals."""
    member = member.isel(t=-1, missing_dims="ignore")
    density, x_edges, y_edges = (member[name].values for name in ("density", "x_edge", "y_edge"))
    shown = shown or spans(member)
    figure = canvas.figure((7.5, 6.2))
    if canvas.given:
        main = top = side = canvas.given[0]
    else:
        main, top, side = _with_marginals(figure, member, shown)
    brightest = ranges.peak((x_edges, y_edges), density, shown)
    style: dict[str, Any] = {"cmap": "magma", "vmin": 0, "vmax": brightest, "rasterized": True}
    mesh = main.pcolormesh(x_edges, y_edges, density.T, **style)
    if "current_x" in member:
        _streamlines(main, member, shown)
    across, upward = member.attrs.get("axis_labels", "xy")
    main.set(xlabel=across, ylabel=upward, xlim=shown[0], ylim=shown[1])
    canvas.title(top, caption(member))
    figure.colorbar(mesh, ax=side, label="density")


def _with_marginals(figure: Figure, member: Dataset, shown: list[Span]) -> tuple[Axes, Axes, Axes]:
    density, x_edges, y_edges = (member[name].values for name in ("density", "x_edge", "y_edge"))
    grid = figure.add_gridspec(2, 2, width_ratios=(5, 1), height_ratios=(1, 5))
    main = figure.add_subplot(grid[1, 0])
    top = figure.add_subplot(grid[0, 0], sharex=main)
    side = figure.add_subplot(grid[1, 1], sharey=main)
    along_x = density @ np.diff(y_edges)
    along_y = np.diff(x_edges) @ density
    top.fill_between(member["x"], along_x, color="slateblue")
    side.fill_betweenx(member["y"], along_y, color="slateblue")
    top.set_ylim(0, 1.05 * ranges.heights(x_edges, along_x, shown[0])[0] or None)
    side.set_xlim(0, 1.05 * ranges.heights(y_edges, along_y, shown[1])[0] or None)
    top.tick_params(labelbottom=False)
    side.tick_params(labelleft=False)
    return main, top, side


def _streamlines(axes: Axes, member: Dataset, shown: list[Span]) -> None:
    # Loading SciPy takes longer than most solves, and a plot on a line does not need it.
    from scipy.interpolate import RegularGridInterpolator

    x, y = (
        np.linspace(max(lo, member[name].values[0]), min(hi, member[name].values[-1]), 150)
        for name, (lo, hi) in zip("xy", shown, strict=True)
    )
    points = tuple(np.meshgrid(x, y))
    u, v = (
        RegularGridInterpolator(
            [member[dim].values for dim in part.dims], part.values.astype(float)
        )(points)
        for part in (member["current_x"], member["current_y"])
    )
    speed = np.hypot(u, v)
    # In detailed balance the current is only the solver's tolerance, and has no shape to show.
    if speed.max() > 1e-6 * float(member["density"].max()) * np.ptp(x):
        faint = speed < 0.01 * speed.max()
        width = 0.3 + 1.2 * np.sqrt(speed / speed.max())
        axes.streamplot(
            x,
            y,
            np.ma.masked_where(faint, u),
            v,
            color="white",
            linewidth=width,
            density=1.3,
            arrowsize=0.8,
        )
