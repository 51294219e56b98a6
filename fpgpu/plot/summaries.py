"""Moments, exit odds and rates: against a swept parameter, or else against time."""

import json

import numpy as np
from matplotlib.axes import Axes
from xarray import DataArray, Dataset

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.domain import AXES
from fpgpu.plot.canvas import Canvas
from fpgpu.plot.selection import View, caption, label, scale_for, some_times
from fpgpu.storage.header import exits_of

_SHOWN = ("mean", "variance", "probability", "mean_time", "rates")
_FINEST_SCALE = 0.1  # Free: the finest scale of an axis, as a share of the standard deviation
_ROUNDING = 1e-5  # Free: a value below this share of that scale is rounding.
_NOTHING = 1e-12  # Free: a mean below this share of the spread is labelled 0.


def draw(canvas: Canvas, view: View) -> None:
    """One panel for each quantity."""
    result, order = view.along_sweep() if view.over else (view.one_member(), np.arange(0))
    names = [name for name in _SHOWN if name in result.data_vars]
    if "mass" in result.data_vars and np.ptp(np.nan_to_num(result["mass"].values, nan=1)) > 1e-6:
        names.append("mass")
    panels = canvas.panels(len(names))
    canvas.caption(caption(result))
    for axes, name in zip(panels, names, strict=False):
        if view.over:
            values = result[view.over].values[order]
            # Other columns of a table vary from row to row, so its points are not joined.
            style = "." if "member" in result.dims else "-" if len(values) > 20 else "o-"
            for moment in some_times(result, 5):
                when = f"t = {float(moment['t']):.4g}" if "t" in result.dims else ""
                for part, series in _parts(moment[name], result):
                    axes.plot(values, series[order], style, label=f"{part} {when}".strip())
            axes.set(xlabel=label(view.over), xscale=scale_for(values))
        elif "t" in result.dims:
            for part, series in _parts(result[name], result):
                axes.plot(result["t"], series, "o-", markersize=3, label=part)
            axes.set(xlabel="t")
        else:
            parts, heights = zip(*_parts(result[name], result), strict=True)
            if name == "mean":
                spread = np.sqrt(np.abs(result["variance"].values))
                heights = tuple(np.where(np.abs(heights) < _NOTHING * spread, 0, heights))
            axes.bar_label(axes.bar(parts, heights), fmt="%.5g")
        if name == "mean":
            _hide_rounding(axes, result)
        _finish(axes, name, result[name].values)


def outflow(canvas: Canvas, view: View) -> None:
    """The rate at which each wall takes mass: over time, or at rest against a swept parameter."""
    result = view.one_member()
    if "outflow" not in result.data_vars:
        raise ProblemError("This result holds no outflow. Plot that of solve or steady_state.")
    timed = result.sizes.get("t", 0) > 1
    if not (timed or view.over):
        raise ProblemError("An outflow is drawn over several times, or a sweep. Ask for either.")
    along = "t"
    order = np.arange(result.sizes.get("t", 0))
    if not timed:
        (result, order) = view.along_sweep()
        along = str(view.over)
        result = some_times(result, 1)[0]
    parts = [
        (name, rates)
        for name, rates in _parts(result["outflow"], result)
        if np.nan_to_num(rates).any()
    ]
    if not parts:
        raise ProblemError("No wall takes any mass, so there is no outflow. Make one absorb.")
    (axes,) = canvas.panels(1)
    for name, rates in parts:
        axes.plot(result[along].values[order], rates[order], label=f"{name} wall")
    axes.set(xlabel=label(along), ylabel="outflow")
    canvas.title(axes, caption(result))
    axes.margins(x=0)
    axes.legend(frameon=False)


def _parts(values: DataArray, result: Dataset) -> list[tuple[str, Array]]:
    """A quantity split by wall, axis or mode."""
    dim = next((str(dim) for dim in values.dims if dim not in ("t", *result["status"].dims)), None)
    if dim is None:
        return [("", values.values)]
    known = {"wall": [*exits_of(json.loads(result.attrs["problem"]))], "axis": [*AXES]}
    names = known.get(dim) or [str(at + 1) for at in range(values.sizes[dim])]
    return [(names[at], values.isel({dim: at}).values) for at in range(values.sizes[dim])]


def _hide_rounding(axes: Axes, result: Dataset) -> None:
    """A mean that only rounding moves is drawn level, on a scale that the spread sets."""
    variances = result["variance"].values
    least = _FINEST_SCALE * np.sqrt(np.abs(variances[np.isfinite(variances)]).max(initial=0))
    low, high = axes.get_ylim()
    if high - low < least * _ROUNDING:
        axes.set_ylim(low - least, high + least)


def _finish(axes: Axes, name: str, values: Array) -> None:
    axes.set_ylabel(label(name))
    if name in ("rates", "mean_time"):
        axes.set_yscale(scale_for(values.ravel()))
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 10:
        axes.legend(frameon=False)
