"""Where a picture goes: on a new figure, or on axes that the user gave."""

import math
from functools import partial
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpgpu import checks
from fpgpu.errors import ProblemError

OPTIONS = ("ax", "title", "figsize")


class Canvas:
    """`given` holds the user's axes, if there are any."""

    def __init__(self, options: dict[str, Any], others: tuple[str, ...] = ()) -> None:
        for name in options.keys() - set(OPTIONS):
            raise checks.unknown("option of plot:", name, (*others, *OPTIONS))
        ax = options.get("ax")
        self.given: list[Axes] = [] if ax is None else list(np.ravel(ax))
        if not all(isinstance(each, Axes) for each in self.given):
            raise ProblemError(
                f"ax is {checks.brief(ax)}. Give axes, as plt.subplots() makes them."
            )
        self._title = options.get("title")
        self._size = options.get("figsize")
        self._figure: Any = self.given[0].figure.figure if self.given else None

    def figure(self, size: tuple[float, float] = (8, 5)) -> Figure:
        """The figure. A new one has this size, unless the user gave another."""
        self._figure = self._figure or plt.figure(figsize=self._size or size, layout="constrained")
        figure: Figure = self._figure
        return figure

    def room(self, most: int) -> int:
        """How many panels there may be."""
        return min(len(self.given) or most, most)

    def panels(self, count: int, columns: int | None = None, shared: bool = False) -> list[Axes]:
        """So many axes at the most."""
        if self.given:
            return self.given[:count]
        rows = math.ceil(count / (columns or count))
        shape = (rows, math.ceil(count / rows))
        panels = self.figure().subplots(*shape, sharex=shared, sharey=shared, squeeze=False).ravel()
        for axes in panels[count:]:
            axes.remove()
        return list(panels[:count])

    def caption(self, text: str, **style: Any) -> None:
        """Put the user's title, or else this one, over all panels."""
        text = text if self._title is None else self._title
        if self.given:
            self.given[0].set_title(text, **style)
        else:
            self.figure().suptitle(text, **style)

    def title(self, axes: Axes, text: str) -> None:
        """The same over the only panel."""
        axes.set_title(text if self._title is None else self._title)

    def finished(self) -> Figure:
        """The figure. A notebook would show it once as a value, and again as an open figure."""
        figure = self.figure()
        if "inline" in matplotlib.get_backend():
            figure._repr_mimebundle_ = partial(_close_when_shown, figure)  # type: ignore[attr-defined]
        return figure


def _close_when_shown(figure: Figure, **_: Any) -> dict[str, Any]:
    plt.close(figure)
    return {}
