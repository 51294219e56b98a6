"""A drift that is a sum of products a(t)·g(x), which needs no array of steps × members × faces."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fpgpu.arrays import Array
from fpgpu.discretization.coefficients import MOST_SHAPES, Coefficients, Forcing
from fpgpu.discretization.equation import LARGEST, DiscreteEquation
from fpgpu.errors import ProblemError
from fpgpu.expressions.separation import separate
from fpgpu.expressions.tree import Node
from fpgpu.model.coefficient import Coefficient


@dataclass(frozen=True)
class Separable:
    """An `equation` as the `unforced` one, with its `shapes` and their `weights`."""

    equation: DiscreteEquation
    unforced: DiscreteEquation
    weights: list[Coefficient]
    shapes: Array

    @classmethod
    def of(cls, equation: DiscreteEquation) -> "Separable | None":
        """None unless the drift separates into parts that are smooth enough to be sampled."""
        (drift, *others), noise = equation.problem.drifts, equation.problem.noises[0]
        if others or drift.tree is None or "t" not in drift.names or "t" in noise.names:
            return None
        found = separate(drift.tree)
        if found is None or len(found[1]) > MOST_SHAPES:
            return None

        def term(tree: Node) -> Coefficient:
            return Coefficient(drift.what, tree.names, tree, drift.spec, tree)

        (constant, products), (axis,) = found, equation.grid.axes
        terms = [term(each.shape) for each in products]
        parts = [dataclasses.replace(equation, drift=each) for each in (term(constant), *terms)]
        try:
            shaped = [part for part in parts[1:] if part.drift and "x" in part.drift.names]
            if not all(part.samples_suffice for part in (parts[0], *shaped)):
                return None
            shapes = [equation.sample(each, points={0: axis.drift_points})[0] for each in terms]
        except ProblemError:  # The whole drift may be fine, or has the better message.
            return None
        stacked = np.stack(np.broadcast_arrays(*shapes, axis.spacing)[:-1])
        return cls(equation, parts[0], [term(each.weight) for each in products], stacked)

    def coefficients(self, times: Array) -> Coefficients:
        """The equation at each of `times`, with a forcing."""
        scope = self.equation.parameters((1, -1)) | {"t": times[:, None]}
        columns = (self.equation.sampler.evaluate(each, scope, 2) for each in self.weights)
        weights = np.stack(np.broadcast_arrays(*columns), axis=2)
        if not float(np.abs(weights).max()) * float(np.abs(self.shapes).max()) < LARGEST:
            return self.equation.coefficients(times)  # It says what is wrong, and where.
        found = self.unforced.coefficients(times)
        velocity = found.velocity[0]
        velocity = np.broadcast_to(velocity, (*velocity.shape[:2], self.shapes.shape[-1]))
        forcing = Forcing(weights, self.shapes)
        return dataclasses.replace(found, velocity=(velocity,), forcing=forcing)
