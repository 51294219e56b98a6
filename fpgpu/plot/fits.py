"""The data of a fit beside its model, and the estimates of several groups."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpgpu.plot.canvas import Canvas
from fpgpu.storage.fits import FitRecord, parameters_in

_MOST_COLUMNS = 3  # Free
_MOST_LABELS = 12  # Free


def _panels(canvas: Canvas, count: int) -> list[Axes]:
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    canvas.figure((8, 5) if count == 1 else (3.6 * columns + 0.4, 2.7 * rows + 0.6))
    return canvas.panels(count, _MOST_COLUMNS)


def draw_fit(record: FitRecord, **options: Any) -> Figure:
    """Histograms of the data, under the fitted densities."""
    canvas = Canvas(options)
    panels = _panels(canvas, len(record.panels))
    for axes, panel in zip(panels, record.panels, strict=False):
        edges = np.linspace(panel.lo, panel.hi, len(panel.heights) + 1)
        axes.stairs(panel.heights, edges, fill=True, color="0.8", label="data")
        axes.plot(np.linspace(panel.lo, panel.hi, len(panel.density)), panel.density, label="model")
        axes.set_title(panel.title, parse_math=False)
        axes.set_xlabel(panel.label)
        axes.margins(x=0)
    panels[0].legend(frameon=False)
    if canvas.given:
        panels[0].set_ylabel("density")
    else:
        canvas.figure().supylabel("density", fontsize="medium")
    canvas.caption(record.headline, parse_math=False, wrap=True)
    return canvas.finished()


def draw_groups(records: Mapping[str | None, FitRecord]) -> Figure:
    """Each parameter in each group, with its 95% interval."""
    names = parameters_in(records)
    places = range(len(records))
    canvas = Canvas({})
    panels = _panels(canvas, len(names))
    labelled = slice(None, None, math.ceil(len(records) / _MOST_LABELS))
    labels = [str(label) for label in records][labelled]
    turn = 90 if sum(map(len, labels)) > 2 * _MOST_LABELS else 0
    for axes, name in zip(panels, names, strict=True):
        values, errors = np.array(
            [(a.params.get(name, np.nan), a.stderr.get(name, 0)) for a in records.values()]
        ).T
        axes.errorbar(places, values, 1.96 * np.nan_to_num(errors, posinf=0), fmt="o", capsize=3)
        axes.set_xticks(places[labelled], labels, parse_math=False, rotation=turn)
        axes.set_xlim(-0.5, len(records) - 0.5)
        axes.set_ylabel(name, parse_math=False)
    canvas.caption("Estimates by group, with 95% intervals")
    return canvas.finished()
