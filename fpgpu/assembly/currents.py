"""The currents that follow from a density and its equation."""

import numpy as np

from fpgpu.arrays import Array, at, beside
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given
from fpgpu.flux import chang_cooper
from fpgpu.model.problem import AXES

CURRENTS = ("current", "current_x", "current_y")
_JUST_AFTER_START = 1e-14  # As a share of the run


def currents(
    equation: Equation,
    times: Array,
    density: Array,
    end: float = 0.0,
    corrected: Array | None = None,
) -> dict[str, Array]:
    """The flux through the faces, for densities shaped (member, [time,] *cells).

    `end` is that of the run, if it goes on after the last of `times`. `corrected` marks the
    members that took the corrected flux, if the equation does not say.
    """
    if corrected is not None and (marks := np.asarray(corrected) > 0).any():
        found = currents(equation.changed(corrected=True), times, density, end)
        plain = {} if marks.all() else currents(equation, times, density, end)
        return found | {name: np.where(marks, found[name].T, plain[name].T).T for name in plain}
    grid = equation.grid
    # The start needs no coefficients, so they may be singular at t = 0.
    when = np.maximum(times, _JUST_AFTER_START * (end or times[-1])) if len(times) else np.zeros(1)
    density = density if len(times) else density[:, None]
    coefficients = coefficients_given(equation, when, density).map(
        lambda values: beside(values, density).swapaxes(0, 1)
    )
    closed_at_rest = not len(times) and not (equation.problem.is_fed or grid.takes_mass_at_walls)
    fluxes = chang_cooper.currents(coefficients, grid, density, closed_at_rest)
    names = ["current"] if grid.ndim == 1 else [f"current_{name}" for name in AXES]
    return {
        name: flux if len(times) else flux[:, 0] for name, flux in zip(names, fluxes, strict=True)
    }


def outflow_at_start(equation: Equation, density: Array, end: float) -> Array:
    """The rate at which each wall takes mass just after t = 0, in a run that lasts until `end`."""
    grid = equation.grid
    rates = np.zeros((1, 1, len(grid.walls)))
    if not equation.problem.has_exit:
        return rates
    found = coefficients_given(equation, np.array([_JUST_AFTER_START * end]), density)
    pairs = zip(*chang_cooper.wall_rates(found.map(np.asarray), grid), strict=True)
    masses = density[:, 0] * grid.volumes
    for wall, (exits, feed) in enumerate(pairs):
        if exits is not None:
            net = exits[0] * masses[at(*grid.beside(wall)[1:])] - (0 if feed is None else feed[0])
            rates = rates + net.reshape(len(net), 1, -1).sum(axis=2, keepdims=True) * (
                np.arange(rates.shape[2]) == wall
            )
    return rates
