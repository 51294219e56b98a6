"""Densities on a line."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from xarray import Dataset

from fpgpu.arrays import Array
from fpgpu.plot import ranges
from fpgpu.plot.canvas import Canvas
from fpgpu.plot.selection import View, caption, label, scale_for, some_times

MOST_CURVES = 10  # Free
_MOST_PANELS = 6  # Free
_MOST_TICKS = 12  # Free
_MOST_ROWS = 1000  # Free: more times than a picture has pixels
_BRIGHTEST = 95  # Free: this percentile of the densities' heights is the top of a colour scale.


class Limits:
    """The range of x and the height that suit some results on the same cells."""

    def __init__(self, results: list[Dataset]) -> None:
        edges = results[0]["x_edge"].values
        parts = [each["density"] for each in results]
        rows = np.vstack([each.values.reshape(-1, len(edges) - 1) for each in parts])
        times = [np.resize(each.coords.get("t", 1), each.size // rows.shape[1]) for each in parts]
        self.is_start = np.concatenate(times) == 0
        self.x = ranges.span(edges, rows)
        self.heights = ranges.heights(edges, rows, self.x)
        self.top = ranges.top(self.heights, self.is_start)
        self.bottom = min(float(np.fmin.reduce(rows, None)), 0)

    def set(self, axes: Axes) -> None:
        """Make axes show curves within them."""
        axes.set_xlim(self.x)
        if self.top:
            margin = 0.05 * (self.top - self.bottom)
            axes.set_ylim(self.bottom - margin * (self.bottom < 0), self.top + margin)

    @property
    def brightest(self) -> float | None:
        """A few narrow peaks must not leave all the rest dark."""
        later = self.heights[~self.is_start]
        return float(np.percentile(later if later.size else self.heights, _BRIGHTEST)) or None


def _draw_curves(axes: Axes, results: list[Dataset], names: list[str | None]) -> None:
    shades = np.linspace(0, 0.9, len(results))
    for result, name, shade in zip(results, names, shades, strict=True):
        # One curve on the user's own axes takes their next colour.
        colour = colormaps["viridis"](shade) if len(results) > 1 else None
        axes.plot(result["x"], result["density"], color=colour, label=name)
    axes.set(xlabel="x", ylabel="density")


def curves(canvas: Canvas, member: Dataset, limits: Limits | None = None) -> None:
    """One member's density at several times."""
    (axes,) = canvas.panels(1)
    before = [axes.get_xlim(), axes.get_ylim()] if axes.has_data() else None
    moments = some_times(member, MOST_CURVES)
    is_timed = "t" in member.dims
    _draw_curves(axes, moments, [f"t = {float(m['t']):.4g}" if is_timed else None for m in moments])
    (limits or Limits(moments)).set(axes)
    if before:  # What was there must stay in view.
        x, y = np.hstack([before, [axes.get_xlim(), axes.get_ylim()]])
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    canvas.title(axes, caption(member))
    if is_timed:
        axes.legend(frameon=False)


def curves_of_members(canvas: Canvas, view: View) -> None:
    """A few members' densities, in one panel for each of some times."""
    members, order = view.along_sweep()
    moments = some_times(members, canvas.room(_MOST_PANELS))
    (dim,) = members[view.over].dims
    names = view.columns or [view.over]
    labels: list[str | None] = [
        ", ".join(f"{label(name)} = {members[name].values[at]:.4g}" for name in names)
        for at in order
    ]
    limits = Limits(moments)
    panels = canvas.panels(len(moments), 3, shared=True)
    for axes, moment in zip(panels, moments, strict=True):
        _draw_curves(axes, [moment.isel({dim: at}) for at in order], labels)
        limits.set(axes)
    _name_panels(canvas, panels, moments)
    panels[-1].legend(frameon=False)


def _name_panels(canvas: Canvas, panels: list[Axes], moments: list[Dataset]) -> None:
    if len(panels) == 1:
        canvas.title(panels[0], caption(moments[0]))
        return
    for axes, moment in zip(panels, moments, strict=True):
        axes.set_title(caption(moment))
        if not canvas.given:
            axes.label_outer()
    canvas.caption(panels[0].get_title() if canvas.given else "")


def _draw_map(axes: Axes, result: Dataset, rows: Array, density: Array, limits: Limits) -> QuadMesh:
    middles = (rows[1:] + rows[:-1]) / 2
    margin = 0.5 * (rows.dtype.kind == "i")  # Rows that are only counted all get a whole band.
    bounds = np.concatenate([rows[:1] - margin, middles, rows[-1:] + margin])
    style = {"cmap": "magma", "vmin": limits.bottom, "vmax": limits.brightest, "rasterized": True}
    mesh = axes.pcolormesh(result["x_edge"], bounds, density, **style)  # type: ignore[arg-type]
    axes.set(xlabel="x", xlim=limits.x)
    return mesh


def map_over_time(canvas: Canvas, member: Dataset) -> None:
    """One member's density over x and t."""
    (axes,) = canvas.panels(1)
    picks = np.unique(np.linspace(0, member.sizes["t"] - 1, _MOST_ROWS).round().astype(int))
    member = member.isel(t=picks)
    times = member["t"].values
    mesh = _draw_map(axes, member, times, member["density"].values, Limits([member]))
    axes.set(ylabel="t", yscale=scale_for(times))
    canvas.title(axes, caption(member))
    canvas.figure().colorbar(mesh, ax=axes, label="density", extend="max")


def heat_maps(canvas: Canvas, view: View) -> None:
    """The density against a swept parameter, in one panel for each of some times."""
    members, order = view.along_sweep()
    moments = some_times(members, canvas.room(_MOST_PANELS))
    values = members[view.over].values[order]
    by_row = len(view.columns) > 1 or len(np.unique(values)) < len(values)
    rows = np.arange(len(values)) if by_row else values
    panels = canvas.panels(len(moments), 3, shared=True)
    limits = Limits(moments)
    for axes, moment in zip(panels, moments, strict=True):
        mesh = _draw_map(axes, moment, rows, moment["density"].values[order], limits)
        axes.set(ylabel=label(view.over), yscale="linear" if by_row else scale_for(values))
        if by_row:
            names = view.columns or [view.over]
            ticks = rows[:: -(-len(rows) // _MOST_TICKS)]
            settings = np.stack([members[name].values[order] for name in names], axis=1)
            axes.set(ylabel=", ".join(map(label, names)))
            axes.set_yticks(ticks, [", ".join(f"{v:.3g}" for v in settings[at]) for at in ticks])
    _name_panels(canvas, panels, moments)
    canvas.figure().colorbar(mesh, ax=panels, label="density", extend="max")
