"""The velocity and the diffusion on the faces of one axis, from an equation's terms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fpgpu.arrays import Array, along, typed
from fpgpu.errors import ProblemError
from fpgpu.flux.chang_cooper import face_speeds
from fpgpu.grid.axes import Axis, Grid
from fpgpu.model.coefficient import Coefficient
from fpgpu.quadrature import cell_integrals, feller, rough_faces
from fpgpu.quadrature.panels import Integrands

if TYPE_CHECKING:
    from fpgpu.assembly.equation import Equation

NOISE_ADVICE = "It is an amplitude: make it 0 or more, with abs(...) if need be."


def faces_of(equation: "Equation", index: int, times: Array) -> tuple[Array, Array]:
    """Sampled where the terms are smooth, and else integrated. The work has this axis last."""
    problem, grid, face = equation.problem, equation.grid, equation.face(index)
    axis, position = grid.axes[index], grid.cell_axes[index]
    drift = equation.sample(face.drift, times, {index: axis.drift_points})
    if face.drift.names & set(problem.axes) == set(problem.axes[1 - index :][:1]):
        drift = _mean_across(equation, face.drift, times, drift, index)
    noise = equation.sample(face.noise, times, {index: axis.noise_points}, NOISE_ADVICE)
    drift, noise = drift.swapaxes(position, -1), noise.swapaxes(position, -1)
    diffusion = noise * noise / 2
    found = equation.sampler.faces(drift, diffusion, face.slope_share, axis)
    if face.potential:
        found = found[0] + potential_drift(equation, face.potential, times, found[1]), found[1]
    # A capacity along one axis holds in the plane only if the two motions are independent.
    capacities = problem.independent_axes
    if equation.rough_faces:
        lines = _lines(equation, index, times)
        if better := rough_faces.integrated_faces(
            face, lines, axis, found, diffusion, equation.level, capacities
        ):
            what = f"{(face.potential or face.drift).what} or {face.noise.what}"
            equation.note_integrated(what, better[0] + better[1])
            found = better
    for wall in (2 * index, 2 * index + 1):
        graded = capacities and axis.stretch and axis.stretch.graded[wall % 2]
        if (graded or grid.walls[wall].leaks) and (end := boundary_class(equation, wall, times)):
            end = end._replace(
                reachable=end.reachable | (end.attracting & equation.opens_attracting_walls)
            )
            found = _at_wall(found, axis, wall % 2, end, bool(graded))
    return found[0].swapaxes(position, -1), found[1].swapaxes(position, -1)


def potential_drift(
    equation: "Equation",
    term: Coefficient,
    times: Array,
    diffusion: Array,
    state: Mapping[str, Array] | None = None,
) -> Array:
    """−ΔU/h across each face, and with a kT that times D/kT.

    Its Péclet number is then −ΔU/kT, so Boltzmann's density is exact at the centres.
    """
    (axis,), temperature = equation.grid.axes, equation.problem.temperature
    levels = equation.sample(term, times, {0: axis.inner_points}, state=state)
    if levels.shape[-1] == 1:
        return typed(0 * levels)
    falls = levels[..., :-1] - levels[..., 1:]
    if axis.periodic:  # The seam's face has a half cell at each end, and no jump between them.
        falls[..., 0] += falls[..., -1]
        falls[..., -1] = falls[..., 0]
    if temperature is None:
        return typed(falls / axis.spacing)
    energy = equation.sample(temperature, times)
    equation.block.refuse(
        (energy <= 0).swapaxes(0, 1), ProblemError, "kT is not positive. Make it so."
    )
    return typed(falls / axis.spacing * (diffusion / energy))


def _lines(equation: "Equation", index: int, times: Array) -> Integrands:
    """The terms of one axis, in rows of (time, member) and in the plane the other axis."""
    ndim, names = equation.grid.ndim + 1, equation.problem.axes
    scope = equation.parameters((1, -1, 1)[:ndim]) | {"t": along(times, -ndim)}
    if ndim > 2:
        scope[names[1 - index]] = equation.grid.axes[1 - index].centres[None, None]
    return Integrands(equation.face(index).terms, [names[index]], scope, ndim)


def _mean_across(
    equation: "Equation", term: Coefficient, times: Array, samples: Array, index: int
) -> Array:
    """A drift along one axis that varies only across it, averaged over each face."""
    if equation.grid.ndim == 1:
        return samples
    across, name = Grid((equation.grid.axes[1 - index],)), equation.problem.axes[1 - index]
    integrands = Integrands([term], [name], equation.parameters((1, -1)) | {"t": times[:, None]}, 2)
    line = samples.reshape(*samples.shape[:2], -1)
    masses = cell_integrals.cell_masses(
        integrands, term, across, line, equation.level, keep_mean=False
    )
    return samples if masses is None else (masses / across.volumes).reshape(samples.shape)


def boundary_class(equation: "Equation", wall: int, times: Array) -> feller.BoundaryClass | None:
    """See `Equation.boundary_class`."""
    face, (axis, _, end) = equation.face(wall // 2), equation.grid.beside(wall)
    name = equation.problem.axes[wall // 2]
    regular = all(term.table or term.is_polynomial(name) for term in face.terms)
    if axis.periodic or (name not in face.noise.names and regular):
        return None
    lines = _lines(equation, wall // 2, times)
    rows = np.arange(lines.rows).reshape(lines.shape)
    # On graded cells the test needs the axis's own scale, and not that of the smallest cell.
    width = np.median(axis.widths) if axis.stretch else axis.widths[end]
    found = face.boundary_class(
        lines, rows, np.asarray(axis.edges[end]), np.asarray(-width if end else width)
    )
    if not found.singular.any():
        return None
    return found._replace(reachable=found.reachable | ~found.singular)


def _at_wall(
    found: tuple[Array, Array], axis: Axis, upper: int, end: feller.BoundaryClass, graded: bool
) -> tuple[Array, Array]:
    """The faces beside a singular wall: closed if it cannot be reached.

    On the solver's own graded cells, a density that goes as d^α with −1 < α < 0 also gives the
    last cell its true capacity, which is 2^α/(1 + α) times that of its centre value.
    """
    shape = np.broadcast_shapes(
        *(each.shape for each in found), (*end.reachable.shape, axis.cells + 1)
    )
    velocity, diffusion = (np.array(np.broadcast_to(each, shape)) for each in found)
    closed = ~end.reachable | (not axis.walls[upper].leaks)
    for values in (velocity, diffusion):
        values[..., -upper] *= end.reachable
    if graded:
        face, power = (-2 if upper else 1), end.density_power
        power = np.where(closed & end.singular & (power > -1) & (power < 0), power, 0)
        capacity = 2**power / (1 + power)
        conductance = diffusion[..., face] / axis.spacing[face]
        forward, backward = face_speeds(velocity[..., face], conductance)
        top = np.maximum(
            *((forward, backward / capacity) if upper else (forward / capacity, backward))
        )
        with np.errstate(all="ignore"):
            peclet = velocity[..., face] / conductance + np.log(capacity) * (1 if upper else -1)
            changed = rough_faces.from_speeds(top, peclet, axis.spacing[face])
        for values, new in zip((velocity, diffusion), changed, strict=True):
            values[..., face] = np.where(power < 0, new, values[..., face])
    return velocity, diffusion
