"""Pictures of results. They work on data sets, so a large file is read only where it is drawn."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from xarray import Dataset

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.plot import line, plane, summaries
from fpgpu.plot.selection import View

KINDS = ("auto", "density", "heatmap", "moments", "outflow")
_MOST_FRAMES = 120  # Free


def draw(
    result: Dataset,
    kind: str = "auto",
    over: str | None = None,
    at: Mapping[str, float] | None = None,
) -> Figure:
    """A new figure. See `Solution.plot`."""
    view = View(result, over, at or {})
    kind = checks.choice("plot kind", kind, KINDS)
    on_line = "y_edge" not in result.coords
    if kind == "auto":
        kind = (
            "moments"
            if "density" not in result.data_vars
            else "heatmap"
            if view.over and on_line
            else "density"
        )
    if kind == "outflow":
        return summaries.outflow(view)
    if kind != "moments" and "density" not in result.data_vars:
        raise ProblemError("This result holds no densities. Plot its moments, or keep densities.")
    if kind == "heatmap" and not (view.over and on_line):
        raise ProblemError("A heat map needs a sweep on a line. Plot the density or the moments.")

    figure = plt.figure(
        figsize=(8, 5) if on_line or kind == "moments" else (7.5, 6.2), layout="constrained"
    )
    if kind == "moments":
        summaries.draw(figure, view)
    elif kind == "heatmap":
        line.heat_maps(figure, view)
    else:
        (line.curves if on_line else plane.picture)(figure, view.one_member())
    return figure


def animate(result: Dataset, path: Path, at: Mapping[str, float] | None = None) -> None:
    """Write one member's density over time as a GIF."""
    member = View(result, None, at or {}).one_member()
    if "density" not in member or member.sizes.get("t", 1) < 2:
        raise ProblemError("An animation needs densities at several times. Ask for more times.")
    member = member.isel(t=slice(None, None, -(-member.sizes["t"] // _MOST_FRAMES)))
    highest = float(member["density"].max())
    figure = plt.figure(layout="constrained")
    writer = PillowWriter(fps=8)
    with writer.saving(figure, path, dpi=90):
        for frame in range(member.sizes["t"]):
            figure.clear()
            if "y_edge" in member.coords:
                plane.picture(figure, member.isel(t=frame))
            else:
                line.curves(figure, member.isel(t=frame))
                figure.axes[0].set_ylim(0, 1.05 * highest)
            writer.grab_frame()
    plt.close(figure)
