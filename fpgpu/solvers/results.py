"""What the solvers return, and what `load` reads back."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.model.coefficient import CoefficientLike, coefficient
from fpgpu.model.problem import AXES, Problem
from fpgpu.model.spec import has_callable_term, problem_from_spec
from fpgpu.scheme.grid import Axis, Grid, along
from fpgpu.solvers import fields
from fpgpu.solvers.sampling import Sampler
from fpgpu.storage import files, gridded
from fpgpu.storage.header import Chunk, Header

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class _Field:
    """An attribute that shows a stored field with the sweep's axes in front."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        return self if result is None else result._shaped(self._name)


class Result:
    """What all results have. Each array starts with the sweep's axes.

    Attributes
    ----------
    warnings : ndarray of int
        For each member, the sum of its doubts: 1 for a coarse grid, 2 for strong drift,
        4 for a layer at a wall, 8 for a long step.
    status : ndarray of int
        0 if solved. In a batch, 1 for bad input and 2 for no convergence, with NaN values.
    """

    warnings, status = _Field(), _Field()

    def __init__(self, header: Header, chunk: Chunk) -> None:
        self._header, self._chunk = header, chunk

    @property
    def sweep(self) -> dict[str, Array]:
        """The swept values, by name."""
        return self._header.sweep.values

    @property
    def backend(self) -> str:
        """The backend that computed this."""
        return self._header.backend

    @property
    def settings(self) -> dict[str, Any]:
        """The options that decided the numbers."""
        return self._header.settings

    @property
    def reasons(self) -> dict[int, str]:
        """Why members of a batch failed, by flat index."""
        return self._chunk.reasons

    def to_xarray(self) -> "xarray.Dataset":
        """Everything as a labelled data set, as a saved file opens.

        Returns
        -------
        xarray.Dataset
        """
        return gridded.to_dataset(self._header, self._complete())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `load` reads back.

        Parameters
        ----------
        path : path
            Ends in .nc, .zarr, or .csv. A CSV file holds all but densities and currents.
        overwrite : bool
            Whether an existing result may be replaced.
        """
        files.write(path, self._header, [self._complete()], overwrite)

    def plot(self, kind: str = "auto", **options: Any) -> "Figure":
        """Draw the result.

        Parameters
        ----------
        kind : {"auto", "density", "heatmap", "moments"}
            "auto" draws curves over time for one member, and a heat map for a sweep.
        **options
            ``over`` names the swept parameter to plot against, and ``at`` picks the values
            nearest those given for the others and for t, as in ``at={"t": 1}``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from fpgpu import plot

        return plot.draw(self.to_xarray(), kind, **options)

    def __repr__(self) -> str:
        sizes = [f"{name}: {size}" for name, size in self._header.sweep_dims.items()]
        coords = self._header.coords
        sizes += [f"{name}: {len(coords[name])}" for name in ("t", *AXES) if name in coords]
        held = ", ".join(sorted(self._header.variables))
        return f"<{type(self).__name__} ({', '.join(sizes)}) from {self.backend}\n  {held}>"

    def _flat(self, name: str) -> Array:
        if name not in self._chunk.fields:
            raise AttributeError(f"This result has no {name}: it was not computed, or not kept.")
        return self._chunk.fields[name]

    def _shaped(self, name: str) -> Any:
        values = self._flat(name)
        return values.reshape(self._header.sweep.shape + values.shape[1:])[()]

    def _complete(self) -> Chunk:
        return Chunk(0, {name: self._flat(name) for name in self._header.variables}, self.reasons)


class Solution(Result):
    """A density over time or at rest. At rest, the arrays have no t axis.

    Attributes
    ----------
    density : ndarray, (*sweep, t, x) or (*sweep, t, x, y)
        Values at the cell centres.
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

    density, mass, mean, variance = _Field(), _Field(), _Field(), _Field()
    absorbed, lost, added, wall_mass = _Field(), _Field(), _Field(), _Field()
    mass_error, least_density = _Field(), _Field()
    steps, cycles, direct = _Field(), _Field(), _Field()

    def __init__(self, header: Header, chunk: Chunk, problem: Problem | None = None) -> None:
        super().__init__(header, chunk)
        self._problem = problem

    @property
    def x(self) -> Array:
        """The cell centres."""
        return self._header.coords["x"]

    @property
    def y(self) -> Array | None:
        """The cell centres of the second axis, or None on a line."""
        return self._header.coords.get("y")

    @property
    def t(self) -> Array | None:
        """The output times, or None at rest."""
        return self._header.coords.get("t")

    @property
    def edges(self) -> Any:
        """The cell edges. In the plane, a pair."""
        edges = tuple(axis.edges for axis in self._grid.axes)
        return edges[0] if len(edges) == 1 else edges

    @property
    def current(self) -> Any:
        """The flux through the faces, (*sweep, t, x + 1). In the plane, a pair."""
        if self.y is None:
            return self._shaped("current")
        return self._shaped("current_x"), self._shaped("current_y")

    @property
    def covariance(self) -> Array:
        """In the plane, the covariance matrix, (*sweep, t, 2, 2)."""
        across, variance = self._shaped("covariance"), self.variance
        entries = np.stack([variance[..., 0], across, across, variance[..., 1]], axis=-1)
        return entries.reshape(*variance.shape, 2)

    @property
    def error_estimate(self) -> Any:
        """Each member's estimated L1 error at its worst output, or None if not asked for."""
        return self._shaped("error_estimate") if "error_estimate" in self._chunk.fields else None

    def expectation(self, f: CoefficientLike) -> Any:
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
        return integral.reshape(sweep.shape + integral.shape[1:])[()]

    @cached_property
    def _grid(self) -> Grid:
        coords, walls = self._header.coords, self._header.problem["boundary"]
        pairs = zip(AXES, walls if "y" in coords else [walls], strict=False)
        return Grid(tuple(Axis(coords[f"{name}_edge"], tuple(pair)) for name, pair in pairs))

    def _flat(self, name: str) -> Array:
        stored = self._chunk.fields
        if name not in stored and name in fields.DERIVED and "density" in stored:
            self._derive(currents=name in fields.CURRENTS)
        return super()._flat(name)

    def _derive(self, currents: bool) -> None:
        """Fill in fields that follow from the density, a few members at a time."""
        density, sweep, grid = self._chunk.fields["density"], self._header.sweep, self._grid
        times = np.empty(0) if self.t is None else self.t
        size = max(2**18 // density[0].size, 1)
        derived: dict[str, Array] = {}
        if currents and self._problem is None:
            if has_callable_term(self._header.problem):
                raise AttributeError(
                    "This file has no currents, and cannot hold the callable that they follow "
                    "from. Run the batch with keep='all'."
                )
            self._problem = problem_from_spec({**self._header.problem, "initial": None}, None)
        for first in range(0, sweep.size, size):
            block = sweep.block(first, min(first + size, sweep.size))
            block = block.take(self._chunk.fields["status"][block.index] == 0)
            if not len(block):
                continue
            if currents and self._problem:
                part = fields.currents(
                    Sampler(self._problem, grid, block), times, density[block.index]
                )
            else:
                part = fields.summaries(density[block.index], grid)
            for name, values in part.items():
                if name not in derived:
                    derived[name] = np.full((sweep.size, *values.shape[1:]), np.nan, values.dtype)
                derived[name][block.index] = values
        self._chunk.fields.update(derived)


class FirstPassage(Result):
    """Where and how soon a start is absorbed.

    Attributes
    ----------
    probability : ndarray, (*sweep, 2), in the plane (*sweep, 4)
        The chance of leaving through the lower and upper wall of x, then of y.
    lost : ndarray, (*sweep)
        The chance of being killed by the loss first.
    mean_time : ndarray, (*sweep)
        The mean time until any of these.
    cycles, direct : ndarray, (*sweep)
        As in `Solution`.
    """

    probability, lost, mean_time = _Field(), _Field(), _Field()
    cycles, direct = _Field(), _Field()


class Spectrum(Result):
    """Relaxation rates, as `load` reads them from a batch's file.

    Attributes
    ----------
    rates : ndarray, (*sweep, count)
    """

    rates = _Field()


def load(path: str | os.PathLike[str]) -> Any:
    """Read back what `save`, `run_batch` or ``fpgpu run`` wrote.

    Parameters
    ----------
    path : path
        A .nc, .zarr or .csv result.

    Returns
    -------
    Solution, FirstPassage or Spectrum

    Raises
    ------
    ProblemError
        If the file is no finished fpgpu result, or has a newer format than this version reads.
    """
    header, chunk = files.read(path)
    kinds = {"first_passage": FirstPassage, "relaxation_rates": Spectrum}
    return kinds.get(header.task, Solution)(header, chunk)
