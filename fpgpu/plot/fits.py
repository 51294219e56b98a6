"""The data of a fit, beside its model."""

import math

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from fpgpu.storage.fits import Panel

_MOST_COLUMNS = 3


def draw(panels: list[Panel], title: str) -> Figure:
    """A new figure, with the panels in rows."""
    rows = math.ceil(len(panels) / _MOST_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    size = (8, 5) if len(panels) == 1 else (3.6 * columns + 0.4, 2.7 * rows + 0.6)
    figure = plt.figure(figsize=size, layout="constrained")
    for at, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, at + 1)
        axes.stairs(panel.heights, panel.edges, fill=True, color="0.8", label="data")
        axes.plot(panel.x, panel.density, label="model")
        axes.set_title(panel.title, parse_math=False)
        axes.set(xlabel=panel.label, ylabel="density" if at % columns == 0 else "")
        axes.margins(x=0)
    figure.axes[0].legend(frameon=False)
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure
