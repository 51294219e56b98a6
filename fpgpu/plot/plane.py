"""A density in the plane, with its current and its marginals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import Dataset

from fpgpu.plot.selection import caption


def picture(figure: Figure, member: Dataset) -> None:
    """One member at its last time."""
    member = member.isel(t=-1, missing_dims="ignore")
    density, x_edges, y_edges = (member[name].values for name in ("density", "x_edge", "y_edge"))
    grid = figure.add_gridspec(2, 2, width_ratios=(5, 1), height_ratios=(1, 5))
    main = figure.add_subplot(grid[1, 0], xlabel="x", ylabel="y")
    top = figure.add_subplot(grid[0, 0], sharex=main)
    side = figure.add_subplot(grid[1, 1], sharey=main)
    mesh = main.pcolormesh(x_edges, y_edges, density.T, cmap="magma", vmin=0, rasterized=True)
    if "current_x" in member:
        _streamlines(main, member)
    main.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    top.fill_between(member["x"], density @ np.diff(y_edges), color="slateblue")
    side.fill_betweenx(member["y"], np.diff(x_edges) @ density, color="slateblue")
    top.set(title=caption(member), ylim=(0, None))
    side.set(xlim=(0, None))
    top.tick_params(labelbottom=False)
    side.tick_params(labelleft=False)
    figure.colorbar(mesh, ax=side, label="density")


def _streamlines(axes: Axes, member: Dataset) -> None:
    # Loading SciPy takes longer than most solves, and a plot on a line does not need it.
    from scipy.interpolate import RegularGridInterpolator

    x, y = (np.linspace(member[name].values[0], member[name].values[-1], 150) for name in "xy")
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
