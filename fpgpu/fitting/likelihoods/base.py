"""What the likelihoods of all kinds of data share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.data.rows import Fault, first_fault
from fpgpu.fitting.data.sets import DataSets
from fpgpu.fitting.likelihoods.discretization import Discretization, RowGroup
from fpgpu.fitting.likelihoods.interpolation import Interpolation, applied, cubic
from fpgpu.fitting.likelihoods.members import Points, Solver, picked, size_of
from fpgpu.fitting.likelihoods.reference import ComputationalDomain, ReferenceProblem
from fpgpu.grid.resampling import Stencil
from fpgpu.model.problem import Problem
from fpgpu.storage.fits import Panel

Bounds = dict[str, tuple[float, float]]
OBSERVATION = "the observation"
_GENERIC = 0.731  # Free: a value of parameters at which no term vanishes by chance
_MIXED_ROWS = 24  # Free: whose densities stand for those of all rows in a picture


class Likelihood(ABC):
    """A problem and some data. `columns` hold what differs from one term of the sum to the next.

    Among them is the OBSERVATION that each term belongs to, as the `sets` number those.
    """

    cautions: Sequence[str] = ()
    hint = ""  # What to add when the data seems to be out of the model's reach
    reference: ReferenceProblem
    columns: Points

    def __init__(self, sets: DataSets, solver: Solver) -> None:
        self.sets = sets
        self.solver = solver

    def __len__(self) -> int:
        return size_of(self.columns)

    @abstractmethod
    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        """The rows, on cells and steps that suit points near the `anchors`."""

    @abstractmethod
    def panels(self, point: Points, most: int) -> Iterator[Panel]:
        """The data beside the model, in at `most` so many pictures."""

    def discretization(self, anchors: Points) -> Discretization:
        """All parts together."""
        return Discretization(list(self.row_groups(anchors)))

    def gaussian_approximation(self) -> Callable[[Points], Array] | None:
        """Rough log densities that need no grid, if a discretization needs a first guess."""
        return None

    def groups(self, points: Points) -> Array:
        """A label for each point, which is the same for those that can share a discretization."""
        return np.zeros(size_of(points))

    def narrowed(self, bounds: Bounds) -> Bounds:
        """The bounds, without the parts in which some row is known to be impossible."""
        return bounds

    def only(self, terms: Array) -> "Likelihood":
        """The same with some of its terms."""
        other = copy.copy(self)
        other.columns = picked(self.columns, terms)
        return other

    def check_fitted(self, fitted: Problem) -> None:
        """Raise if the problem cannot hold at the optimum."""
        self.reference.refuse_uncovered(fitted)

    def refuse(self, wrong: Array, fault: Fault) -> None:
        """Raise for the first row whose term is `wrong`."""
        self.sets.refuse(self.columns[OBSERVATION], wrong, fault)

    def curve(
        self, point: Points, rows: Array, changes: Points | Callable[[Points], Points]
    ) -> Array:
        """The mean density of some `rows`, along the values that `changes` gives their columns.

        The arrays are (row, value), and there may be a "factor" for the densities among them.
        """
        rows = rows[
            np.unique(((np.arange(_MIXED_ROWS) + 0.5) / _MIXED_ROWS * len(rows)).astype(int))
        ]
        columns = {name: each[rows, None] for name, each in self.columns.items()}
        columns |= changes(columns) if callable(changes) else changes
        shape = np.broadcast_shapes(*(each.shape for each in columns.values()))
        factor = columns.pop("factor", 1.0)
        other = copy.copy(self)
        other.columns = {
            name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()
        }
        return np.asarray(
            (np.exp(other.discretization(point)(point, finer=1)).reshape(shape) * factor).mean(
                axis=0
            )
        )


def inside(reference: ReferenceProblem, sets: DataSets, observations: Array, x: Array) -> Array:
    """`x`, wrapped around a ring. Values beyond a fixed wall are refused."""
    problem = reference.user
    lo, hi = problem.intervals[0]
    if problem.all_walls[0].periodic:
        return x if reference.frame else lo + (x - lo) % (hi - lo)
    fixed = [not (reference.frame and end and end.names) for end in problem.ends]
    sets.refuse(
        observations,
        ((x < lo) & fixed[0]) | ((x > hi) & fixed[1]),
        lambda row: (
            f"the value {x[row]:g} is outside the domain [{lo:g}, {hi:g}]. Mend or remove the "
            "row, or widen the domain."
        ),
    )
    return x


def on_singular_walls(
    reference: ReferenceProblem, sets: DataSets, observations: Array, x: Array
) -> list[str]:
    """A warning of values on a wall that has no noise and takes no mass."""
    problem = reference.user
    wrong = np.zeros(len(x), bool)
    for end, wall in zip(problem.intervals[0], problem.all_walls, strict=True):
        if np.isfinite(end) and not (wall.leaks or wall.periodic or reference.frame):
            scope = dict.fromkeys(problem.values, np.float64(_GENERIC)) | {"x": end, "t": _GENERIC}
            wrong |= (x == end) & (problem.noises[0](scope, 0) == 0)
    fault = (
        "the value lies on a wall with no noise, where the density is 0 or infinite, so the fit "
        "cannot be trusted. If it was rounded, give it a quarter of the rounding's width instead."
    )
    found = first_fault(wrong, fault)
    return [f"{sets.where(int(observations[found[0]]))}: {found[1]}"] if found else []


def read_densities(
    domain: ComputationalDomain,
    level: int,
    points: Points,
    tables: Array,
    interpolation: Interpolation,
    t: Array,
    x: Array,
) -> Array:
    """Log densities at `x`, from `tables` of them whose last axis runs over the cells.

    The lattice's stencil runs over the tables' other axes.
    """
    (axis,) = domain.grid(level).axes
    reference = domain.reference
    known = interpolation.readings
    tables = tables.reshape(len(tables), -1, axis.cells) - domain.wall_factor(axis.centres)

    def reading(point: Points) -> _Reading:
        (places,), (length,) = reference.mapped(point, t, x)
        places = places % 1 if axis.periodic and reference.frame else places
        within = (places >= axis.edges[0]) & (places <= axis.edges[-1]) & (length > 0)
        places = np.clip(np.nan_to_num(places), axis.edges[0], axis.edges[-1])
        cells = cubic(axis.centres, places, axis.length * axis.periodic)
        outer = interpolation.stencil
        return _Reading(
            outer._replace(indices=outer.indices * axis.cells + cells.indices[:, :1]),
            cells.weights.T.copy(),
            np.where(within, domain.wall_factor(places) - np.log(length), -np.inf),
        )

    if reference.frame:  # The walls, and so the rows' places, differ from point to point.
        each = (reading(picked(points, np.array([at]))) for at in range(len(tables)))
        return np.vstack([read(table[None]) for read, table in zip(each, tables, strict=True)])
    if level not in known:
        known[level] = reading({})
    return np.asarray(known[level](tables))


class _Reading(NamedTuple):
    """One stencil serves each of a row's neighbouring cells in turn, which saves much memory."""

    first_cell: Stencil
    weights: Array  # (neighbour, row)
    added: Array

    def __call__(self, tables: Array) -> Array:
        logs = np.repeat(self.added[:, None], len(tables), axis=1).T
        for shift, weights in enumerate(self.weights):
            values = applied(self.first_cell, np.roll(tables, -shift, -1).reshape(len(tables), -1))
            values *= weights
            logs += values
        return logs
