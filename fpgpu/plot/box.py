"""A function on three axes: its marginals on each pair of them, or a slice."""

from itertools import combinations

import numpy as np
from xarray import Dataset

from fpgpu.errors import ProblemError
from fpgpu.model.domain import AXES
from fpgpu.plot import ranges
from fpgpu.plot.canvas import Canvas
from fpgpu.plot.selection import caption


def pictures(canvas: Canvas, member: Dataset) -> None:
    """One member at its last time, in one panel for each pair of axes.

    A density is summed over the third axis. Anything else is cut there: a value in the middle, and
    the slowest mode through its peak.
    """
    member = member.isel(t=-1, mode=0, missing_dims="ignore")
    name = "value" if "value" in member else "density"
    is_summed = name == "density" and "observable" not in member
    values = member[name].values
    edges = [member[f"{axis}_edge"].values for axis in AXES]
    peak = np.unravel_index(np.nan_to_num(np.abs(values)).argmax(), values.shape)
    through = np.array(values.shape) // 2 if name == "value" else peak
    canvas.figure((13, 4))
    for axes, (i, j) in zip(
        canvas.panels(len(AXES)), combinations(range(len(AXES)), 2), strict=False
    ):
        (k,) = set(range(len(AXES))) - {i, j}
        if is_summed:
            heights = np.tensordot(values, np.diff(edges[k]), (k, 0))
            title = f"summed over {AXES[k]}"
            axes.set_xlim(ranges.span(edges[i], heights @ np.diff(edges[j])))
            axes.set_ylim(ranges.span(edges[j], np.diff(edges[i]) @ heights))
        else:
            heights = values.take(through[k], k)
            title = f"{AXES[k]} = {float(member[AXES[k]][through[k]]):.3g}"
        colours = "magma" if is_summed else "viridis"
        mesh = axes.pcolormesh(edges[i], edges[j], heights.T, cmap=colours, rasterized=True)
        axes.set(xlabel=AXES[i], ylabel=AXES[j], title=title)
        canvas.figure().colorbar(mesh, ax=axes, label=name)
    canvas.caption(caption(member))


def sliced(result: Dataset, at: dict[str, float]) -> Dataset:
    """The plane through the cells nearest a place on one axis, which is taken out of `at`.

    Its axes are called x and y, and their labels keep their own names.
    """
    named = [axis for axis in AXES if axis in at and "z_edge" in result.coords]
    if not named:
        return result
    if named[1:]:
        raise ProblemError(f"at names {' and '.join(named)}. A slice takes one axis: give one.")
    (cut,) = named
    kept = [axis for axis in AXES if axis != cut]
    nearest = int(np.abs(result[cut].values - float(at.pop(cut))).argmin())
    currents = [f"current_{axis}" for axis in AXES]
    plane = result.drop_vars([*currents, f"{cut}_edge"], errors="ignore").isel({cut: nearest})
    names = {
        old + end: new + end for old, new in zip(kept, "xy", strict=True) for end in ("", "_edge")
    }
    plane = plane.rename({cut: f"{cut}_slice", **names})
    return plane.assign_attrs(axis_labels=kept)
