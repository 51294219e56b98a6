"""Which columns of a file hold a table's positions, and which its values."""

import math
import re

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.tables.covering import is_even
from fpgpu.readers.columns import Columns, without_unit

_POSITION = re.compile(r"x|x[_ /]\w+|pos|position|coor|coord|coordinate")
# R titles a column of values "x", and that of their groups like this.
_GROUPS_IN_R = re.compile(r"|group\.\d+|pos|position")
_SLOPE = re.compile(r"der_.*|d.*_.*")  # PLUMED writes a surface's slopes beside it.


def names_a_position(title: str) -> bool:
    return bool(_POSITION.fullmatch(without_unit(title)))


def on_line(columns: Columns, x: int | None, values: int | None) -> tuple[int, int]:
    """The columns of the positions and of the values, where the user has not named them."""
    usable = _usable(columns, x, values)
    if x is None:
        x = _positions(columns, [at for at in usable if at != values], values)
    others = [at for at in usable if at != x]
    if values is None and len(others) != 1:
        raise ProblemError(
            f"{columns.path} has {len(usable)} columns of numbers "
            f"({', '.join(map(columns.title, usable))}). A table takes two: pick the values with "
            "column=NAME or by number from 0, and if need be the positions with x=."
        )
    return x, others[0] if values is None else values


def _positions(columns: Columns, free: list[int], values: int | None) -> int:
    def numbers(at: int) -> Array:
        try:
            return columns.numbers(at)
        except ProblemError:  # It may be a column that is not needed.
            return np.array([0.0, 1.0, 0.0])

    def is_sorted(at: int) -> bool:
        steps = np.diff(numbers(at))
        return bool((steps > 0).all() or (steps < 0).all())

    def is_grid(at: int) -> bool:
        return len(columns.rows) > 3 and is_even(numbers(at))

    if not free:
        raise ProblemError(f"{columns.path} has one column of numbers. Add one of positions.")
    titles = [without_unit(title) for title in columns.header] or [""] * columns.width
    named = [at for at in free if titles[at] == "x"] or [
        at for at in free if names_a_position(titles[at])
    ]
    chosen = (named or free)[0]
    rivals = named[1:]
    if len(free) == 2 and titles[free[1]] == "x":
        if _GROUPS_IN_R.fullmatch(titles[free[0]]):
            return free[0]
        if is_grid(free[0]) and numbers(free[0])[1] > numbers(free[0])[0]:
            rivals = free[:1]
    if named:  # A remark in a comment may merely look like a header.
        if columns.guessed and chosen != free[0] and is_grid(free[0]) and not is_grid(chosen):
            rivals = free[:1]
    elif len(free) > 1:
        first = numbers(chosen)
        counts = values is not None and first[0] in (0, 1) and (np.diff(first) == 1).all()
        if counts or (values is not None and values < chosen):
            rivals = [at for at in free[1:] if is_sorted(at) or not columns.header]
        elif not is_sorted(chosen):
            rivals = [at for at in free[1:] if is_grid(at) and (np.diff(numbers(at)) != 1).any()]
    if rivals:
        raise ProblemError(
            f"In {columns.path}, the positions could be column {columns.title(chosen)} or "
            f"{columns.title(rivals[0])}. Say which, as in x={columns.title(chosen)}."
        )
    return chosen


def _usable(columns: Columns, *named: int | None) -> list[int]:
    usable = [at for at in range(columns.width) if not columns.is_notes(at)]
    for useless in (columns.is_empty, columns.is_index):
        if len(kept := [at for at in usable if at in named or not useless(at)]) >= 2:
            usable = kept
    return usable


def on_grid(columns: Columns, x: object, values: int | None) -> tuple[list[int], int] | None:
    """The columns of several axes and that of the values, or None for a table on a line."""
    usable = _usable(columns, values)
    free = [at for at in usable if at != values]
    if checks.is_sequence(x):
        axes = list(map(columns.pick, x))  # type: ignore[call-overload]
    elif x is not None:
        return None
    elif len(columns.samplings) > 1:
        axes = list(range(len(columns.samplings)))
    elif not (axes := _product(columns, free if values is not None else free[:-1])):
        return None
    others = [at for at in usable if at not in axes]
    if columns.header and len(columns.samplings) > 1:
        others[1:] = [at for at in others[1:] if not _SLOPE.fullmatch(columns.header[at])]
    if values is None and len(others) != 1:
        raise ProblemError(
            f"{columns.path} has {len(others)} columns of numbers beside its positions "
            f"({', '.join(map(columns.title, axes))}). Pick the values with column=NAME or by "
            "number from 0."
        )
    return axes, others[0] if values is None else values


def _product(columns: Columns, free: list[int]) -> list[int]:
    """The first columns, if they hold each point of a grid once. Titles may give their order."""
    for axes in (free[:count] for count in (2, 3) if count <= len(free)):
        titles = [without_unit(columns.header[at]) if columns.header else "" for at in axes]
        try:
            points = np.column_stack([columns.numbers(at) for at in axes])
        except ProblemError:
            break
        counts = [len(np.unique(each)) for each in points.T]
        is_grid = min(counts) > 1 and math.prod(counts) == len(np.unique(points, axis=0))
        if is_grid and not {"t", "time"} & set(titles):
            is_titled = sorted(titles) == list("xyz"[: len(axes)])
            return [axes[at] for at in np.argsort(titles)] if is_titled else axes
    return []


def gridded(columns: Columns, axes: list[int], values: int) -> tuple[list[Array], Array]:
    """The positions on each axis, and the values, from one row for each point."""
    found = [np.unique(columns.numbers(at), return_inverse=True) for at in axes]
    shape = [len(points) for points, _ in found]
    heights = columns.numbers(values, infinite=True)
    if math.prod(shape) > len(heights):
        raise ProblemError(
            f"{columns.path} has {len(heights):,} rows, but its positions span a grid of "
            f"{' by '.join(map(str, shape))} points. Give one row for each point."
        )
    cells = tuple(index for _, index in found)
    grid = np.full(shape, np.nan)
    grid[cells] = heights
    if (wrong := np.flatnonzero(grid[cells] != heights)).size or np.isnan(grid).any():
        where = f", line {columns.rows[wrong[0]].line}" if wrong.size else ""
        raise ProblemError(
            f"{columns.path}{where}: a point of the grid has two values, or none. Give one row "
            "for each point, or name all columns of positions, as in x=('a', 'b')."
        )
    return [points for points, _ in found], grid
