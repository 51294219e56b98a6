"""Terms that are sums of products a(t)·g(x), which need no array of steps × members × faces."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import LARGEST
from fpgpu.errors import ProblemError
from fpgpu.expressions.separation import Product, separate
from fpgpu.expressions.tree import ONE, Node
from fpgpu.flux.coefficients import MOST_SHAPES, Coefficients, SeparableDrift, SeparableNoise
from fpgpu.model.coefficient import Coefficient

# Derived: σ is written as a product of two factors. If neither changes by this between two nodes,
# D changes by less than the factor of 4 at which a face counts as rough.
_LEAP = 1.4


class _Products(NamedTuple):
    """Some weights, and their shapes as (k, member, place)."""

    weights: list[Coefficient]
    shapes: Array


class Separable:
    """An equation as an `unforced` one, with the products of its drift and of its noise."""

    def __init__(
        self, unforced: Equation, drift: _Products | None, noise: _Products | None
    ) -> None:
        self.unforced = unforced
        self._drift = drift
        self._noise = noise
        self._largest = max(float(np.abs(each.shapes).max()) for each in (drift, noise) if each)

    @classmethod
    def of(cls, equation: Equation) -> "Separable | None":
        """None unless the terms separate into parts that are smooth enough to be sampled."""
        return equation.once("separable", [], cls._separated, equation)

    @classmethod
    def _separated(cls, equation: Equation) -> "Separable | None":
        problem = equation.problem
        face = equation.face(0)
        changing = {"t", *problem.means}
        if problem.dimensions > 1 or "u" in problem.state_names:
            return None
        if face.potential and any(each.names & changing for each in face.terms[1:]):
            return None
        (axis,) = equation.grid.axes
        constant = face.drift
        level = face.noise
        drift = noise = None
        try:
            if "x" in face.noise.names and face.noise.names & changing:
                rest, products = _parts(face.noise, changing, MOST_SHAPES - 1)
                products += [Product(ONE, rest)] * (not rest.is_number(0))
                level = face.noise.changed(ONE)
                noise = _sampled(equation, face.noise, products, level, axis.noise_points)
            if face.drift.names & changing:
                rest, products = _parts(face.drift, changing, MOST_SHAPES)
                constant = face.drift.changed(rest)
                drift = _sampled(equation, face.drift, products, level, axis.drift_points)
            unforced = equation.changed(problem.derived(drifts=(constant,), noises=(level,)))
            if (drift or noise) and unforced.samples_suffice:
                return cls(unforced, drift, noise)
        except (ProblemError, _Inseparable):  # The whole may be fine, or has the better message.
            pass
        return None

    def coefficients(
        self, times: Array, means: Mapping[str, Array] | None = None
    ) -> Coefficients | None:
        """The equation at each of `times`, or None if it is not finite or smooth at all of them."""
        scope = {**self.unforced.parameters((1, -1)), "t": times[:, None], **(means or {})}
        weights: list[Any] = [
            each and self._weights(each, scope) for each in (self._drift, self._noise)
        ]
        if not all(
            float(np.abs(w).max()) * self._largest < LARGEST for w in weights if w is not None
        ):
            return None
        (axis,) = self.unforced.grid.axes
        drift = noise = None
        if self._drift:
            drift = SeparableDrift(weights[0], self._drift.shapes)
        if self._noise:
            if not _is_smooth(np.asarray(weights[1]), np.asarray(self._noise.shapes)):
                return None
            slopes = self.unforced.face(0).slope_share / axis.spacing
            noise = SeparableNoise(weights[1], self._noise.shapes, slopes[None, None])
        coefficients = self.unforced.coefficients(times)
        velocity = coefficients.velocity[0]
        if velocity.shape[-1] == 1:
            velocity = np.broadcast_to(velocity, (*velocity.shape[:2], axis.cells + 1))
        return dataclasses.replace(coefficients, velocity=(velocity,), separable=drift, noise=noise)

    def _weights(self, products: _Products, scope: Mapping[str, Any]) -> Any:
        columns = [self.unforced.sampler.evaluate(each, scope, 2) for each in products.weights]
        return np.stack(np.broadcast_arrays(*columns), axis=2)


class _Inseparable(Exception):
    """A term is no sum of a few smooth products."""


def _parts(term: Coefficient, changing: set[str], most: int) -> tuple[Node, list[Product]]:
    if term.tree is None or not (separation := separate(term.tree, changing, most)):
        raise _Inseparable
    return separation


def _sampled(
    equation: Equation,
    term: Coefficient,
    products: list[Product],
    noise: Coefficient,
    points: Array,
) -> _Products:
    """Each shape must be as smooth as a drift that may be sampled beside this `noise`."""
    shapes = [term.changed(each.shape) for each in products]
    for shape in (each for each in shapes if "x" in each.names):
        alone = equation.changed(equation.problem.derived(drifts=(shape,), noises=(noise,)))
        if not alone.samples_suffice:
            raise _Inseparable
    samples = [equation.sample(each, points={0: points})[0] for each in shapes]
    stacked = np.stack(np.broadcast_arrays(*samples, points)[:-1])
    return _Products([term.changed(each.weight) for each in products], stacked)


def _is_smooth(weights: Array, shapes: Array) -> bool:
    """Whether a noise is sure to be positive at all times, with no leap between two nodes.

    It is the sum of its shapes' sizes, times a weighted sum of shares that lie between −1 and 1.
    """
    size = np.abs(shapes).sum(axis=0)
    if not (np.abs(np.diff(np.log(size))) < np.log(_LEAP)).all():
        return False
    shares = shapes / size
    least = np.minimum(weights * shares.min(axis=2).T, weights * shares.max(axis=2).T).sum(axis=2)
    leap = (np.abs(weights) * np.abs(np.diff(shares)).max(axis=2).T).sum(axis=2)
    return bool((leap < (_LEAP - 1) * least).all())
