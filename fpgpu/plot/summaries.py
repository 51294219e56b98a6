"""Moments, exit odds and rates: against a swept parameter, or else against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import DataArray

from fpgpu.arrays import Array
from fpgpu.plot.selection import View, caption, label, scale_for, some_times
from fpgpu.storage.header import WALL_NAMES

_SHOWN = ("mean", "variance", "probability", "mean_time", "rates")
_PART_NAMES = {"wall": WALL_NAMES, "axis": ("x", "y")}


def draw(figure: Figure, view: View) -> None:
    """One panel for each quantity."""
    result, order = view.along_sweep() if view.over else (view.one_member(), np.arange(0))
    names = [name for name in _SHOWN if name in result]
    if "mass" in result and np.ptp(np.nan_to_num(result["mass"].values, nan=1)) > 1e-6:
        names.append("mass")
    figure.suptitle(caption(result))
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        if view.over:
            values = result[view.over].values[order]
            # Other columns of a table vary from row to row, so its points are not joined.
            style = "." if "member" in result.dims else "-" if len(values) > 20 else "o-"
            for moment in some_times(result, 5):
                when = f"t = {float(moment['t']):.4g}" if "t" in result.dims else ""
                for part, series in _parts(moment[name]):
                    axes.plot(values, series[order], style, label=f"{part} {when}".strip())
            axes.set(xlabel=label(view.over), xscale=scale_for(values))
        elif "t" in result.dims:
            for part, series in _parts(result[name]):
                axes.plot(result["t"], series, "o-", markersize=3, label=part)
            axes.set(xlabel="t")
        else:
            parts, heights = zip(*_parts(result[name]), strict=True)
            axes.bar(parts, heights)
        _finish(axes, name, result[name].values)


def _parts(values: DataArray) -> list[tuple[str, Array]]:
    """A quantity split by wall, axis or mode."""
    dim = next((dim for dim in ("wall", "axis", "mode") if dim in values.dims), None)
    if dim is None:
        return [("", values.values)]
    names = _PART_NAMES.get(dim) or [str(at + 1) for at in range(values.sizes[dim])]
    return [(names[at], values.isel({dim: at}).values) for at in range(values.sizes[dim])]


def _finish(axes: Axes, name: str, values: Array) -> None:
    axes.set_ylabel(label(name))
    if name in ("rates", "mean_time"):
        axes.set_yscale(scale_for(values.ravel()))
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 10:
        axes.legend(frameon=False)
