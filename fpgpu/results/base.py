"""What all results have: fields with the sweep's axes in front, files and pictures."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast, overload

import numpy as np

from fpgpu import on_cpu
from fpgpu.arrays import Array, FloatArray, IntArray
from fpgpu.errors import public
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.stretching import Stretch
from fpgpu.imports import FIRST_USE
from fpgpu.model.domain import AXES
from fpgpu.model.problem import Problem
from fpgpu.results.answers import described
from fpgpu.results.errors import named_errors
from fpgpu.storage import files, gridded, tabular
from fpgpu.storage.header import Chunk, Header

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

Values = TypeVar("Values")


def cpu_work(header: Header, fields: Mapping[str, Array]) -> tuple[str, ...]:
    """As `Result.on_cpu`."""
    if "on_cpu" not in fields:
        return ("unknown",) if header.backend == "cupy" else ("all",)
    return on_cpu.names(int(np.bitwise_or.reduce(fields["on_cpu"])))


class Field(Generic[Values]):
    """An attribute that shows a stored field with the sweep's axes in front."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self, result: "Result", owner: type) -> Values: ...
    def __get__(self, result: "Result | None", owner: type | None = None) -> Self | Values:
        return self if result is None else cast(Values, result._shaped(self._name))


class Result:
    """What all results have. Each array starts with the sweep's axes.

    Attributes
    ----------
    warnings : ndarray of int
        For each member, the sum of its flags: 1 for a coarse grid, 8 for a long step, 16 for
        rounding, 32 for an accuracy out of reach, and 64 for too few cells to show the density.
    refinement : ndarray of int
        How many times the member's grid was refined by three.
    corrected : ndarray of int
        In the plane, 1 for the members that took the corrected flux.
    high_order : ndarray of int
        With several axes, 1 for the members that took the stencil of high order. Their
        `refinement` is 1.
    status : ndarray of int
        0 if solved. In a batch, 1 for bad input and 2 for no convergence, with NaN values.
    """

    warnings = Field[IntArray]()
    status = Field[IntArray]()

    refinement = Field[IntArray]()
    corrected = Field[IntArray]()
    high_order = Field[IntArray]()

    def __init__(self, header: Header, chunk: Chunk, problem: Problem | None = None) -> None:
        self._header = header
        self._chunk = chunk
        self._problem = problem

    @property
    def sweep(self) -> dict[str, FloatArray]:
        """The swept values, by name."""
        return self._header.sweep.values

    @property
    def walls(self) -> tuple[str, ...]:
        """The names of the columns of ``absorbed`` and the like: walls, and then regions."""
        return tuple(self._header.exits)

    @property
    def backend(self) -> str:
        """The backend that computed this."""
        return self._header.backend

    @property
    def on_cpu(self) -> tuple[str, ...]:
        """The parts of the work that ran on the CPU, for any member.

        Without a card that is ``("all",)``. With one it may hold "callables", "integrals",
        "sparse solves", "modes" and "downloaded arrays". An older file gives ``("unknown",)``.
        """
        return cpu_work(self._header, self._chunk.fields)

    @property
    def settings(self) -> dict[str, Any]:
        """The options that decided the numbers."""
        return self._header.settings

    @property
    def error_estimate(self) -> FloatArray | None:
        """Each member's measured error, or None with ``estimate_error=False``.

        For a density it is the L1 error at the worst output, relative to the mass there. Otherwise
        it is the largest relative error of the probabilities, the time or the rates.
        """
        return self._shaped("error_estimate") if "error_estimate" in self._chunk.fields else None

    @property
    def errors(self) -> dict[str, FloatArray]:
        """The measured error of each quantity, by its name, for each member.

        Each holds the errors of the cells, the steps, the window and any resampling together, at
        the worst output. It is relative to the mass for the density, to the standard deviation for
        the mean and for the root of the variance, and otherwise to the number itself. With
        ``estimate_error=False`` there are none.

        Examples
        --------
        >>> import fpgpu as fp
        >>> walk = fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing")
        >>> bool(fp.first_passage(walk).errors["mean_time"] < 5e-3)
        True
        """
        shape = self._header.sweep.shape
        errors = named_errors(self._header, self._chunk.fields)
        return {name: values.reshape(shape)[()] for name, values in errors.items()}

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

    def to_dataframe(self) -> "pandas.DataFrame":
        """The moments, flows and errors as a tidy table, with one row for each member and time.

        Returns
        -------
        pandas.DataFrame
            It has the columns of a saved CSV file, and a solution's also has ``std``.
        """
        with FIRST_USE:
            import pandas

        frame = pandas.DataFrame(tabular.columns_of(self._header, self._chunk))
        for name in [each for each in frame.columns if each.partition("_")[0] == "variance"]:
            spread = np.sqrt(frame[name].where(frame[name] >= 0))
            title = name.replace("variance", "std")
            if title not in frame.columns:
                frame.insert(frame.columns.get_loc(name) + 1, title, spread)
        return frame

    @public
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

    @public
    def plot(self, kind: str = "auto", **options: Any) -> "Figure":
        """Draw the result. The axes follow the mass.

        Parameters
        ----------
        kind : {"auto", "density", "heatmap", "moments", "outflow"}
            "auto" draws curves for a few times or a few members, and a heat map for many. The heat
            map of one member is over x and t.
        **options
            ``over`` names the swept parameter to plot against, and ``at`` picks the values
            nearest those given for the others and for t, as in ``at={"t": 1}``. On three axes,
            ``at={"z": 0}`` draws a slice in place of the marginals. ``ax`` gives the
            axes to draw on, or a list of them. ``title`` and ``figsize`` are as in Matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
        """
        with FIRST_USE:
            from fpgpu import plot

        return plot.draw(self.to_xarray(), kind, **options)

    def __repr__(self) -> str:
        return described(type(self).__name__, self._header, self._chunk)

    def _flat(self, name: str) -> Array:
        if name not in self._chunk.fields:
            raise AttributeError(f"This result has no {name}: it was not computed, or not kept.")
        return self._chunk.fields[name]

    def _shaped(self, name: str) -> Array:
        values = self._flat(name)
        shaped: Array = values.reshape(self._header.sweep.shape + values.shape[1:])[()]
        return shaped

    def _complete(self) -> Chunk:
        return Chunk(0, {name: self._flat(name) for name in self._header.variables}, self.reasons)


class OnCells(Result):
    """A result that holds a function of the position."""

    @property
    def x(self) -> FloatArray:
        """The cell centres."""
        return self._header.coords["x"]

    @property
    def y(self) -> FloatArray | None:
        """The cell centres of the second axis, or None on a line."""
        return self._header.coords.get("y")

    @property
    def z(self) -> FloatArray | None:
        """The cell centres of the third axis, or None if there is none."""
        return self._header.coords.get("z")

    @property
    def t(self) -> FloatArray | None:
        """The output times, or None at rest."""
        return self._header.coords.get("t")

    @property
    def edges(self) -> FloatArray | tuple[FloatArray, ...]:
        """The cell edges. With several axes, those of each."""
        coords = self._header.coords
        edges = tuple(coords[f"{name}_edge"] for name in AXES if name in coords)
        return edges if edges[1:] else edges[0]

    @cached_property
    def _grid(self) -> Grid:
        coords = self._header.coords
        pairs = zip(AXES, self._header.walls, strict=False)
        graded = self._header.settings.get("stretch") or [None] * len(AXES)
        return Grid(
            tuple(
                Axis(coords[f"{name}_edge"], pair, stretch and Stretch(*stretch))
                for (name, pair), stretch in zip(pairs, graded, strict=False)
            ),
            tuple(self._header.exits.values())[2 * len(self._header.walls) :],
        )
