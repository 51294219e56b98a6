"""The coefficients on the nodes, in Itô's form and in the nodes' own index.

With the step J = dx/dξ, the index ξ has the drift f/J − D J′/J³ and the diffusion D/J².
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, along, typed
from fpgpu.assembly.cross_terms import checked_correlation
from fpgpu.assembly.faces import checked_temperature, noise_advice
from fpgpu.assembly.terms import Terms
from fpgpu.grid.nodes import Nodes

_OFF_WALL = 1e-8  # Free: a term may be undefined on a wall, so it is taken this many steps inside.
_NUDGE = 1e-4  # Derived: in steps. A difference over this errs by 1e-9, and rounding by 1e-12.
Points = dict[int, Array]


class Fields(NamedTuple):
    """Each is (member, *nodes), with length 1 where it does not vary. The flux along an axis is

    drift·m − ∂(diffusion·m) − ∂(cross·m), where the last slope is along the other axis.
    """

    drifts: list[Array]
    diffusions: list[Array]
    cross: Array | None
    loss: Array | None


def node_axes(terms: Terms) -> list[Nodes]:
    """The axes of an equation that is solved on nodes."""
    return [axis for axis in terms.grid.axes if isinstance(axis, Nodes)]


def inside(axis: Nodes, shift: float = 0.0) -> Array:
    """The nodes, moved by so many steps, but not onto a wall."""
    lo, hi = axis.edges[[0, -1]] + _OFF_WALL * axis.steps[[0, -1]] * [1, -1]
    return typed(np.clip(axis.centres + shift * axis.steps, lo, hi))


def fields(terms: Terms, time: float) -> Fields:
    """At one time."""
    problem = terms.problem
    axes = node_axes(terms)
    times = np.array([time])
    points = dict(enumerate(map(inside, axes)))
    steps = [along(axis.steps, at) for axis, at in zip(axes, terms.grid.cell_axes, strict=True)]

    def slope(index: int, function: Callable[[Points], Array]) -> Array:
        below, above = (inside(axes[index], side * _NUDGE) for side in (-1, 1))
        rise = function(points | {index: above}) - function(points | {index: below})
        return typed(rise / along(above - below, terms.grid.cell_axes[index]))

    def noise(index: int, places: Points) -> Array:
        return terms.sample(problem.noises[index], times, places, noise_advice(problem, index))

    def diffusion(index: int, places: Points) -> Array:
        return typed(noise(index, places) ** 2 / 2)

    def cross(places: Points) -> Array:
        return typed(
            checked_correlation(terms, times, places) * noise(0, places) * noise(1, places) / 2
        )

    drifts = []
    diffusions = []
    for index, (axis, step) in enumerate(zip(axes, steps, strict=True)):
        face = terms.face(index)
        drift = terms.sample(face.drift, times, points)
        own = diffusion(index, points)
        if face.slope_share != 1 and problem.axes[index] in face.noise.names:
            drift = drift + (1 - face.slope_share) * slope(index, partial(diffusion, index))
        if face.potential:
            mobility = own / checked_temperature(terms, times) if face.temperature else 1.0
            drift = drift - mobility * slope(index, partial(terms.sample, face.potential, times))
        if problem.correlation_term and problem.calculus == "isothermal":
            drift = drift + slope(1 - index, cross)
        elif problem.correlation_term and problem.calculus == "stratonovich":
            weight = checked_correlation(terms, times, points) * noise(1 - index, points) / 2
            drift = drift + weight * slope(1 - index, partial(noise, index))
        diffusions.append(own[0] / step**2)
        drifts.append(drift[0] / step - diffusions[-1] * axis.bends.reshape(step.shape))
    return Fields(
        drifts,
        diffusions,
        cross(points)[0] / (steps[0] * steps[1]) if problem.correlation_term else None,
        terms.sample(problem.loss_term, times, points)[0] if problem.loss_term else None,
    )
