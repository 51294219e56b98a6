"""Densities on a line."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from xarray import Dataset

from fpgpu.plot.selection import View, caption, label, scale_for, some_times

_MOST_TICKS = 12  # Free


def curves(figure: Figure, member: Dataset) -> None:
    """One member's density at several times."""
    axes = figure.subplots()
    moments = some_times(member, 10)
    for moment, shade in zip(moments, np.linspace(0, 0.9, len(moments)), strict=True):
        name = f"t = {float(moment['t']):.4g}" if "t" in member.dims else None
        axes.plot(moment["x"], moment["density"], color=colormaps["viridis"](shade), label=name)
    axes.set(xlabel="x", ylabel="density", title=caption(member))
    axes.margins(x=0)
    if "t" in member.dims:
        axes.legend(frameon=False)


def heat_maps(figure: Figure, view: View) -> None:
    """The density against a swept parameter, in one panel for each of up to six times."""
    members, order = view.along_sweep()
    moments = some_times(members, 6)
    values = members[view.over].values[order]
    by_row = len(view.columns) > 1 or len(np.unique(values)) < len(values)
    values = np.arange(len(values)) if by_row else values
    rows = 1 + (len(moments) > 3)
    panels = figure.subplots(
        rows, -(-len(moments) // rows), sharex=True, sharey=True, squeeze=False
    )
    densities = [moment["density"].values[order] for moment in moments]
    # A few narrow peaks must not leave all the rest dark.
    brightest = np.percentile(np.nan_to_num(densities), 99.7) or None
    for axes, moment, density in zip(panels.flat, moments, densities, strict=False):
        mesh = axes.pcolormesh(
            moment["x"], values, density, cmap="magma", vmin=0, vmax=brightest, rasterized=True
        )
        axes.set(
            xlabel="x", ylabel=label(view.over), title=caption(moment), yscale=scale_for(values)
        )
        axes.set_ylim(values[0] - by_row / 2, values[-1] + by_row / 2)
        if by_row:
            names = view.columns or [view.over]
            ticks = values[:: -(-len(values) // _MOST_TICKS)]
            settings = np.stack([members[name].values[order] for name in names], axis=1)
            axes.set(ylabel=", ".join(map(label, names)), yscale="linear")
            axes.set_yticks(ticks, [", ".join(f"{v:.3g}" for v in settings[at]) for at in ticks])
        axes.label_outer()
    for axes in panels.flat[len(moments) :]:
        axes.set_visible(False)
    figure.colorbar(mesh, ax=panels, label="density", extend="max")
