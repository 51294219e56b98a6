"""The likelihood of a series: the density of each step, from a point at the value before it."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.observations import Series
from fpgpu.fitting.data.sets import DataSets
from fpgpu.fitting.draws.checks import refuse_feeding
from fpgpu.fitting.likelihoods.base import OBSERVATION, Likelihood, inside, on_singular_walls
from fpgpu.fitting.likelihoods.discretization import FLOOR, RowGroup
from fpgpu.fitting.likelihoods.members import Points, Solver
from fpgpu.fitting.likelihoods.paths.grouping import LOCAL_REACH, SIZES, Grouping
from fpgpu.fitting.likelihoods.paths.mixture import MixedPaths
from fpgpu.fitting.likelihoods.paths.steps import (
    END,
    LOG_SPAN,
    PROBES,
    Steps,
    absorbing_wall,
)
from fpgpu.fitting.likelihoods.reference import (
    BEGIN,
    START,
    ReferenceProblem,
)
from fpgpu.model.problem import Problem
from fpgpu.storage.fits import CURVE_POINTS, Panel

_PATH = "the step's path"
_SKETCHED_ROWS = 2000  # Free: rows in the Gaussian approximation
_ROUGH_PARTS = 2  # Free: into which a linearised path is cut for a guess
_SPAN_DIGITS = 9  # Free: even times differ by rounding.
_GAP = 1e-3  # Free: of the mean move, for slopes


class SeriesLikelihood(Likelihood):
    """Of all the `Series` among the sets of data."""

    def __init__(
        self, problem: Problem, sets: DataSets, varied: Collection[str], solver: Solver
    ) -> None:
        super().__init__(sets, solver)
        refuse_feeding(problem, "A fit to a series")
        paths = {at: each for at, each in enumerate(sets.sets) if isinstance(each, Series)}
        t = np.concatenate([each.t for each in paths.values()])
        x = np.concatenate([each.x for each in paths.values()])
        path = np.repeat(list(paths), [len(each) for each in paths.values()])
        observations = np.concatenate([np.arange(*sets.firsts[at : at + 2]) for at in paths])
        self.reference = ReferenceProblem(problem.replace(initial=None), varied, float(t.max()))
        self._varied = {*varied, *problem.spreads}
        x = inside(self.reference, sets, observations, x)
        self.cautions = on_singular_walls(self.reference, sets, observations, x)
        ends = np.flatnonzero(path[1:] == path[:-1]) + 1
        is_gone = absorbing_wall(problem, self._varied, t, x) >= 0
        fault = "the path goes on from an absorbing wall. End it there, or let the wall reflect."
        sets.refuse(observations[ends], is_gone[ends - 1] & ~is_gone[ends], fault)
        if not len(ends := ends[~is_gone[ends - 1]]):  # To stay there is certain.
            raise ProblemError(
                "The series never leaves its absorbing wall. There is no step to fit."
            )
        spans = np.log(t[ends] - t[ends - 1])
        self.columns = {
            START: x[ends - 1],
            LOG_SPAN: spans[0] + np.round(spans - spans[0], _SPAN_DIGITS),
            BEGIN: t[ends - 1],
            END: x[ends],
            OBSERVATION: observations[ends],
            _PATH: path[ends],
        }
        self._gap = _GAP * float(np.abs(x[ends] - x[ends - 1]).mean() or 1)

    @property
    def _steps(self) -> Steps:
        return Steps(self.reference, self.solver, self.columns, self._varied, self._gap)

    def groups(self, points: Points) -> Array:
        steps = self._steps.some(PROBES)
        with np.errstate(all="ignore"):
            units = self._steps.spreads(points, steps)
            shifts = self._steps.path(points, steps, _ROUGH_PARTS).moves[-1] / units / LOCAL_REACH
            marks = np.log2(np.median(units, axis=1)), shifts.min(axis=1), shifts.max(axis=1)
        return np.unique(np.nan_to_num(np.round(marks)), axis=1, return_inverse=True)[1].ravel()

    def gaussian_approximation(self) -> Callable[[Points], Array]:
        steps = self._steps.some(_SKETCHED_ROWS)

        def gaussian(points: Points) -> Array:
            shift, width = (each[-1] for each in self._steps.path(points, steps, _ROUGH_PARTS))
            with np.errstate(all="ignore"):
                z = self._steps.wrapped(steps[END] - steps[START] - shift) / width
                logs = -(z**2 + np.log(2 * np.pi * width**2)) / 2
            return np.asarray(np.where(np.isfinite(logs), logs, FLOOR))

        return gaussian

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        if not self.reference.user.spreads:
            return iter(Grouping(self._steps, anchors))
        groups = list(Grouping(self._steps, self.reference.at_extremes(anchors)))
        return iter([MixedPaths(self.reference, groups, self.columns[_PATH])])

    def _guide(self, point: Points, steps: Points) -> tuple[Array, Array]:
        """Roughly where each step should end, and within what spread."""
        shift, width = (each[-1, 0] for each in self._steps.path(point, steps, _ROUGH_PARTS))
        return steps[START] + shift, width

    def panels(self, point: Points, most: int) -> Iterator[Panel]:
        centres, widths = self._guide(point, self.columns)
        with np.errstate(all="ignore"):
            sizes = self._steps.wrapped(self.columns[END] - centres) / widths
        rows = np.flatnonzero(np.isfinite(sizes))
        (lo, hi) = self.reference.user.intervals[0]
        low, high = np.clip(np.quantile(sizes[rows], [0.001, 0.999]), -SIZES[2], SIZES[2])
        z = np.linspace(low - 0.5, high + 0.5, CURVE_POINTS)

        def stepped(steps: Points) -> Points:
            firsts = {name: each[:, 0] for name, each in steps.items()}
            centre, unit = (each[:, None] for each in self._guide(point, firsts))
            ends = centre + unit * z
            if self.reference.user.all_walls[0].periodic:
                ends = lo + (ends - lo) % (hi - lo)
                within = np.abs(unit * z) < (hi - lo) / 2
            else:
                within = ((ends > lo) & (ends < hi)) | bool(self.reference.frame)
            return {END: np.where(within, ends, steps[START]), "factor": unit * within}

        curve = self.curve(point, rows[np.argsort(self.columns[START][rows])], stepped)
        yield Panel.of("steps", "(step − drift) / spread", sizes[rows], z, curve)
