"""Walls whose outflow returns at once, on top of any solver for absorbing ones.

Let y solve the absorbing system, and z_b be its response to a unit flux at wall b's point of
return. Then x = y + Σ J_b z_b, and the outflows J follow from a system of two (Sherman and Morrison
1950). It is written with what each response loses for good, so that nothing is subtracted.
"""

from typing import Any

import numpy as np

from fpgpu.arrays import Array, total, typed
from fpgpu.flux.coefficients import Coefficients
from fpgpu.linalg.resolvent import Resolvent


def outflows(
    own: tuple[Any, Any], sunk: tuple[Any, Any], across: tuple[Any, Any]
) -> tuple[Any, Any]:
    """J at both walls, from y's `own`. Of each z, so much is `sunk` or leaves by the other wall."""
    determinant = sunk[0] * sunk[1] + sunk[0] * across[1] + sunk[1] * across[0]
    return (
        ((sunk[1] + across[1]) * own[0] + across[1] * own[1]) / determinant,
        ((sunk[0] + across[0]) * own[1] + across[0] * own[0]) / determinant,
    )


def shares(place: Array, cells: int, xp: Any = np) -> Array:
    """A unit mass at a `place` that counts cells, shared between the nearest two."""
    index = xp.asarray(np.arange(cells, dtype=place.dtype))
    return typed(xp.maximum(1 - xp.abs(index - place), 0))


class Reinjection:
    """The responses of a solver that has just been factored with `shift`."""

    def __init__(self, solver: Resolvent, coefficients: Coefficients, shift: float) -> None:
        kernels, grid, loss = solver.kernels, solver.grid, solver.rates.loss
        self._exits = solver.rates.exits
        self._responses: dict[int, Array] = {}
        self._sunk: list[Any] = [1.0, 1.0]
        self._across: list[Any] = [0.0, 0.0]
        for wall in (at for at in (0, 1) if grid.walls[at].returns):
            unit = shares(coefficients.walls[wall][0], grid.size, kernels.xp)
            unit = kernels.filled(unit, (solver.members, grid.size))
            self._responses[wall] = response = solver.solve(unit, kernels.xp.zeros_like(unit))
            self._sunk[wall] = total(response * (shift if loss is None else shift + loss))
            self._across[wall] = self._leaving(response)[1 - wall]

    def _leaving(self, masses: Array) -> tuple[Any, Any]:
        lower, upper = (
            0.0 if rate is None else (rate * masses[:, -wall])[:, None]
            for wall, rate in enumerate(self._exits)
        )
        return lower, upper

    def complete(self, masses: Array) -> None:
        """Turn the absorbing system's solution into the whole one."""
        sunk, across = ((each[0], each[1]) for each in (self._sunk, self._across))
        flows = outflows(self._leaving(masses), sunk, across)
        for wall, response in self._responses.items():
            masses += flows[wall] * response
