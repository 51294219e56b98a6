"""A density over time or at rest."""

from functools import cached_property
from typing import Any

import numpy as np

from fpgpu.arrays import Array, FloatArray, IntArray, along
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.discretization.grid import Axis, Grid
from fpgpu.model.coefficient import CoefficientLike, coefficient
from fpgpu.model.problem import AXES, Problem
from fpgpu.model.spec import has_callable_term, problem_from_spec
from fpgpu.results.base import Field, Result
from fpgpu.results.currents import CURRENTS, currents
from fpgpu.storage.header import Status

_PIECE = 2**18  # Values of the density to work on at once
# Currents wait until they are asked for. A user may change the density in place before that, so
# it is copied when it is first handed out, unless it has more bytes than this.
_LARGEST_COPY = 2**28


class Solution(Result):
    """A density over time or at rest. At rest, the arrays have no t axis.

    Attributes
    ----------
    mass : ndarray, (*sweep, t)
        The mass inside the domain.
    mean, variance : ndarray, (*sweep, t), in the plane (*sweep, t, 2)
        Moments of the mass that is inside, so conditional on survival.
    absorbed : ndarray, (*sweep, t, 2), in the plane (*sweep, t, 4)
        Mass taken so far by the lower and upper wall of x, then of y. At rest, its rate.
    lost, added : ndarray, (*sweep, t)
        Mass taken so far by the loss, and given by the source. At rest, their rates.
    wall_mass : ndarray, shaped like `absorbed`
        The mass within 2% of the domain's length of each wall.
    mass_error : ndarray, (*sweep)
        The relative drift that rounding left in the mass balance, before it was scaled away.
    least_density : ndarray, (*sweep)
        The smallest value of the density.
    steps, cycles : ndarray of int, (*sweep)
        Time steps, and two-level cycles over all of them.
    direct : ndarray, (*sweep)
        In the plane, 1 where a sparse direct solve was used.
    """

    mass = Field[FloatArray]()
    mean = Field[FloatArray]()
    variance = Field[FloatArray]()
    absorbed = Field[FloatArray]()
    lost = Field[FloatArray]()
    added = Field[FloatArray]()
    wall_mass = Field[FloatArray]()
    mass_error = Field[FloatArray]()
    least_density = Field[FloatArray]()
    steps = Field[IntArray]()
    cycles = Field[IntArray]()
    direct = Field[IntArray]()
    _as_solved: Array | None = None

    @cached_property
    def density(self) -> FloatArray:
        """The values at the cell centres, (*sweep, t, x) or (*sweep, t, x, y)."""
        return self._shaped("density")

    @property
    def x(self) -> FloatArray:
        """The cell centres."""
        return self._header.coords["x"]

    @property
    def y(self) -> FloatArray | None:
        """The cell centres of the second axis, or None on a line."""
        return self._header.coords.get("y")

    @property
    def t(self) -> FloatArray | None:
        """The output times, or None at rest."""
        return self._header.coords.get("t")

    @property
    def edges(self) -> FloatArray | tuple[FloatArray, FloatArray]:
        """The cell edges. In the plane, a pair."""
        coords = self._header.coords
        return coords["x_edge"] if self.y is None else (coords["x_edge"], coords["y_edge"])

    @property
    def current(self) -> FloatArray | tuple[FloatArray, FloatArray]:
        """The flux through the faces, (*sweep, t, x + 1). In the plane, a pair."""
        if self.y is None:
            return self._shaped("current")
        return self._shaped("current_x"), self._shaped("current_y")

    @property
    def covariance(self) -> FloatArray:
        """In the plane, the covariance matrix, (*sweep, t, 2, 2)."""
        across, variance = self._shaped("covariance"), self.variance
        entries = np.stack([variance[..., 0], across, across, variance[..., 1]], axis=-1)
        return entries.reshape(*variance.shape, 2)

    @property
    def error_estimate(self) -> FloatArray | None:
        """Each member's estimated L1 error at its worst output, or None if not asked for."""
        return self._shaped("error_estimate") if "error_estimate" in self._chunk.fields else None

    def expectation(self, f: CoefficientLike) -> FloatArray:
        """The integral of f times the density. Mass that has left counts as zero.

        Parameters
        ----------
        f : number, str, callable or Table
            A function of x (and y), t and the parameters.

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t).
        """
        grid, density = self._grid, self._flat("density")
        spec, sweep = self._header.problem, self._header.sweep
        scope: dict[str, Any] = {name: np.float64(value) for name, value in spec["params"].items()}
        if isinstance(spec["sigma"], int | float):
            scope["sigma"] = np.float64(spec["sigma"])
        lines = {
            name: (values, -density.ndim)
            for name, values in sweep.block(0, sweep.size).values.items()
        }
        if self.t is not None:
            lines["t"] = (self.t, 1 - density.ndim)
        for name, axis, position in zip(AXES, grid.axes, grid.cell_axes, strict=False):
            lines[name] = (axis.centres, position)
        for name, (values, position) in lines.items():
            scope[name] = along(values, position)[(None,) * (density.ndim + position)]
        weights = coefficient("f", f, list(scope))(scope, density.ndim) * grid.volumes
        flat = (each.reshape(*each.shape[: -grid.ndim], -1) for each in (density, weights))
        integral = np.vecdot(*flat)
        shaped: FloatArray = integral.reshape(sweep.shape + integral.shape[1:])[()]
        return shaped

    @cached_property
    def _grid(self) -> Grid:
        coords, pairs = self._header.coords, zip(AXES, self._header.walls, strict=False)
        return Grid(tuple(Axis(coords[f"{name}_edge"], pair) for name, pair in pairs))

    def _flat(self, name: str) -> Array:
        stored = self._chunk.fields
        if "density" in stored and not any(each in stored for each in CURRENTS):
            if name in CURRENTS:
                stored.update(self._currents())
                self._as_solved = None
            elif name == "density" and self._as_solved is None:
                density = stored[name]
                self._as_solved = density.copy() if density.nbytes <= _LARGEST_COPY else density
        return super()._flat(name)

    def _equation_problem(self) -> Problem:
        if self._problem is not None:
            return self._problem
        if has_callable_term(self._header.problem):
            raise AttributeError(
                "This file has no currents, and cannot hold the callable that they follow from. "
                "Run the batch with keep='all'."
            )
        return problem_from_spec({**self._header.problem, "initial": None}, None)

    def _currents(self) -> dict[str, Array]:
        """The currents of the density as it was solved, a few members at a time."""
        stored, sweep, problem = self._chunk.fields, self._header.sweep, self._equation_problem()
        density = stored["density"] if self._as_solved is None else self._as_solved
        times = np.empty(0) if self.t is None else self.t
        size = max(_PIECE // density[0].size, 1)
        found: dict[str, Array] = {}
        for first in range(0, sweep.size, size):
            block = sweep.block(first, min(first + size, sweep.size))
            block = block.take(stored["status"][block.index] == Status.SOLVED)
            if not len(block):
                continue
            equation = DiscreteEquation(problem, self._grid, block)
            for name, values in currents(equation, times, density[block.index]).items():
                if name not in found:
                    found[name] = np.full((sweep.size, *values.shape[1:]), np.nan, values.dtype)
                found[name][block.index] = values
        return found
