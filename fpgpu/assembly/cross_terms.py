"""The mixed diffusion D_xy = ρ σ_x σ_y/2 of correlated noise, sampled on the faces."""

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.assembly.faces import NOISE_ADVICE
from fpgpu.assembly.terms import Terms
from fpgpu.errors import ProblemError
from fpgpu.flux.correlation import sides
from fpgpu.model.problem import CORRELATION_ADVICE

_ROUNDING = 1e-12  # Free: by which a formula may pass ±1


def checked_correlation(terms: Terms, times: Array, points: dict[int, Array]) -> Array:
    """Its samples."""
    assert terms.problem.correlation_term is not None
    correlation = terms.sample(terms.problem.correlation_term, times, points)
    terms.block.refuse(
        (np.abs(correlation) > 1 + _ROUNDING).swapaxes(0, 1),
        ProblemError,
        f"correlation is beyond ±1 somewhere. {CORRELATION_ADVICE}",
    )
    return correlation


def cross_terms(terms: Terms, index: int, times: Array) -> tuple[Array, Array]:
    """For the faces of one axis: D_xy at their ends, and the drift that the calculus adds.

    For x that is ρ σ_y (∂σ_x/∂y)/2 in Stratonovich's reading, and ∂D_xy/∂y in the isothermal one.
    """
    problem = terms.problem
    grid = terms.grid
    across = grid.axes[1 - index]
    position = grid.cell_axes[1 - index]
    ends = np.concatenate([across.inner_points[:1], across.edges[1:-1], across.inner_points[-1:]])
    points = {index: grid.axes[index].drift_points, 1 - index: ends}
    correlation = checked_correlation(terms, times, points)
    own, other = (
        terms.sample(problem.noises[each], times, points, NOISE_ADVICE)
        for each in (index, 1 - index)
    )
    weight = correlation * other / 2
    cross = weight * own
    widths = along(across.widths, position)
    if problem.calculus == "ito":
        return cross, np.zeros((1, 1, 1, 1))
    below, above = sides(cross if problem.calculus == "isothermal" else own, position)
    drift = (above - below) / widths
    if problem.calculus == "stratonovich":
        drift = drift * np.add(*sides(weight, position)) / 2
    return cross, drift
