"""Cell edges: equal, given, or graded toward a point."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array, FloatArray, frozen, spaced_evenly
from fpgpu.errors import ProblemError
from fpgpu.model.problem import Problem

DEFAULT_CELLS = 243  # Free: 3⁵, which coarsens by three all the way down
FEWEST_CELLS = 2  # Derived: a flux needs two cells.

Cells: TypeAlias = int | Sequence[int] | None
AxisEdges: TypeAlias = Sequence[float] | Array
Edges: TypeAlias = AxisEdges | Sequence[AxisEdges] | None


def default_cells(axes: int) -> int:
    """On each axis: the usual number, or a third of it if the grid would be too large."""
    fits = DEFAULT_CELLS**axes <= limits.REFINED_CELLS[limits.kind_of(axes)]
    return DEFAULT_CELLS if fits else DEFAULT_CELLS // 3


def graded_edges(
    domain: tuple[float, float],
    cells: int = DEFAULT_CELLS,
    toward: float | str = "left",
    power: float = 2.0,
) -> FloatArray:
    """Edges whose cells shrink toward a wall, both walls, or a point.

    Parameters
    ----------
    domain : (lo, hi)
    cells : int
    toward : {"left", "right", "both"} or float
        Where the smallest cells lie.
    power : float
        The k-th edge from there is at a distance proportional to k**power. Use 2 for a thin
        layer, and 3 for a density that is infinite at a wall.

    Returns
    -------
    numpy.ndarray
        `cells` + 1 rising edges, to pass as ``edges=``.

    Examples
    --------
    >>> graded_edges((0, 9), 3, toward="left").round(12)
    array([0., 1., 4., 9.])
    """
    ends = checks.rising("The domain's ends", checks.vector("domain", domain, 2))
    if len(ends) != 2:
        raise ProblemError(f"domain is {checks.brief(domain)}. Give (lo, hi).")
    lo, hi = ends
    even = np.linspace(0, 1, checks.whole("cells", cells, FEWEST_CELLS, limits.CELLS) + 1)
    power = checks.number("power", power)
    if not 1 <= power <= 10:
        raise ProblemError(f"power is {power:g}. Give a value from 1 (equal cells) to 10.")
    if isinstance(toward, str):
        side = checks.choice("toward", toward, ("left", "right", "both"))
        point = {"left": lo, "right": hi, "both": None}[side]
    else:
        point = checks.number("toward", toward)
        if not lo <= point <= hi:
            raise ProblemError(f"toward is {point:g}. Give a point in [{lo:g}, {hi:g}].")
    if point is None:
        edges = lo + (hi - lo) * even**power / (even**power + (1 - even) ** power)
    else:
        before = (point - lo) ** (1 / power)
        after = (hi - point) ** (1 / power)
        stretched = even * (before + after) - before
        edges = point + np.sign(stretched) * np.abs(stretched) ** power
    edges[[0, -1]] = lo, hi
    return _distinct(edges)


def edges_for(problem: Problem, cells: Any, edges: Any) -> tuple[Array, ...]:
    """The edges on each axis, from the `cells` or `edges` that the user gave."""
    if edges is None:
        if problem.unbounded and isinstance(problem.start, np.ndarray):
            raise ProblemError("An array start on an infinite domain needs its edges. Give edges.")
        if cells is None:
            start = problem.start
            fits = isinstance(start, np.ndarray) and start.ndim == problem.dimensions
            cells = np.shape(start) if fits else default_cells(problem.dimensions)  # type: ignore[arg-type]
        counts = _counts(problem, cells)
        return tuple(map(_equal_edges, map(_first_window, problem.intervals), counts))
    by_axis = edges if problem.dimensions > 1 else [edges]
    if not checks.is_sequence(by_axis) or len(by_axis) != problem.dimensions:
        parts = ", ".join(f"{axis}_edges" for axis in problem.axes)
        raise ProblemError(f"edges has one part for each axis. Give edges=({parts}).")
    checked = []
    for given, (lo, hi) in zip(by_axis, problem.intervals, strict=True):
        line = checks.rising("edges", checks.vector("edges", given, limits.CELLS + 1))
        gaps = np.abs(
            [line[0] - lo, line[-1] - hi]
        )  # Toward an infinite end, they set the computational domain.
        if (gaps[np.isfinite(gaps)] > 1e-9 * (line[-1] - line[0])).any():
            raise ProblemError(
                f"edges run from {line[0]:g} to {line[-1]:g}, but the domain is [{lo:g}, {hi:g}]. "
                "Make them start and end on the walls."
            )
        checked.append(line)
    counts = _counts(problem, [len(line) - 1 for line in checked])
    if cells is not None and _counts(problem, cells) != counts:
        raise ProblemError(f"cells is {cells}, but the edges make {counts}. Give only one of them.")
    return tuple(checked)


def _first_window(ends: tuple[float, float]) -> tuple[float, float]:
    """Finite ends, to stand in until the solver has found its computational domain."""
    lo, hi = ends
    if math.isinf(lo):
        lo = -1.0 if math.isinf(hi) else hi - max(abs(hi), 1)
    return lo, lo + 2 * max(abs(lo), 1) if math.isinf(hi) else hi


@lru_cache(maxsize=2)
def _equal_edges(ends: tuple[float, float], cells: int) -> Array:
    return frozen(_distinct(spaced_evenly(ends, cells)))


def _counts(problem: Problem, cells: Any) -> list[int]:
    given = cells if checks.is_sequence(cells) else [cells] * problem.dimensions
    if len(given) != problem.dimensions:
        raise ProblemError(f"cells is {checks.brief(cells)}. Give one count, or one per axis.")
    counts = [checks.whole("cells", count, FEWEST_CELLS, limits.CELLS) for count in given]
    if math.prod(counts) > limits.CELLS:
        raise ProblemError(
            f"The grid has {math.prod(counts):,} cells, over the limit of {limits.CELLS:,}. "
            "Use fewer."
        )
    return counts


def _distinct(edges: Array) -> Array:
    if not (edges[1:] > edges[:-1]).all():
        raise ProblemError(
            "Some cells are too narrow for floating point to tell their edges apart. Use fewer "
            "cells or milder grading, or move the domain nearer to 0."
        )
    return edges
