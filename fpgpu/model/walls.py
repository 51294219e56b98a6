"""Walls: what happens to mass at an end of the domain.

Each kind of wall is one class, and nothing outside this file tests which kind a wall is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError

WALLS: dict[str, type["Wall"]] = {}


@dataclass(frozen=True)
class Wall:
    """A kind of wall. Run files and result files know a subclass by its name in lower case.

    A subclass's fields are its arguments: numbers, or expressions of t and the parameters.
    """

    # Whether the axis closes into a ring here
    periodic: ClassVar[bool] = False
    # Whether mass can leave here. If so, `exit_speed` says how fast.
    leaks: ClassVar[bool] = False
    # Whether the density is zero on the wall, so that mass which starts on it has already left
    vanishes: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        WALLS[cls.__name__.lower()] = cls

    @property
    def name(self) -> str:
        """The name of this kind of wall."""
        return type(self).__name__.lower()

    def arguments(self) -> dict[str, Any]:
        """The arguments as given, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def exit_speed(self, outward: Array, inward: Array, *arguments: Array) -> Array:
        """The flux into the wall, over the density in the cell beside it.

        Over the half cell between that cell's centre and the wall, the Chang–Cooper flux is
        outward·u_cell − inward·u_wall. The wall's own condition then eliminates u_wall. The
        arrays may be on a device, so use arithmetic only.
        """
        raise NotImplementedError(f"{type(self).__name__} leaks, and must define exit_speed.")


@dataclass(frozen=True)
class Reflecting(Wall):
    """No flux."""


@dataclass(frozen=True)
class Absorbing(Wall):
    """u_wall = 0."""

    leaks = vanishes = True

    def exit_speed(self, outward: Array, inward: Array, *arguments: Array) -> Array:
        return outward


@dataclass(frozen=True)
class Periodic(Wall):
    """What leaves by one end enters by the other."""

    periodic = True


Walls: TypeAlias = tuple[Wall, Wall]
WallLike: TypeAlias = str | Wall
AxisBoundary: TypeAlias = WallLike | tuple[WallLike, WallLike]
Boundary: TypeAlias = AxisBoundary | tuple[AxisBoundary, AxisBoundary]


def walls_of(boundary: Any, dimensions: int) -> tuple[Walls, ...]:
    """The lower and the upper wall of each axis, from a problem's `boundary`."""

    def two(value: Any) -> Any:
        if not checks.is_sequence(value):
            return value, value
        if len(value) != 2:
            raise ProblemError(f"boundary is {checks.brief(boundary)}. Give one wall or a pair.")
        return value

    walls = []
    for given in two(boundary) if dimensions == 2 else [boundary]:
        lower, upper = map(_wall, two(given))
        if lower.periodic != upper.periodic:
            raise ProblemError("Only one end of an axis is periodic. Make both so, or neither.")
        walls.append((lower, upper))
    return tuple(walls)


def facing_infinity(walls: Walls, ends: tuple[float, float]) -> Walls:
    """The walls of an axis. Nothing reaches an infinite end, so its window is closed there."""
    if walls[0].periodic and any(map(math.isinf, ends)):
        raise ProblemError("A periodic axis cannot be infinite. Give the ends of one period.")
    lower, upper = (Reflecting() if math.isinf(ends[at]) else walls[at] for at in (0, 1))
    return lower, upper


def wall_to_spec(wall: Wall, plain: Callable[[Any], Any]) -> Any:
    """A wall as files hold it: its name, or {name: arguments} with each argument made `plain`."""
    arguments = {name: plain(value) for name, value in wall.arguments().items()}
    return {wall.name: arguments} if arguments else wall.name


def _wall(given: object) -> Wall:
    if isinstance(given, Wall):
        return given
    arguments: Any = {}
    if isinstance(given, dict) and len(given) == 1:
        ((given, arguments),) = given.items()
    name = checks.choice("boundary", given, WALLS)
    keys = [field.name for field in fields(WALLS[name])]
    if len(keys) == 1 and not isinstance(arguments, dict):
        arguments = {keys[0]: arguments}
    arguments = checks.section(f"The {name} wall", arguments, keys)
    checks.require(f"The {name} wall", arguments, *keys)
    return WALLS[name](**arguments)
