"""A drift that is a sum of products a(t)·g(x), which needs no array of steps × members × faces."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import LARGEST
from fpgpu.errors import ProblemError
from fpgpu.expressions.separation import separate
from fpgpu.flux.coefficients import MOST_SHAPES, Coefficients, SeparableDrift
from fpgpu.model.coefficient import Coefficient


class Separable:
    """An equation as the `unforced` one, with its `shapes` and their `weights`."""

    def __init__(self, unforced: Equation, weights: list[Coefficient], shapes: Array) -> None:
        self.unforced = unforced
        self.weights = weights
        self.shapes = shapes
        self._largest = float(np.abs(shapes).max())

    @classmethod
    def of(cls, equation: Equation) -> "Separable | None":
        """None unless the drift separates into parts that are smooth enough to be sampled."""
        return equation.once("separable", [], cls._separated, equation)

    @classmethod
    def _separated(cls, equation: Equation) -> "Separable | None":
        problem = equation.problem
        face = equation.face(0)
        drift = face.drift
        changing = {"t", *problem.means}
        if problem.dimensions > 1 or drift.tree is None or "u" in problem.state_names:
            return None
        if any("x" in each.names and each.names & changing for each in face.terms[1:]):
            return None
        if (face.temperature or face.potential) and any(
            each.names & changing for each in face.terms[1:]
        ):
            return None
        if not drift.names & changing or not (
            separation := separate(drift.tree, changing, MOST_SHAPES)
        ):
            return None

        (constant, products) = separation
        (axis,) = equation.grid.axes
        term = drift.changed
        terms = [term(each.shape) for each in products]
        parts = [
            equation.changed(problem.derived(drifts=(each,))) for each in (term(constant), *terms)
        ]
        try:
            shaped = [part for part in parts[1:] if "x" in part.problem.drifts[0].names]
            if not all(part.samples_suffice for part in (parts[0], *shaped)):
                return None
            shapes = [equation.sample(each, points={0: axis.drift_points})[0] for each in terms]
        except ProblemError:  # The whole drift may be fine, or has the better message.
            return None
        stacked = np.stack(np.broadcast_arrays(*shapes, axis.spacing)[:-1])
        return cls(parts[0], [term(each.weight) for each in products], stacked)

    def changing_drift(
        self, times: Array, means: Mapping[str, Array] | None = None
    ) -> SeparableDrift | None:
        """The part of the drift that changes, or None if it is not finite."""
        scope = {**self.unforced.parameters((1, -1)), "t": times[:, None], **(means or {})}
        columns = [self.unforced.sampler.evaluate(each, scope, 2) for each in self.weights]
        weights = np.stack(np.broadcast_arrays(*columns), axis=2)
        finite = float(np.abs(weights).max()) * self._largest < LARGEST
        return SeparableDrift(weights, self.shapes) if finite else None

    def coefficients(
        self, times: Array, means: Mapping[str, Array] | None = None
    ) -> Coefficients | None:
        """The equation at each of `times`, or None if its changing drift is not finite."""
        if (changing_drift := self.changing_drift(times, means)) is None:
            return None
        coefficients = self.unforced.coefficients(times)
        velocity = coefficients.velocity[0]
        if velocity.shape[-1] == 1:
            velocity = np.broadcast_to(velocity, (*velocity.shape[:2], self.shapes.shape[-1]))
        return dataclasses.replace(coefficients, velocity=(velocity,), separable=changing_drift)
