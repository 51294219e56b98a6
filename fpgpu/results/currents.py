"""The currents that follow from a density and its equation."""

import numpy as np

from fpgpu.arrays import Array, beside
from fpgpu.discretization import chang_cooper
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.model.problem import AXES

CURRENTS = ("current", "current_x", "current_y")
_JUST_AFTER_START = 1e-14  # As a share of the run


def currents(
    equation: DiscreteEquation, times: Array, density: Array, end: float = 0.0
) -> dict[str, Array]:
    """The flux through the faces, for densities shaped (member, [time,] *cells).

    `end` is that of the run, if it goes on after the last of `times`.
    """
    grid = equation.grid
    # The start needs no coefficients, so they may be singular at t = 0.
    when = np.maximum(times, _JUST_AFTER_START * (end or times[-1])) if len(times) else np.zeros(1)
    coefficients = equation.coefficients(when).map(
        lambda values: beside(values, density).swapaxes(0, 1)
    )
    closed_at_rest = not len(times) and equation.problem.source is None
    density = density if len(times) else density[:, None]
    fluxes = chang_cooper.currents(coefficients, grid, density, closed_at_rest)
    names = ["current"] if grid.ndim == 1 else [f"current_{name}" for name in AXES]
    return {
        name: flux if len(times) else flux[:, 0] for name, flux in zip(names, fluxes, strict=True)
    }
