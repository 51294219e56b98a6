"""Walls: what happens to mass at an end of the domain.

Each kind of wall is one class, and nothing outside this file tests which kind a wall is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

from fpgpu import checks
from fpgpu.arrays import Array, typed
from fpgpu.errors import ProblemError
from fpgpu.model.conversion import convert_fields

WALLS: dict[str, type["Wall"]] = {}
WALL_NAMES = ("left", "right", "bottom", "top", "back", "front")


@dataclass(frozen=True)
class Wall:
    """A kind of wall. Run files and result files know a subclass by its name in lower case.

    A subclass's fields are its arguments: numbers, or expressions of the position, t and the
    parameters.
    """

    # Whether the axis closes into a ring here
    periodic: ClassVar[bool] = False
    # Whether mass can leave here. If so, `exit_speed` says how fast.
    leaks: ClassVar[bool] = False
    # Whether the density is zero on the wall, so that mass which starts on it has already left
    vanishes: ClassVar[bool] = False
    # Whether mass can enter here. If so, `feed` says how fast.
    feeds: ClassVar[bool] = False
    # Whether what leaves here comes back, at the position that is the wall's argument
    returns: ClassVar[bool] = False
    # What the arguments are: a "speed", a "density", a "flux" or a "position". That says how they
    # change between moving walls, and the first two cannot be negative.
    quantity: ClassVar[str] = "speed"

    def __post_init__(self) -> None:
        convert_fields(self)
        for name, given in self.arguments().items():
            what = f"The {self.name} wall's {name}"
            for part in given if self.returns and checks.is_sequence(given) else [given]:
                if not isinstance(part, str) and checks.number(what, part) < 0 and self.advice:
                    raise ProblemError(f"{what} is negative ({part:g}). {self.advice}")

    @property
    def advice(self) -> str | None:
        """What to say of a negative argument, or None if that is allowed."""
        return "Make it 0 or more." if self.quantity in ("speed", "density") else None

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

    def feed(self, inward: Array, *arguments: Array) -> Array:
        """The part of the flux out of the wall that does not depend on the density inside."""
        raise NotImplementedError(f"{type(self).__name__} feeds, and must define feed.")

    def density(self, beside: Array, *arguments: Array) -> Array:
        """The density on the wall, near enough for terms that depend on it."""
        return 0 * beside if self.vanishes else beside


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
class Reactive(Wall):
    """A wall whose outflow is `rate` times the density at the wall.

    Parameters
    ----------
    rate : float or str
        A speed of 0 or more, or an expression of the position, t and the parameters. At 0 the
        wall reflects, and at a large rate it absorbs.
    """

    rate: float | str
    leaks = True

    def exit_speed(self, outward: Array, inward: Array, *arguments: Array) -> Array:
        (rate,) = arguments  # rate·u_wall = outward·u_cell − inward·u_wall
        return typed(outward * (rate / (rate + inward + (rate + inward <= 0))))


@dataclass(frozen=True)
class Reinjecting(Absorbing):
    """An absorbing wall whose outflow returns at once at a point.

    `absorbed` counts what has passed, and `added` what has returned. To `first_passage` it is an
    absorbing wall.

    Parameters
    ----------
    at : float or str, or one for each axis
        A position in the domain, or an expression of the place of leaving, t and the parameters.
        One value is on the wall's own axis, and the other coordinates are kept. A neuron that
        adapts has ``at=(0, "y + 0.1")``.
    """

    at: float | str | tuple[float | str, ...]
    returns = True
    quantity = "position"


@dataclass(frozen=True)
class Held(Absorbing):
    """A wall at which the density is given.

    `absorbed` and `outflow` are net, so they are negative where the wall feeds the domain.

    Parameters
    ----------
    value : float or str
        A density of 0 or more, or an expression of the position, t and the parameters.
    """

    value: float | str
    feeds = True
    quantity = "density"

    def feed(self, inward: Array, *arguments: Array) -> Array:
        return typed(inward * arguments[0])

    def density(self, beside: Array, *arguments: Array) -> Array:
        return typed(0 * beside + arguments[0])


@dataclass(frozen=True)
class Inflow(Wall):
    """A wall with a given flux into the domain, which `added` counts.

    Parameters
    ----------
    flux : float or str
        Mass in unit time, for each unit of the wall's size. It may name the position, t and the
        parameters.
    """

    flux: float | str
    feeds = True
    quantity = "flux"

    def feed(self, inward: Array, *arguments: Array) -> Array:
        return arguments[0]


@dataclass(frozen=True)
class Periodic(Wall):
    """What leaves by one end enters by the other."""

    periodic = True


Walls: TypeAlias = tuple[Wall, Wall]
WallLike: TypeAlias = str | Wall
AxisBoundary: TypeAlias = WallLike | tuple[WallLike, WallLike]
Boundary: TypeAlias = AxisBoundary | tuple[AxisBoundary, ...]


def walls_of(boundary: Any, dimensions: int) -> tuple[Walls, ...]:
    """The lower and the upper wall of each axis, from a problem's `boundary`."""

    def spread(value: Any, count: int, remedy: str) -> Any:
        if not checks.is_sequence(value):
            return [value] * count
        if len(value) != count:
            raise ProblemError(f"boundary is {checks.brief(boundary)}. Give one wall{remedy}.")
        return value

    walls = []
    for given in (
        spread(boundary, dimensions, ", or one or a pair for each axis")
        if dimensions > 1
        else [boundary]
    ):
        lower, upper = map(_wall, spread(given, 2, " or a pair"))
        if lower.periodic != upper.periodic:
            raise ProblemError("Only one end of an axis is periodic. Make both so, or neither.")
        walls.append((lower, upper))
    return tuple(walls)


def facing_infinity(walls: Walls, ends: tuple[float, float]) -> Walls:
    """The walls of an axis. Nothing reaches an infinite end, so it is closed."""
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
    if keys and not arguments:
        raise ProblemError(
            f"The {name} wall needs its {keys[0]}. Write fp.{WALLS[name].__name__}(...), or in a "
            f"run file {{ {name} = ... }}."
        )
    checks.require(f"The {name} wall", arguments, *keys)
    return WALLS[name](**arguments)
