"""Starting densities that are exact in mass, however narrow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.conversion import convert_fields
from fpgpu.model.walls import Walls

Argument: TypeAlias = float | str | tuple[float | str, ...]
Fault: TypeAlias = tuple[Array, str]

_ROUNDING = 1e-14  # Free: of the domain, by which a computed position may miss an end
_GAUSSIAN_REACH = 9  # Derived: standard deviations beyond which the mass is below rounding


@dataclass(frozen=True)
class Shape(ABC):
    """A start that is a product of one shape on each axis.

    The methods get each argument as a column, with one row for each sweep member.
    """

    # Whether each argument is a position or a length, which change differently between moving walls
    quantities: ClassVar[tuple[str, ...]] = ("position", "position")
    # Whether it has an edge or a point inside a cell, which errs differently on each level
    has_edges: ClassVar[bool] = False
    # Whether its `quadrature` stands for it on cells that are too wide
    may_be_narrow: ClassVar[bool] = True

    def __post_init__(self) -> None:
        convert_fields(self)
        for name, given in self.arguments().items():
            for part in given if checks.is_sequence(given) else [given]:
                if not isinstance(part, str):
                    checks.number(f"{type(self).__name__}'s {name}", part)

    def arguments(self) -> dict[str, Any]:
        """The arguments as given, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def parts(self) -> tuple["Shape", ...]:
        """The shapes of equal mass that it is made of. Their arguments follow each other."""
        return (self,)

    def spec(self) -> Any:
        """The shape as run files and result files hold it."""
        arguments = {name: plain(value) for name, value in self.arguments().items()}
        return {type(self).__name__.lower(): arguments}

    def arguments_on(self, axis: int, dimensions: int) -> dict[str, Any]:
        """The arguments that apply to one axis."""
        picked = {}
        for name, given in self.arguments().items():
            if checks.is_sequence(given) and len(given) != dimensions:
                raise ProblemError(
                    f"{type(self).__name__}'s {name} has {len(given)} values in {dimensions} "
                    "dimension(s). Give one, or one for each axis."
                )
            picked[name] = given[axis] if checks.is_sequence(given) else given
        return picked

    @abstractmethod
    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        """For each rule, the members that break it and what to tell them, for `explained`."""

    @abstractmethod
    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        """The mass on the lower wall, in each cell, and on the upper wall."""

    @abstractmethod
    def quadrature(self, *arguments: Array, axis: int = 0) -> tuple[Array, Sequence[float], Array]:
        """Points and weights with the shape's first moments, and the width of cell that it needs.

        The points stand for the shape on wider cells, if it ends within that width of them.
        """


def plain(value: Any) -> Any:
    """An argument as plain data."""
    if checks.is_sequence(value):
        return [plain(part) for part in value]
    return value if isinstance(value, str) else float(value)


def explained(message: str, what: str, ends: tuple[float, float] | None) -> str:
    """A fault's message for a start or a source, with the domain's ends if they are fixed."""
    return message.format(what=what, ends=f" [{ends[0]:g}, {ends[1]:g}]" if ends else "")


def outside(ends: tuple[float, float], *positions: Array) -> Fault:
    """The members for which some of these positions lie outside the domain."""
    slack = _ROUNDING * min(
        ends[1] - ends[0], max(map(abs, ends)) if np.isfinite(ends).all() else 0
    )
    wrong = sum((at < ends[0] - slack) | (at > ends[1] + slack) for at in positions)
    return (
        np.asarray(wrong) > 0,
        "The {what} lies outside the domain{ends}. Move it inside, or widen the domain.",
    )


def with_empty_walls(cells: Array) -> Array:
    """The masses in some cells, between walls that hold none."""
    masses = np.zeros((len(cells), cells.shape[1] + 2))
    masses[:, 1:-1] = cells
    return masses


def shared_between_centres(edges: Array, walls: Walls, positions: Array) -> Array:
    """As `Shape.masses`, for a row of points of equal mass for each member. It keeps their mean."""
    positions = np.clip(positions, edges[0], edges[-1])
    centres = (edges[:-1] + edges[1:]) / 2
    length = edges[-1] - edges[0]
    ends = (centres[-1] - length, centres[0] + length) if walls[0].periodic else edges[[0, -1]]
    nodes = np.concatenate([[ends[0]], centres, [ends[1]]])
    below = np.clip(np.searchsorted(nodes, positions) - 1, 0, len(nodes) - 2)
    share = (positions - nodes[below]) / (nodes[below + 1] - nodes[below])
    masses = np.zeros((len(positions), len(nodes)))
    rows = np.arange(len(positions))[:, None]
    np.add.at(masses, (rows, below), (1 - share) / positions.shape[1])
    np.add.at(masses, (rows, below + 1), share / positions.shape[1])
    # An absorbing wall keeps its share, which gives a start beside it the right exit odds.
    for wall, end, inner, opposite in ((walls[0], 0, 1, -2), (walls[1], -1, -2, 1)):
        if not wall.vanishes:
            masses[:, opposite if wall.periodic else inner] += masses[:, end]
            masses[:, end] = 0
    return masses


@dataclass(frozen=True)
class Point(Shape):
    """All mass at one point, shared between the two nearest cells so that its mean is kept.

    Parameters
    ----------
    x : float, str or pair
        The position, or an expression of the parameters. In the plane, a pair.
    y, z : float or str, optional
        On further axes. ``Point(x, y)`` is the same as ``Point((x, y))``.
    """

    x: Argument

    def __init__(
        self, x: Argument, y: float | str | None = None, z: float | str | None = None
    ) -> None:
        given = (x, y) if z is None else (x, y, z)
        object.__setattr__(self, "x", x if y is None and z is None else given)
        self.__post_init__()

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        return [outside(ends, *arguments)]

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        return shared_between_centres(edges, walls, arguments[0])

    def quadrature(self, *arguments: Array, axis: int = 0) -> tuple[Array, Sequence[float], Array]:
        return arguments[0], [1.0], np.zeros(len(arguments[0]))


@dataclass(frozen=True)
class Gaussian(Shape):
    """A normal density, integrated exactly over each cell. It wraps around a ring.

    Parameters
    ----------
    mean, std : float, str or pair
        Numbers, or expressions of the parameters. In the plane, one value or a pair.
    """

    mean: Argument = 0.0
    std: Argument = 1.0
    quantities = ("position", "length")

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        mean, std = arguments
        return [
            outside(ends, mean),
            (std <= 0, "The Gaussian's std is not positive. Make it so, or use a Point."),
        ]

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        from scipy.special import ndtr

        mean, std = arguments
        length = edges[-1] - edges[0]
        turns = 0
        if walls[0].periodic:
            std = np.minimum(std, 2 * length)  # Anything wider is uniform to rounding.
            turns = int(_GAUSSIAN_REACH * std.max() / length) + 1
        cells = np.zeros(1)
        for turn in range(-turns, turns + 1):
            with np.errstate(over="ignore"):
                z = (edges + turn * length - mean) / std
            # Difference the nearer tail: 1 - (1 - tiny) would lose it.
            tail = ndtr(-np.abs(z))
            lower = tail[:, :-1]
            upper = tail[:, 1:]
            straddles = (z[:, :-1] < 0) & (z[:, 1:] > 0)
            cells = cells + np.where(straddles, 1 - lower - upper, np.abs(upper - lower))
        return with_empty_walls(cells)

    def quadrature(self, *arguments: Array, axis: int = 0) -> tuple[Array, Sequence[float], Array]:
        mean, std = arguments  # Gauss–Hermite
        return mean + std * np.sqrt(3) * np.arange(-1, 2), [1 / 6, 2 / 3, 1 / 6], 2 * std[:, 0]


@dataclass(frozen=True)
class Uniform(Shape):
    """A flat density between two points, which need not be cell edges.

    Parameters
    ----------
    lo, hi : float, str or pair
        Numbers, or expressions of the parameters. In the plane, the two corners.
    """

    lo: Argument
    hi: Argument
    has_edges = True

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        lo, hi = arguments
        return [
            outside(ends, lo, hi),
            (lo >= hi, "The Uniform {what} is empty. Make lo less than hi, or use a Point."),
        ]

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        lo, hi = arguments
        return with_empty_walls(np.diff(np.clip(edges, lo, hi)) / (hi - lo))

    def quadrature(self, *arguments: Array, axis: int = 0) -> tuple[Array, Sequence[float], Array]:
        lo, hi = arguments  # Gauss–Legendre
        points = (lo + hi) / 2 + (hi - lo) / 2 * np.sqrt(3 / 5) * np.arange(-1, 2)
        return points, [5 / 18, 4 / 9, 5 / 18], (hi - lo)[:, 0] / 2


SHAPES: dict[str, type[Shape]] = {"gaussian": Gaussian, "point": Point, "uniform": Uniform}
