"""The answer of the backward equation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks
from fpgpu.arrays import Array, FloatArray
from fpgpu.errors import ProblemError, ResolutionWarning, public, warn
from fpgpu.grid.axes import Axis
from fpgpu.grid.derivatives import Weights, derivatives, weights
from fpgpu.job.parts import DEFAULT_ACCURACY
from fpgpu.model.domain import AXES, infinity, pairs_of
from fpgpu.quantities import declared as q
from fpgpu.results.base import Field, OnCells

if TYPE_CHECKING:
    import pandas

# From places on each axis and a derivative, to the starts that were solved for and its values there
Again = Callable[[tuple[Array, ...], int], tuple[list[Array], Array]]

_MISS = 5e-3  # Derived: between centres the polynomial misses by this share of its last difference,
_MISS_BEYOND = 0.5  # Derived: and by up to this share in the outer cells.
_OUTER_CELLS = 3  # Derived: at each end, where the polynomial cannot be centred
_NEARBY = 0.1  # Free: a number near its zero is judged by this share of its neighbours' size.
_ROUNDING = 1e-12  # Free: of a window, by which a start may miss its end
_LAYER = 0.49  # Derived: in cells from a wall, just short of the first centre
_MOST_AGAIN = 10**6  # Free: the most starts that are solved for again


class Values(OnCells):
    """The mean payoff from every start, as `backward` gives it.

    Attributes
    ----------
    x, edges, t : ndarray
        The starts, which are the centres of cells, those cells' edges, and the horizons or None.
    value : ndarray, (*sweep, t, x), in the plane (*sweep, t, x, y)
        With no times there is no axis for them. A start outside a member's walls, or in a region
        that reflects, has NaN. One in a region that absorbs has its payoff.
    slope, curvature : ndarray
        Its first and second derivative with respect to the start. In the plane they have one more
        axis, for the derivatives along x and along y.
    """

    value = Field[FloatArray]()
    slope = Field[FloatArray]()
    curvature = Field[FloatArray]()

    _again: Again | None = None

    @public
    def at(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        *,
        derivative: int = 0,
    ) -> FloatArray:
        """The value from any starts, or its slope or its curvature.

        It is interpolated. Where the cells are too wide for that, or end before a start, the
        equation is solved again for those starts. A result from a file cannot do so, and says so.

        Parameters
        ----------
        x, y, z : array_like
            The starts, on as many axes as there are. They broadcast against each other.
        derivative : {0, 1, 2}

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t, *x.shape). In the plane a derivative has one more axis.

        Examples
        --------
        >>> import fpgpu as fp
        >>> walk = fp.Problem(0, 1, (-1, 1), boundary="absorbing")
        >>> fp.backward(walk, running=1).at([0, 0.5]).round(3)
        array([1.  , 0.75])
        """
        axes = self._grid.axes
        order = checks.whole("derivative", derivative, 0, 2)
        given = {name: each for name, each in zip(AXES, (x, y, z), strict=True) if each is not None}
        if tuple(given) != AXES[: len(axes)]:
            raise ProblemError(f"Give one start for each axis: at({', '.join(AXES[: len(axes)])}).")
        points = checks.together({name: checks.points(name, each) for name, each in given.items()})
        places = [self._in_domain(index, each.ravel()) for index, each in enumerate(points)]
        stored = self._flat(q.DERIVATIVES[order].name)
        if has_axis := bool(order and len(axes) > 1):
            stored = np.moveaxis(stored, -1, 1)
        with np.errstate(all="ignore"):
            values, errors = self._interpolated(stored, places, order)
        doubted = self._doubted(errors, places)
        if doubted.any():
            wanted = tuple(np.unique(each[doubted]) for each in places)
            if self._again and np.prod([len(each) for each in wanted]) <= _MOST_AGAIN:
                starts, found = self._again(wanted, order)
                found = np.moveaxis(found, -1, 1) if has_axis else found
                picks = (
                    np.searchsorted(a, b[doubted]) for a, b in zip(starts, places, strict=True)
                )
                index: Any = (..., *picks)
                values[..., doubted] = found[index]
            else:
                self._admit(errors[..., doubted], [each[doubted] for each in places])
        values = np.moveaxis(values, 1, -1) if has_axis else values
        leading = self._header.sweep.shape + (() if self.t is None else self.t.shape)
        shaped: FloatArray = values.reshape(leading + points[0].shape + (len(axes),) * has_axis)[()]
        return shaped

    def _in_domain(self, index: int, places: Array) -> Array:
        """On a ring they are wrapped. Beyond a wall they are refused."""
        axis = self._grid.axes[index]
        if axis.periodic and not self.settings.get("moving_walls"):
            return np.asarray(axis.edges[0] + (places - axis.edges[0]) % axis.length)
        ends = map(infinity, pairs_of(self._header.problem["domain"])[index])
        lo, hi = (end or edge for end, edge in zip(ends, axis.edges[[0, -1]], strict=True))
        slack = _ROUNDING * axis.length
        if (wrong := (places < lo - slack) | (places > hi + slack) | np.isinf(places)).any():
            raise ProblemError(
                f"{AXES[index]} = {places[wrong][0]:g} is outside the domain [{lo:g}, {hi:g}]. "
                "Give a start inside it."
            )
        return np.clip(places, lo, hi)

    def _interpolated(self, stored: Array, places: list[Array], order: int) -> tuple[Array, Array]:
        """The values at the places, on a last axis, and their relative errors."""
        axes = self._grid.axes
        may_be_steep = self.t is None and order == 0
        found = [weights(axis, own[None]) for axis, own in zip(axes, places, strict=True)]
        if len(axes) == 1:
            values, errors, sizes = _along(stored, axes[0], places[0], found[0], may_be_steep)
            if order == 0:
                self._pin_to_walls(stored, places[0], found[0], values, errors, sizes)
            return values, errors / sizes
        least = _least(stored, len(axes), may_be_steep)
        parts = []
        for at in range(len(places[0])):
            cells = np.ix_(*(each.cells[0, at] for each in found))
            near = stored[..., *cells]
            error = np.zeros(near.shape)
            for axis, own, each in reversed([*zip(axes, places, found, strict=True)]):
                local = Weights(np.arange(near.shape[-1])[None, None], each.table[:, [at]])
                near, more, size = (
                    a[..., 0] for a in _along(near, axis, own[[at]], local, may_be_steep)
                )
                error = more + np.median(error, axis=-1)
            size = np.fmax(size, least)
            parts.append((near[..., None], (error / size)[..., None]))
        values, errors = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return values, errors

    def _pin_to_walls(
        self,
        stored: Array,
        places: Array,
        found: Weights,
        values: Array,
        errors: Array,
        sizes: Array,
    ) -> None:
        """Beside a wall whose value is known, the rise from it keeps its own digits."""
        (axis,) = self._grid.axes
        for wall, known in enumerate(self._flat(q.WALL_VALUE.name).T[:2]):
            distances = np.abs(places - axis.edges[-wall])
            if not (near := distances < axis.widths[-wall] / 2).any():
                continue
            known = known.reshape(-1, *[1] * (stored.ndim - 1))
            slopes = (stored - known) / np.abs(axis.centres - axis.edges[-wall])
            slope, error, _ = _along(slopes, axis, places, found, False)
            is_pinned = near & ~np.isnan(known)
            if self.t is not None:
                is_pinned = is_pinned & (self.t > 0)[:, None]
            np.copyto(values, known + slope * distances, where=is_pinned)
            np.copyto(errors, error * distances, where=is_pinned)
            np.copyto(sizes, np.abs(values) + np.finfo(float).tiny, where=is_pinned)

    def _doubted(self, errors: Array, places: list[Array]) -> Array:
        """The places that the cells cannot give as accurately as they hold some member."""
        fields = self._chunk.fields
        goal = self.settings.get("accuracy") or DEFAULT_ACCURACY
        allowed = np.fmax(goal, fields.get(q.ERROR_ESTIMATE.name, 0.0))
        misses = ~(allowed >= errors.T) & (fields["status"] == 0)
        doubted = misses.reshape(len(misses), -1).any(axis=1) & self.settings["estimate_error"]
        if self._again and self.settings["estimate_error"]:
            doubted |= self._in_wall_layer(places)
        return np.asarray((doubted | self._beyond(places)) & ~np.isnan(sum(places)))

    def _in_wall_layer(self, places: list[Array]) -> Array:
        """Between the last centre and an exit whose value is not known, a layer may hide."""
        grid = self._grid
        inside = np.zeros(len(places[0]), bool)
        for wall, known in enumerate(self._flat(q.WALL_VALUE.name).T[: len(grid.walls)]):
            (axis, _, end) = grid.beside(wall)
            if grid.walls[wall].leaks and np.isnan(known).any():
                distances = np.abs(places[wall // 2] - axis.edges[end])
                is_free = (distances > 0) | (not grid.walls[wall].vanishes)
                inside |= is_free & (distances < _LAYER * axis.widths[end])
        return inside

    def _beyond(self, places: list[Array]) -> Array:
        pairs = zip(self._grid.axes, places, strict=True)
        beyond = [(own < axis.edges[0]) | (own > axis.edges[-1]) for axis, own in pairs]
        return np.asarray(np.any(beyond, axis=0))

    def _admit(self, errors: Array, places: list[Array]) -> None:
        if self._beyond(places).any():
            spans = " by ".join(f"[{a.edges[0]:g}, {a.edges[-1]:g}]" for a in self._grid.axes)
            raise ProblemError(
                f"A start lies beyond the cells {spans} that this result holds. Solve again, with "
                "edges that reach it."
            )
        if (error := np.fmax.reduce(errors, None, initial=0.0)) > 0:
            warn(
                f"The cells are too wide for these starts: the measured error is up to "
                f"{error:.1e}. Solve with more cells.",
                ResolutionWarning,
            )

    def to_dataframe(self) -> "pandas.DataFrame":
        """The value and its derivatives, with one row for each member, horizon and start.

        Returns
        -------
        pandas.DataFrame
        """
        table = self.to_xarray()[[each.name for each in q.DERIVATIVES]]
        return table.to_dataframe(table["slope"].dims).reset_index()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_again": None}


def _along(
    values: Array, axis: Axis, places: Array, found: Weights, may_be_steep: bool
) -> tuple[Array, Array, Array]:
    """Interpolated values, their errors, and the sizes to judge those by."""
    value, _, _, difference = derivatives(values, found, may_be_steep)
    position = np.interp(places, axis.centres, np.arange(axis.cells), -0.5, axis.cells - 0.5)
    is_outer = (
        np.minimum(position, axis.cells - 1 - position) < _OUTER_CELLS * (not axis.periodic) - 1
    )
    share = np.where(is_outer, _MISS_BEYOND, _MISS) * np.abs(np.sin(np.pi * position))
    share_nearby = np.isin(places, axis.edges[[0, -1]]) if may_be_steep else 1
    nearby = _NEARBY * share_nearby * np.abs(values[..., found.cells[0]]).max(axis=-1)
    least = _least(values, 1, may_be_steep)
    return (
        value,
        share * np.abs(difference),
        np.fmax(np.maximum(np.abs(value), nearby), least[..., None]),
    )


def _least(values: Array, ndim: int, may_be_steep: bool) -> Array:
    """Far tails are followed only so far, and their rounding is no cause to solve again."""
    largest = np.fmax.reduce(np.abs(values), tuple(range(-ndim, 0)))
    return np.asarray(np.finfo(float).tiny + (not may_be_steep) * _MISS**2 * largest)
