"""An earlier result as the start of the next."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.moments import marginal
from fpgpu.job.parts import DEFAULT_ACCURACY
from fpgpu.model.starts import Distribution
from fpgpu.model.starts.laws import digest
from fpgpu.model.starts.shapes import Fault, with_empty_walls
from fpgpu.model.sweep import Sweep
from fpgpu.model.walls import Walls
from fpgpu.results.law.laws import Laws
from fpgpu.results.law.line import Line

_LEFT_OUT = 0.1  # Free: the share of the accuracy that may lie outside the next domain


class EarlierDensity(Distribution):
    """`laws` has one row for each member. A member starts from the one with its swept values."""

    has_own_mass = True
    may_be_narrow = False

    def __init__(self, laws: Laws, sweep: Sweep) -> None:
        self._laws = dataclasses.replace(
            laws, density=laws.density.copy(), is_checked=np.zeros_like(laws.is_checked)
        )
        self._swept = sweep.block(0, sweep.size).values if sweep.size > 1 else {}
        self.own_grid = laws.grid
        self.quantities = ("position", "length", *["label"] * len(self._swept))  # type: ignore[misc]
        keys = _keys(list(self._swept.values()))
        self._members = {key: row for row, key in enumerate(keys) if laws.mass[row] > 0}

    def __repr__(self) -> str:
        return f"Solution #{digest(self._laws.density, *self._swept.values())}"

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {f"swept {name}": name for name in self._swept}

    def _rows(self, labels: Sequence[Array]) -> Array:
        """The members with these values, or -1."""
        return np.array([self._members.get(key, -1) for key in _keys(labels)])

    def _along(self, axis: int, rows: Array) -> Laws:
        """Some members' laws on one axis."""
        laws = self._laws
        own = laws.grid.axes[axis]
        density = laws.density[rows]
        if laws.grid.ndim > 1:
            density = marginal(density, laws.grid, axis) / own.widths
        means = laws.of_means[rows]
        return Laws(Grid((own,)), density, laws.mass[rows], means, laws.is_checked[rows], laws.goal)

    def quantiles(self, levels: Array, axis: int, *labels: Array) -> Array:
        laws = self._along(axis, self._rows(labels))
        return dataclasses.replace(laws, density=np.abs(laws.density)).quantile(levels)

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        shift, scale, *labels = arguments
        missing = (
            "The earlier solution has no solved member with these values, so the {what} is "
            "unknown. Give the same sweep again, or the values of one of its members."
        )
        faults = [(self._rows(labels)[:, None] < 0, missing)]
        if self._laws.grid.ndim == 1 and not self._laws.grid.axes[0].periodic:
            inside = np.diff(self._below((np.array(ends) - shift) / scale, self._rows(labels)))
            cut = "Part of the {what} lies outside the domain{ends}. Widen it, or give a Table."
            faults.append((inside < 1 - _LEFT_OUT * DEFAULT_ACCURACY, cut))
        return faults

    def _below(self, x: Array, rows: Array) -> Array:
        """The cdf of some members, each at its own points or all at the same."""
        x, rows = np.broadcast_arrays(x, rows[:, None])
        shares = np.empty(x.shape)
        with np.errstate(all="ignore"):
            for some, line in self._along(0, rows[:, 0]).lines(x.shape[1]):
                shares[some] = line.cdf(x[some])
        return shares

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        shift, scale, *labels = arguments
        rows = self._rows(labels)
        shares = np.diff(self._below((edges - shift) / scale, rows))
        return with_empty_walls(shares * self._laws.mass[rows, None])

    def joint_masses(self, edges: Sequence[Array], *labels: Array) -> Array:
        laws = self._laws
        rows = self._rows(labels)
        masses = []
        for row in rows:
            values = laws.density[row].astype(float)
            for index, (axis, new) in enumerate(zip(laws.grid.axes, edges, strict=True)):
                values = _integrated(values, index, axis, new, bool(laws.of_means[row]), laws.goal)
            masses.append(values)
        return np.array(masses)


def _keys(columns: Sequence[Array]) -> list[tuple[str, ...]]:
    """Each member's values, rounded so that a trip through a file changes none."""
    if not columns:
        return [()]
    table = np.stack([each.ravel() for each in np.broadcast_arrays(*columns)], axis=1)
    return [tuple(f"{value:.12g}" for value in row) for row in table.tolist()]


def _integrated(
    values: Array, index: int, axis: Axis, edges: Array, of_means: bool, goal: float
) -> Array:
    """The integrals between `edges` along one axis."""
    moved = np.moveaxis(values, index, -1)
    lines = moved.reshape(-1, axis.cells)
    with np.errstate(all="ignore"):
        line = Line(axis, lines, np.full(len(lines), np.nan), of_means, goal)
        masses = np.nan_to_num(np.diff(line.cdf(edges[None])) * line.total[:, None])
    return typed(np.moveaxis(masses.reshape(*moved.shape[:-1], -1), -1, index))
