"""The velocity and the diffusion on the faces of one axis, from an equation's terms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.terms import Terms
from fpgpu.errors import ProblemError
from fpgpu.flux.chang_cooper import face_speeds
from fpgpu.grid.axes import Axis, Grid
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.quadrature import cell_integrals, feller, rough_faces
from fpgpu.quadrature.panels import Integrands

_NUDGE = 1e-4  # Free: the share of a place's size over which a potential's slope is taken
NOISE_ADVICE = "It is an amplitude: make it 0 or more, with abs(...) if need be."


def noise_advice(problem: Problem, index: int) -> str | None:
    """What to say if a noise is negative, or None if it may change its sign.

    Only its square enters, unless the noises are correlated. But a number or a table that is
    negative is a mistake.
    """
    noise = problem.noises[index]
    varies = not noise.names.isdisjoint({*problem.axes, "t"})
    return None if varies and not (noise.table or problem.correlation_term) else NOISE_ADVICE


def faces_of(terms: Terms, index: int, times: Array) -> tuple[Array, Array]:
    """Sampled where the terms are smooth, and else integrated. The work has this axis last."""
    problem = terms.problem
    grid = terms.grid
    face = terms.face(index)
    axis = grid.axes[index]
    position = grid.cell_axes[index]
    drift = terms.sample(face.drift, times, {index: axis.drift_points})
    if problem.axes[index] not in face.drift.names:
        drift = mean_across(terms, face.drift, times, drift, {})[0]
    noise = terms.sample(
        face.noise, times, {index: axis.noise_points}, noise_advice(problem, index)
    )
    drift = _last(drift, position)
    noise = _last(noise, position)
    diffusion = noise * noise / 2
    faces = terms.sampler.faces(drift, diffusion, face.slope_share, axis)
    if face.potential:
        faces = faces[0] + potential_drift(terms, index, times, faces[1]), faces[1]
    # A capacity along one axis holds beside others only if the motions are independent.
    capacities = problem.independent_axes
    # Polynomials with a noise that is the same everywhere are smooth, but perhaps at a seam.
    if terms.scheme.integrates_faces and (axis.periodic or not problem.smooth_axes[index]):
        lines = terms.lines(index, times)
        if better := rough_faces.integrated_faces(
            face, lines, axis, faces, diffusion, terms.scheme.level, capacities
        ):
            if problem.region_terms:  # A term need not be defined inside one.
                is_lost = np.isnan(better[0] + better[1])
                better = (
                    np.where(is_lost, faces[0], better[0]),
                    np.where(is_lost, faces[1], better[1]),
                )
            what = f"{(face.potential or face.drift).what} or {face.noise.what}"
            terms.accept_integrals(what, better[0] + better[1])
            faces = better
    for wall in (2 * index, 2 * index + 1):
        graded = capacities and axis.stretch and axis.stretch.graded[wall % 2]
        if (graded or grid.walls[wall].leaks) and (end := terms.boundary_class(wall, times)):
            end = end._replace(
                reachable=end.reachable | (end.attracting & terms.scheme.opens_attracting_walls)
            )
            faces = _at_wall(faces, axis, wall % 2, end, bool(graded))
    return _back(faces[0], position), _back(faces[1], position)


def _last(values: Array, position: int) -> Array:
    """With one axis moved to the end, as `numpy.moveaxis` would. A device has only swaps."""
    for place in range(position, -1):
        values = values.swapaxes(place, place + 1)
    return values


def _back(values: Array, position: int) -> Array:
    for place in reversed(range(position, -1)):
        values = values.swapaxes(place, place + 1)
    return values


def potential_drift(
    terms: Terms,
    index: int,
    times: Array,
    diffusion: Array,
    state: Mapping[str, Array] | None = None,
) -> Array:
    """−ΔU/h across each face of one axis, which comes last. With a kT it is that times D/kT.

    Its Péclet number is then −ΔU/kT, so Boltzmann's density is exact at the centres.
    """
    axis = terms.grid.axes[index]
    term = terms.problem.potentials[index]
    assert term is not None
    temperature = terms.problem.temperature
    levels = terms.sample(term, times, {index: axis.inner_points}, state=state)
    levels = _last(levels, terms.grid.cell_axes[index])
    if levels.shape[-1] == 1:
        return typed(0 * levels)
    falls = levels[..., :-1] - levels[..., 1:]
    if axis.periodic:  # The seam's face has a half cell at each end, and no jump between them.
        falls[..., 0] += falls[..., -1]
        falls[..., -1] = falls[..., 0]
    if temperature is None:
        return typed(falls / axis.spacing)
    return typed(falls / axis.spacing * (diffusion / checked_temperature(terms, times)))


def drift_at(problem: Problem, index: int, scope: Mapping[str, Any]) -> Array:
    """The drift along one axis at any places, with a potential's. It is not checked."""
    ndim = problem.dimensions + 2
    drift = problem.drifts[index](scope, ndim)
    if (potential := problem.potentials[index]) is None:
        return drift
    name = problem.axes[index]
    step = _NUDGE * (np.abs(scope[name]) + _NUDGE)
    below, above = (potential({**scope, name: scope[name] + k * step}, ndim) for k in (-1, 1))
    mobility: Any = 1.0
    if problem.temperature:
        mobility = problem.noises[index](scope, ndim) ** 2 / 2 / problem.temperature(scope, ndim)
    return typed(drift + (below - above) / (2 * step) * mobility)


def checked_temperature(terms: Terms, times: Array) -> Array:
    """The samples of kT."""
    assert terms.problem.temperature is not None
    energy = terms.sample(terms.problem.temperature, times)
    terms.block.refuse(
        (energy <= 0).swapaxes(0, 1), ProblemError, "kT is not positive. Make it so."
    )
    return energy


def mean_across(
    terms: Terms, term: Coefficient, times: Array, samples: Array, fixed: Mapping[str, float]
) -> tuple[Array, bool]:
    """A term's mean over each face, and whether that is more than its samples.

    Along the faces' own axis it does not vary, or is taken at a `fixed` place.
    """
    pairs = zip(terms.problem.axes, terms.grid.axes, strict=True)
    axes = {name: axis for name, axis in pairs if name in term.names and name not in fixed}
    if not axes or samples[0, 0].size < math.prod(axis.cells for axis in axes.values()):
        return samples, False
    across = Grid(tuple(axes.values()))
    scope = terms.parameters((1, -1)) | {"t": times[:, None], **fixed}
    integrands = Integrands([term], [*axes], scope, 2)
    faces = samples.reshape(*samples.shape[:2], *across.shape)
    masses = cell_integrals.cell_masses(
        integrands, term, across, faces, terms.scheme.level, keep_mean=False
    )
    if masses is None or np.isnan(masses).any():
        return samples, False
    return (masses / across.volumes).reshape(samples.shape), True


def _at_wall(
    faces: tuple[Array, Array], axis: Axis, upper: int, end: feller.BoundaryClass, graded: bool
) -> tuple[Array, Array]:
    """The faces beside a singular wall: closed if it cannot be reached.

    On the solver's own graded cells, a density that goes as d^α with −1 < α < 0 also gives each
    cell its true capacity. In the last cell that is 2^α/(1 + α) times that of its centre value.
    """
    shape = np.broadcast_shapes(
        *(each.shape for each in faces), (*end.reachable.shape, axis.cells + 1)
    )
    velocity, diffusion = (np.array(np.broadcast_to(each, shape)) for each in faces)
    closed = ~end.reachable | (not axis.walls[upper].leaks)
    for values in (velocity, diffusion):
        values[..., -upper] *= end.reachable
    if graded:
        power = end.density_power
        power = np.where(closed & end.singular & (power > -1) & (power < 0), power, 0)[..., None]
        capacity = _power_law_capacities(axis, upper, power)
        below = capacity[..., :-1]
        above = capacity[..., 1:]
        conductance = diffusion / axis.spacing
        forward, backward = face_speeds(velocity, conductance)
        with np.errstate(all="ignore"):
            peclet = velocity / conductance + np.log(above / below)
            top = np.maximum(forward / below, backward / above)
            changed = rough_faces.from_speeds(top, peclet, axis.spacing)
        corrected = (power < 0) & np.isfinite(peclet)
        return np.where(corrected, changed[0], velocity), np.where(corrected, changed[1], diffusion)
    return velocity, diffusion


def _power_law_capacities(axis: Axis, upper: int, power: Array) -> Array:
    """The mean of d^α over each cell, over its centre value, with a 1 beyond each wall.

    Without these, the mass heaped in the innermost cells would err by a share that no grid shrinks.
    """
    half = axis.widths / 2 / np.abs(axis.centres - axis.edges[-upper])
    half[-upper] = 1  # Rounding would show, for the power of a tiny distance is not small.
    with np.errstate(divide="ignore"):
        ends = [np.expm1((1 + power) * np.log1p(side * half)) for side in (1, -1)]
    inside = (ends[0] - ends[1]) / (2 * half * (1 + power))
    ones = np.ones((*inside.shape[:-1], 1))
    return np.concatenate([ones, inside, ones], axis=-1)
