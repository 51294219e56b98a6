"""Starts that are whole laws: those of SciPy, draws, and mixtures.

A law's first two arguments shift and scale it. They are 0 and 1, until a frame moves the start.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.errors import ProblemError
from fpgpu.model.starts.shapes import (
    Fault,
    Shape,
    outside,
    shared_between_centres,
    with_empty_walls,
)
from fpgpu.model.walls import Walls

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_LEVELS = (_NODES + 1) / 2  # The quantiles that stand for a law
_FAR_TAIL = 1e-9  # Free: the share of a law that may lie beyond its reach
_MOST_TURNS = 50  # Free: a law is wrapped so many times around a ring, each way.
_EMPTY = "The {what} has no mass in the domain{ends}. Move it inside, or widen the domain."


def digest(*arrays: Array) -> str:
    """A short text that tells these numbers from others."""
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]


class Distribution(Shape):
    """A law that is known by its quantiles and by the mass in any cell."""

    quantities: ClassVar[tuple[str, ...]] = ("position", "length")
    __eq__ = object.__eq__
    __hash__ = object.__hash__
    # A law with a mass of its own is not scaled to 1 by default, and may have cells of its own.
    has_own_mass = False
    own_grid: Any = None

    def __init__(self) -> None:
        pass

    def arguments(self) -> dict[str, Any]:
        return {"shift": 0.0, "scale": 1.0}

    def spec(self) -> Any:
        return {"callable": repr(self)}  # As for a callable, a file holds only its name.

    @abstractmethod
    def quantiles(self, levels: Array, axis: int, *labels: Array) -> Array:
        """With one row, or one for each row of its further arguments."""

    def joint_masses(self, edges: Sequence[Array], *labels: Array) -> Array | None:
        """The masses in the cells of a plane, if they are no product of one law on each axis."""
        return None

    def quadrature(self, *arguments: Array, axis: int = 0) -> tuple[Array, Sequence[float], Array]:
        shift, scale, *labels = arguments
        levels = np.concatenate([_LEVELS, [_FAR_TAIL, 1 - _FAR_TAIL]])
        points = shift + scale * self.quantiles(levels, axis, *labels)
        return points[:, :-2], (_WEIGHTS / 2).tolist(), (points[:, -1] - points[:, -2]) / 3


class FrozenLaw(Distribution):
    """A continuous law of `scipy.stats`, or any object with the same `cdf` and `ppf`."""

    has_edges = True

    def __init__(self, law: Any) -> None:
        self._cdf = law.cdf
        self._sf = getattr(law, "sf", None) or getattr(law, "ccdf", None)
        self._ppf = getattr(law, "ppf", None) or law.icdf
        self._name = getattr(getattr(law, "dist", None), "name", type(law).__name__)
        try:
            self._marks = np.asarray(self._ppf(_LEVELS[:, None]), float)
        except (TypeError, ValueError):
            self._marks = np.full(1, np.nan)
        if self._marks.shape != (len(_LEVELS), 1) or not np.isfinite(self._marks).all():
            raise ProblemError(
                f"The law {self._name} has no quantiles. Give each of its parameters one valid "
                "number, as in scipy.stats.gamma(2, scale=0.5)."
            )

    def __repr__(self) -> str:
        return f"{self._name} law #{digest(self._marks.astype(np.float32))}"

    def quantiles(self, levels: Array, axis: int, *labels: Array) -> Array:
        return np.asarray(self._ppf(levels), float)[None]

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        shift, scale = arguments
        return [(~(self._between((np.array(ends) - shift) / scale) > _FAR_TAIL), _EMPTY)]

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        shift, scale = arguments
        turns = range(-_MOST_TURNS, _MOST_TURNS + 1) if walls[0].periodic else [0]
        length = edges[-1] - edges[0]
        if walls[0].periodic and self._name == "vonmises":  # Its cdf goes on rising, turn by turn.
            turns = [0]
        cells = [self._between((edges + turn * length - shift) / scale) for turn in turns]
        return with_empty_walls(np.sum(cells, axis=0))

    def _between(self, points: Array) -> Array:
        below = np.asarray(self._cdf(points))
        if self._sf is None:
            return np.diff(below)
        # In the upper tail, 1 − cdf would lose its digits.
        return np.where(below[..., :-1] > 0.5, np.abs(np.diff(self._sf(points))), np.diff(below))


class Draws(Distribution):
    """An equal mass at each of some points."""

    has_edges = True
    may_be_narrow = False

    def __init__(self, x: Array) -> None:
        self._x = x

    def __repr__(self) -> str:
        return f"{len(self._x):,} draws #{digest(self._x)}"

    def quantiles(self, levels: Array, axis: int, *labels: Array) -> Array:
        return typed(np.quantile(self._x, levels)[None])

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        shift, scale = arguments
        return [outside(ends, shift + scale * self._x.min(), shift + scale * self._x.max())]

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        pairs = np.hstack(np.broadcast_arrays(*arguments))
        rows = (shift + scale * self._x[None] for shift, scale in pairs)
        return np.vstack([shared_between_centres(edges, walls, each) for each in rows])


class Mixture(Shape):
    """Several starts, each with the same share of the mass."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, parts: Sequence[Shape]) -> None:
        self._parts = tuple(each for part in parts for each in part.parts())
        self.quantities = tuple(  # type: ignore[misc]
            kind for part in self._parts for kind in part.quantities[: len(part.arguments())]
        )

    def __repr__(self) -> str:
        return repr(list(self._parts))

    def parts(self) -> tuple[Shape, ...]:
        return self._parts

    def spec(self) -> Any:
        specs = [part.spec() for part in self._parts]
        return {"callable": repr(self)} if any("callable" in each for each in specs) else specs

    def arguments(self) -> dict[str, Any]:
        return {
            f"{name} in part {number}": given
            for number, part in enumerate(self._parts, 1)
            for name, given in part.arguments().items()
        }

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        return [each for part, own in split(self, arguments) for each in part.faults(ends, *own)]

    def masses(self, edges: Array, walls: Walls, *arguments: Array) -> Array:
        masses = [part.masses(edges, walls, *own) for part, own in split(self, arguments)]
        return typed(np.mean(np.broadcast_arrays(*masses), axis=0))

    def quadrature(self, *arguments: Array, axis: int = 0) -> tuple[Array, Sequence[float], Array]:
        rules = [part.quadrature(*own, axis=axis) for part, own in split(self, arguments)]
        points = np.hstack([points for points, _, _ in rules])
        weights = np.concatenate([weights for _, weights, _ in rules]) / len(rules)
        order = np.argsort(points[0])
        return (
            points[:, order],
            weights[order].tolist(),
            np.max([each[2] for each in rules], axis=0),
        )


def split(shape: Shape, arguments: Sequence[Array]) -> Iterator[tuple[Shape, Sequence[Array]]]:
    """Each part of a shape, with its own arguments."""
    first = 0
    for part in shape.parts():
        yield part, arguments[first : (first := first + len(part.arguments()))]
