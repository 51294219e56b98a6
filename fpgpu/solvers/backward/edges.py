"""Values beside the edges of regions, over which no polynomial may reach."""

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.regions import owners
from fpgpu.assembly.terms import NO_TIME, Terms, region_at
from fpgpu.grid.axes import Grid
from fpgpu.quadrature.cut_cells import FREE
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.solvers.backward.payoffs import Payoffs
from fpgpu.solvers.backward.readout import Readout

_LAYERS = 4  # Derived: of cells that a polynomial around a start may reach into a region
_BAND = 7  # Derived: cells from an edge, within which the next coarser level reads such cells


class CutReadout(Readout):
    """The same as a `plain` one, but it continues the values smoothly into the regions.

    A start inside one gets its payoff, or NaN if it reflects. Derivatives beside an edge are of
    first order at best, and are judged only if they are `wanted`.
    """

    def __init__(
        self, plain: Readout, equation: Equation, user: Terms, payoffs: Payoffs, wanted: bool
    ) -> None:
        vars(self).update(vars(plain))
        grid = equation.grid
        self._is_free = (owners(equation) == FREE)[:, None]
        self._wanted = wanted
        scope = user.scope(NO_TIME, dict(enumerate(self.starts)))
        region = region_at(user.problem, scope, grid.ndim + 2)
        self._is_inside = (region != FREE).swapaxes(0, 1)
        self._paid = np.full(region.shape, np.nan)
        for number, wall in enumerate(grid.regions):
            term = payoffs.exits.get(len(grid.walls) + number)
            payoff = term(scope, region.ndim) if term else 0.0 if wall.leaks else np.nan
            self._paid = np.where(region == number, payoff, self._paid)

    def read(self, values: Array, is_relative: bool) -> list[Array]:
        value, *others = super().read(_continued(values, self._is_free, self._grid), False)
        paid = self._paid.swapaxes(0, 1)
        inside = self._is_inside[..., None]
        derivatives = (np.where(inside, 0 * paid[..., None], each) for each in others)
        return [np.where(self._is_inside, paid, value), *derivatives]

    def answer(self, read: list[Array], is_relative: bool) -> Answer:
        from scipy.ndimage import maximum_filter

        if self._wanted:
            return super().answer(read, is_relative)
        near = maximum_filter(~self._is_free, 2 * _BAND + 1, axes=self._grid.cell_axes)
        near = self.nearest(np.broadcast_to(near, (len(read[0]), *near.shape[1:])))[..., None]
        answer = super().answer([read[0], *(np.where(near, 0, each) for each in read[1:])], False)
        for quantity, values in zip(q.DERIVATIVES[1:], read[1:], strict=True):
            shape = answer[quantity].shape
            answer[quantity] = values.reshape(shape)
            floor = answer[quantity.floor].reshape(values.shape)
            answer[quantity.floor] = np.where(near, np.inf, floor).reshape(shape)
        return answer


def _continued(values: Array, is_known: Array, grid: Grid) -> Array:
    """Each layer of cells gets the mean of the straight lines that lead into it along the axes."""
    values = np.where(is_known, values, 0.0)
    for _ in range(_LAYERS):
        sums = np.zeros(values.shape)
        weights = np.zeros(is_known.shape)
        for wall in range(len(grid.walls)):
            (axis, position, end) = grid.beside(wall)
            step = -1 if end else 1
            next_known, far_known = (np.roll(is_known, k * step, position) for k in (1, 2))
            if not axis.periodic:
                inward = np.arange(axis.cells)[::step]
                next_known &= along(inward > 0, position)
                far_known &= along(inward > 1, position)
            beside, far = (np.roll(values, k * step, position) for k in (1, 2))
            # A single cell gives only a level line, which counts where there is no other.
            weight = next_known * np.where(far_known, 1.0, np.finfo(float).eps)
            sums += weight * np.where(far_known, 2 * beside - far, beside)
            weights += weight
        is_new = ~is_known & (weights > 0)
        values = np.where(is_new, sums / np.where(is_new, weights, 1), values)
        is_known = is_known | is_new
    return values
