"""Parameters that are drawn anew for each path, and the rules that average over them."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient, Scope, coefficient
from fpgpu.model.starts import Gaussian, Shape, Uniform
from fpgpu.model.starts.given import as_start

_MOST_VARYING = 3  # Free: each multiplies the work by ten or more.
REACH = 4.8  # Free: in standard deviations. A normal law has 2e-6 of its mass beyond.
PROBED_REACH = 3.0  # Free: in the same unit, how far out members are tried when a domain is chosen


class Spread(NamedTuple):
    """A `Gaussian` or a `Uniform` whose arguments are parsed."""

    shape: Shape
    arguments: list[Coefficient]

    @classmethod
    def of(cls, what: str, given: Any, names: Sequence[str]) -> "Spread":
        """Its arguments may hold these `names`."""
        shape = as_start(given, "x")
        if not isinstance(shape, Gaussian | Uniform):
            raise ProblemError(
                f"{what} is {checks.brief(given)}. Give fp.Gaussian(mean, std) or "
                "fp.Uniform(lo, hi). For another law, transform one of those in the expressions."
            )
        arguments = shape.arguments_on(0, 1).items()
        return cls(shape, [coefficient(f"{what}'s {key}", each, names) for key, each in arguments])

    @property
    def names(self) -> frozenset[str]:
        """Those that its arguments hold."""
        return frozenset().union(*(each.names for each in self.arguments))

    @property
    def is_normal(self) -> bool:
        """If not, it is uniform."""
        return isinstance(self.shape, Gaussian)

    def placed(self, scope: Scope) -> tuple[Array, Array]:
        """The mean, and the standard deviation or half the width."""
        first, second = (each.function(scope) for each in self.arguments)
        if self.is_normal:
            return np.asarray(first, float), np.asarray(second, float)
        return np.asarray(first + second) / 2, np.asarray(second - first) / 2

    def rule(self, intervals: int, reach: float) -> tuple[Array, Array]:
        """Nodes in those units, and weights. Every second node makes the rule of half as many.

        Both the trapezoid rule, for a normal law, and Clenshaw and Curtis's converge spectrally.
        """
        if self.is_normal:
            nodes = np.linspace(-reach, reach, intervals + 1)
            weights = np.exp(-nodes * nodes / 2)
        else:
            angles = np.linspace(0, np.pi, intervals + 1)
            nodes = -np.cos(angles)
            even = np.arange(0, intervals + 1, 2)
            terms = np.where(even % intervals, 2, 1) / (1 - even * even)
            weights = np.cos(np.outer(angles, even)) @ terms
            weights[[0, -1]] /= 2
        return nodes, weights / weights.sum()

    def drawn(self, scope: Scope, random: np.random.Generator, count: int) -> Array:
        """Independent values."""
        mean, width = self.placed(scope)
        units = random.normal(size=count) if self.is_normal else random.uniform(-1, 1, count)
        return np.asarray(mean + width * units)


Varying = Mapping[str, Spread]


def names_in(given: Any) -> list[str]:
    """The keys of a problem's `varying`."""
    if given is not None and not (isinstance(given, Mapping) and len(given) <= _MOST_VARYING):
        raise ProblemError(
            f"varying is {checks.brief(given)}. Give the laws of up to {_MOST_VARYING} parameters, "
            "as in {'v': fp.Gaussian('m', 's')}."
        )
    return [checks.name_of(name) for name in given or ()]


def spreads_of(given: Any, values: Mapping[str, float]) -> dict[str, Spread]:
    """The laws in a problem's `varying`. They may name those of the `values` that do not vary."""
    names = names_in(given)
    if "sigma" in names and "sigma" not in values:
        raise ProblemError("sigma can vary only when it is one number. Vary a parameter in it.")
    others = [name for name in values if name not in names]
    spreads = {
        name: Spread.of(f"the law of {name}", law, others)
        for name, law in zip(names, (given or {}).values(), strict=True)
    }
    for name, spread in spreads.items():
        with np.errstate(all="ignore"):
            mean, width = spread.placed({key: np.float64(each) for key, each in values.items()})
        if not (np.isfinite(mean + width) and width >= 0):
            raise ProblemError(f"The law of {name} has a width of {width:g}. Make it 0 or more.")
    return spreads


def crossed_with_nodes(
    varying: Varying,
    fixed: Scope,
    members: Mapping[str, Array],
    lines: Sequence[Array],
    some: slice = slice(None),
) -> dict[str, Array]:
    """Each member at `some` of the products of a line of nodes for each law. Those run fastest."""
    nodes = [each.ravel()[some] for each in np.meshgrid(*lines, indexing="ij")]
    count = max(map(len, members.values()), default=1)
    values = {name: np.repeat(each, len(nodes[0])) for name, each in members.items()}
    with np.errstate(all="ignore"):
        laws = [spread.placed({**fixed, **values}) for spread in varying.values()]
    for name, (mean, width), own in zip(varying, laws, nodes, strict=True):
        values[name] = mean + width * np.tile(own, count)
    return values


def at_extremes(
    varying: Varying, fixed: Scope, members: Mapping[str, Array], reach: float = REACH
) -> dict[str, Array]:
    """Each member at the ends and in the middle of each law."""
    if not varying:
        return dict(members)
    lines = [np.arange(-1, 2) * (reach if each.is_normal else 1) for each in varying.values()]
    return crossed_with_nodes(varying, fixed, members, lines)


def product_of(weights: Sequence[Array]) -> Array:
    """The weights of the products of nodes."""
    return np.asarray(reduce(np.multiply.outer, weights)).ravel()


def reach_for(accuracy: float) -> float:
    """How far out a normal law is followed: to a thousandth of the accuracy."""
    return max(math.sqrt(-2 * math.log(accuracy / 1000)), REACH)
