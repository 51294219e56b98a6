"""Pictures of results. They work on data sets, so a large file is read only where it is drawn."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from xarray import Dataset

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.plot import box, functions, line, plane, summaries
from fpgpu.plot.canvas import Canvas
from fpgpu.plot.selection import View

KINDS = ("auto", "density", "heatmap", "moments", "outflow")
_FEW_MEMBERS = 8  # Free: up to so many are drawn as curves,
_FEW_TIMES = 12  # Free: and one member up to so many times.
_MOST_FRAMES = 120  # Free


def draw(
    result: Dataset,
    kind: str = "auto",
    over: str | None = None,
    at: Mapping[str, float] | None = None,
    **options: Any,
) -> Figure:
    """See `Solution.plot`."""
    canvas = Canvas(options, ("kind", "over", "at"))
    at = dict(at or {})
    result = box.sliced(result, at)
    view = View(result, over, at)
    kind = checks.choice("plot kind", kind, KINDS)
    has_density = "density" in result.data_vars
    is_map = kind in ("auto", "density") and (has_density or "value" in result.data_vars)
    if "z_edge" in result.coords and is_map:
        box.pictures(canvas, view.one_member())
    elif "value" in result.data_vars:
        checks.choice("plot kind for values:", kind, ("auto",))
        functions.values(canvas, view)
    elif "observable" in result.data_vars and kind in ("auto", "density", "heatmap"):
        if view.over and kind == "auto":
            summaries.draw(canvas, view)
        else:
            functions.modes(canvas, view.one_member())
    elif kind == "outflow":
        summaries.outflow(canvas, view)
    elif kind == "moments" or (kind == "auto" and not has_density):
        summaries.draw(canvas, view)
    elif not has_density:
        raise ProblemError("This result holds no densities. Plot its moments, or keep densities.")
    elif "y_edge" not in result.coords:
        _draw_line(canvas, view, kind)
    elif kind == "heatmap":
        raise ProblemError("A heat map needs a sweep on a line. Plot the density or the moments.")
    else:
        plane.picture(canvas, view.one_member())
    return canvas.finished()


def _draw_line(canvas: Canvas, view: View, kind: str) -> None:
    members = len(view.along_sweep()[1]) if view.over else 1
    if members > 1 and kind != "heatmap" and members <= _FEW_MEMBERS:
        line.curves_of_members(canvas, view)
        return
    if members > 1 and kind != "density":
        line.heat_maps(canvas, view)
        return
    member = view.one_member()
    times = member.sizes.get("t", 1)
    if kind == "heatmap" and times == 1:
        raise ProblemError("A heat map needs a sweep or several times. Plot the density.")
    is_map = kind == "heatmap" or (kind == "auto" and times > _FEW_TIMES)
    (line.map_over_time if is_map else line.curves)(canvas, member)


def animate(result: Dataset, path: Path, at: Mapping[str, float] | None = None) -> None:
    """Write one member's density over time as a GIF."""
    at = dict(at or {})
    member = View(box.sliced(result, at), None, at).one_member()
    if "z_edge" in member.coords:
        raise ProblemError("An animation shows two axes. Pick a slice, as with --at z=0.")
    if "density" not in member or member.sizes.get("t", 1) < 2:
        raise ProblemError("An animation needs densities at several times. Ask for more times.")
    member = member.isel(t=slice(None, None, -(-member.sizes["t"] // _MOST_FRAMES)))
    limits = None if "y_edge" in member.coords else line.Limits([member])
    ranges = None if limits else plane.spans(member)
    canvas = Canvas({})
    figure = canvas.figure((6.4, 4.8))
    writer = PillowWriter(fps=8)
    with writer.saving(figure, path, dpi=90):
        for frame in range(member.sizes["t"]):
            figure.clear()
            if limits:
                line.curves(canvas, member.isel(t=frame), limits)
            else:
                plane.picture(canvas, member.isel(t=frame), ranges)
            writer.grab_frame()
    plt.close(figure)
