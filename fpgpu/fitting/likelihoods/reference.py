"""The user's problem as a fit solves it: between fixed walls, cut off, and for one step."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpgpu.arrays import Array, spaced_evenly
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import SpatialScheme
from fpgpu.errors import ProblemError
from fpgpu.expressions.tree import variable
from fpgpu.fitting.likelihoods.members import Points, picked, size_of
from fpgpu.flux.sampler import Sampler
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.stretching import Stretch
from fpgpu.mapping.change import ChangeOfVariables
from fpgpu.mapping.moving_walls import STOP, MovingWalls, Track
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Point
from fpgpu.model.sweep import Block, Sweep
from fpgpu.model.varying import PROBED_REACH, REACH, at_extremes, crossed_with_nodes, product_of
from fpgpu.model.walls import Reflecting

# The values of a member that takes one step of a series. No parameter can have such a name.
BEGIN, SPAN, OFFSET, LENGTH, START, PACE, BEND = (
    f"the step's {each}" for each in ("time", "span", "offset", "length", "start", "pace", "bend")
)
_CELLS_IN_A_SCALE = 8  # Free: on stretched cells
_NODE_PAIRS = {True: 5, False: 2}  # Free: at first, for a normal law and for a uniform one
_NODE_GROWTH = 1.5  # Free: of their number, with each fineness
_MOST_PROBED = 64  # Free: members that are tested for a singular wall


class ReferenceProblem:
    """A problem up to a `horizon`. Walls that move or are `varied` put it in their frame."""

    def __init__(self, user: Problem, varied: Collection[str], horizon: float) -> None:
        self.user = user
        self.problem = user
        self.frame = None
        self.home = None
        self.horizon = horizon
        (span,) = user.intervals
        ends = [*filter(None, user.ends)]
        edges = np.array(span)
        if isinstance(user.start, np.ndarray):
            if user.unbounded:
                raise ProblemError(
                    "An array start needs a finite domain. Give a shape or a formula."
                )
            edges = spaced_evenly(span, len(user.start))
            self.home = Grid((Axis(edges, user.walls[0]),))
        if any(end.names & {"t", *varied, *user.spreads} for end in ends):
            may_meet = len(ends) == 2 and any("t" in end.names for end in ends)
            self.frame = MovingWalls(user, np.array([horizon]), {0: Track(span, (0, 0))}, may_meet)
            with np.errstate(invalid="ignore"):  # Only an array start reads the cells.
                self.problem = self.frame.to_reference(Grid((Axis(edges, user.walls[0]),)))

    def scope(self, values: Points) -> dict[str, Any]:
        """All named numbers, with the members on the first of two axes."""
        fixed = {
            name: np.float64(each) for name, each in {**self.user.values, STOP: np.inf}.items()
        }
        scope = fixed | {name: each[:, None] for name, each in values.items()}
        spreads = self.user.spreads.items()
        return {**scope, **{name: a.placed(scope)[0] for name, a in spreads if name not in values}}

    def rule(self, fineness: int) -> tuple[list[Array], Array]:
        """The nodes of each parameter that varies, and the weights of their products."""
        rules = [
            each.rule(2 * round(_NODE_PAIRS[each.is_normal] * _NODE_GROWTH**fineness), REACH)
            for each in self.user.spreads.values()
        ]
        return [nodes for nodes, _ in rules], product_of([np.ones(1), *(a for _, a in rules)])

    def at_nodes(self, members: Points, fineness: int) -> Points:
        """Each member at all those nodes."""
        user = self.user
        if not user.spreads:
            return members
        return crossed_with_nodes(user.spreads, user.fixed_scope, members, self.rule(fineness)[0])

    def at_extremes(self, members: Points) -> Points:
        """Each member in the middle of those laws, and far out in them."""
        return at_extremes(self.user.spreads, self.user.fixed_scope, members, PROBED_REACH)

    def mapped(self, values: Points, t: Array, x: Array) -> tuple[Array, Array]:
        """Positions in the frame, and the frame's unit of length, as (member, row)."""
        if self.frame is None:
            return np.atleast_2d(x), np.ones((1, 1))
        with np.errstate(all="ignore"):
            offset, length = (
                each(self.scope(values) | {"t": t}) for each in self.frame.changes[0][:2]
            )
            return np.atleast_2d((x - offset) / length), np.atleast_2d(length)

    def typical_places(self, anchors: Points, t: Array, x: Array) -> Array:
        """Where positions lie in the frame for the median anchor, moved inside if need be."""
        places = np.median(np.nan_to_num(self.mapped(anchors, t, x)[0]), axis=0)
        return np.asarray(np.clip(places, *self.problem.intervals[0]))

    def refuse_uncovered(self, fitted: Problem) -> None:
        """Raise if the fitted walls go where a table has no values."""
        if self.frame and (frame := MovingWalls.of(fitted, Sweep({}), self.frame.times)):
            frame.wide  # noqa: B018  Building it is the check.

    def prepared(self, block: Block) -> Block:
        """The block with what its frame needs, once that is known to be sound."""
        return self.frame.prepared(block) if self.frame else block


@dataclass
class ComputationalDomain:
    """The cells of every level, and the problem with a reflecting wall where they cut it off."""

    reference: ReferenceProblem
    problem: Problem
    stretch: Stretch
    cells: int
    _grids: dict[int, Grid] = field(default_factory=dict)

    @classmethod
    def of(
        cls, reference: ReferenceProblem, stretch: Stretch, cells: int, anchors: Points
    ) -> "ComputationalDomain":
        """With at least `cells`. They are graded toward any wall that is singular for `anchors`."""
        domain = cls(reference, cut(reference.problem, stretch.lo, stretch.hi), stretch, cells)
        if stretch.scale:
            span = np.ptp(
                np.arcsinh((np.array([stretch.lo, stretch.hi]) - stretch.centre) / stretch.scale)
            )
            domain.cells = max(cells, int(_CELLS_IN_A_SCALE * span))
        with np.errstate(all="ignore"):
            graded = domain.probe(
                picked(anchors, np.s_[:: -(-size_of(anchors) // _MOST_PROBED)])
            ).graded_grid()
        if graded and (stretched := graded.axes[0].stretch):
            return cls(
                reference, domain.problem, stretched, domain.cells * (1 + sum(stretched.graded))
            )
        return domain

    def grid(self, level: int) -> Grid:
        """Each level has twice the cells of the last."""
        if level not in self._grids:
            edges = self.stretch.edges(self.cells << level)
            self._grids[level] = Grid((Axis(edges, self.problem.walls[0], self.stretch),))
        return self._grids[level]

    def equation(self, block: Block, level: int, sampler: Sampler) -> Equation:
        """What to solve for some members."""
        return Equation(
            self.problem,
            self.grid(level),
            self.reference.prepared(block),
            SpatialScheme(report_grid=self.reference.home, smooth_start=True),
            sampler,
        )

    def probe(self, members: Points) -> Equation:
        """An equation whose terms are to be looked at. Its members need not be sound."""
        block = Block(np.arange(size_of(members)), {}).extended(
            members | {STOP: np.array([np.inf])}
        )
        return Equation(
            self.problem, self.grid(0), block, SpatialScheme(horizon=self.reference.horizon)
        )

    def wall_factor(self, x: Array) -> Array:
        """The logarithm of the distances from the walls at which the density vanishes.

        A log density is smooth up to such a wall only once this is taken from it.
        """
        pairs = zip(
            self.problem.all_walls,
            (self.stretch.lo, self.stretch.hi),
            self.stretch.graded,
            strict=True,
        )
        with np.errstate(divide="ignore"):
            logs = [
                np.log(np.abs(x - end))
                for wall, end, graded in pairs
                if wall.vanishes and not (wall.feeds or graded)
            ]
        return np.asarray(sum(logs, 0 * x))


def cut(problem: Problem, lo: float, hi: float) -> Problem:
    """The problem between `lo` and `hi`. An end that is not its own reflects."""
    own = [new == old for new, old in zip((lo, hi), problem.intervals[0], strict=True)]
    walls = [
        wall if kept else Reflecting() for wall, kept in zip(problem.all_walls, own, strict=True)
    ]
    return problem.derived(
        intervals=((lo, hi),),
        walls=(tuple(walls),),
        wall_arguments=[
            terms if kept else [] for terms, kept in zip(problem.wall_arguments, own, strict=True)
        ],
        forcing_terms=problem.forcing_terms,
    )


def for_one_step(problem: Problem, scaled: bool, carried: bool = False) -> Problem:
    """The problem in s, where t = BEGIN + SPAN·s, from a point at START.

    If it is `scaled`, it is also in ξ, where x = OFFSET + LENGTH·ξ, and must be clear of the walls.
    If it is `carried` too, that frame moves on by PACE·s + BEND·s².
    """
    change = ChangeOfVariables(begin=variable(BEGIN), span=variable(SPAN))
    if scaled:
        change = change._replace(offset=variable(OFFSET), length=variable(LENGTH))
    if carried:
        s = variable("t")
        path = (variable(PACE) + variable(BEND) * s) * s
        speed = variable(PACE) + variable(BEND) * (s + s)
        change = change._replace(offset=change.offset + path, speed=speed)
    start = variable(START)
    return change.to_reference(problem).derived(
        start=Point(0),
        start_arguments=[[Coefficient("the step's start", frozenset([START]), start, None, start)]],
    )
