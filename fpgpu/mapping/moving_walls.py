"""Walls that move or are swept, mapped onto fixed ones.

With x = a(t) + L(t) ξ, the density ũ = L u obeys an equation of the same kind on 0 < ξ < 1. Its
drift is (f − a′ − L′ξ)/L and its noise σ/L. Beside an infinite end, L = 1 and ξ starts at the wall.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.expressions.algebra import derivative, formula, merged, substitute
from fpgpu.expressions.tree import ONE, Node, variable
from fpgpu.mapping import wall_paths
from fpgpu.model.coefficient import Coefficient, coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Shape
from fpgpu.model.sweep import Block, Sweep

STOP = "the time at which the walls meet"  # The name of a value of each member


@dataclass(frozen=True)
class MovingWalls:
    """The walls of `problem` up to the last of `times`. They stay within `span`, and may `meet`."""

    problem: Problem
    times: Array
    span: tuple[float, float]
    offsets: tuple[float, float]  # The least and the greatest a
    meet: bool

    @classmethod
    def of(cls, problem: Problem, sweep: Sweep, times: Array) -> "MovingWalls | None":
        """None if the walls are the same at all times and for all members."""
        if not any(end and end.names & {"t", *sweep.values} for end in problem.ends):
            return None
        return cls(problem, times, *wall_paths.survey(problem, sweep, times))

    def prepared(self, block: Block) -> Block:
        """A block whose walls are checked, with the values that the mapped problem needs."""
        stops = wall_paths.checked_stops(self.problem, block, self.times)
        return block.extended({STOP: stops}) if self.meet else block

    @cached_property
    def wide(self) -> Problem:
        """The problem between fixed walls at the ends of the span, which its tables must cover."""
        return Problem(**{**self.problem.arguments, "domain": self.span})

    @cached_property
    def _map(self) -> tuple[Node, Node]:
        lower, upper = (end and end.node for end in self.problem.ends)
        if lower and upper:
            return lower, upper - lower
        return lower or upper or ONE, ONE

    @cached_property
    def motion(self) -> list[Node]:
        """a, L, a′ and L′. They stay as they were a moment before the walls met."""
        nodes = [*self._map, *(derivative(each, "t") for each in self._map)]
        stopped = {"t": formula("min(t, stop)", t=variable("t"), stop=variable(STOP))}
        return merged([substitute(each, stopped) for each in nodes] if self.meet else nodes)

    def mapped(self, edges: Array) -> Problem:
        """The problem in ξ. An array start has its values between `edges`."""
        user, wide = self.problem, self.wide
        offset, length, speed, stretching = self.motion
        xi, changes = variable("x"), {"x": offset + length * variable("x")}
        if "u" in user.state_names:
            changes["u"] = variable("u") / length
        alive = formula("t < stop", t=variable("t"), stop=variable(STOP)) if self.meet else ONE

        def inner(term: Coefficient) -> Node:
            return substitute(term.node, changes)

        def scaled(
            term: Coefficient | None, factor: Node, divisor: Node = ONE
        ) -> Coefficient | None:
            return term and term.changed(inner(term) * factor / divisor)

        def measured(term: Coefficient, quantity: str) -> Coefficient:
            node = term.node - offset if quantity == "position" else term.node
            if quantity in ("density", "flux"):
                return term.changed(node * (length if quantity == "density" else ONE) * alive)
            return term.changed(node / length)

        def placed(shape: object, terms: list[list[Coefficient]]) -> list[list[Coefficient]]:
            kinds = shape.quantities if isinstance(shape, Shape) else ()
            return [list(map(measured, each, kinds)) for each in terms]

        def at_first(term: Coefficient) -> Coefficient:
            return term.changed(substitute(term.node, {"t": formula("0")}))

        start = wide.start
        if isinstance(start, np.ndarray):
            start = coefficient("initial", partial(_cell_values, edges, start), ["x"])
        if isinstance(start, Coefficient):
            start = at_first(start.changed(inner(start) * length))
        (drift,), (noise,), (lo, hi) = wide.drifts, wide.noises, user.intervals[0]
        source = scaled(wide.source_term, alive * (ONE if wide.injection else length))
        # The mapped terms grow without bound as walls close in, so steps follow the user's own.
        unstopped = {"x": self._map[0] + self._map[1] * xi}
        forcing = [each.changed(substitute(each.node, unstopped)) for each in wide.terms]
        forcing += [
            end.changed(node)
            for end in user.ends
            if end
            for node in (end.node, derivative(end.node, "t"))
        ]
        return wide.derived(
            intervals=((-np.inf, 0.0) if np.isinf(lo) else (0.0, np.inf if np.isinf(hi) else 1.0),),
            ends=[],
            position=drift.changed(changes["x"]),
            drifts=(drift.changed((inner(drift) - speed - stretching * xi) / length),),
            noises=(scaled(noise, ONE, length),),
            potential=scaled(wide.potential, ONE, ONE if wide.temperature else length * length),
            loss_term=scaled(wide.loss_term, alive),
            source_term=source,
            injection_arguments=placed(
                wide.injection and wide.injection.shape, wide.injection_arguments
            ),
            wall_arguments=[
                [measured(term, wall.quantity) for term in terms]
                for wall, terms in zip(wide.all_walls, wide.wall_arguments, strict=True)
            ],
            start=start,
            start_arguments=[
                list(map(at_first, each)) for each in placed(start, wide.start_arguments)
            ],
            forcing_terms=[each for each in forcing if "t" in each.names],
        )


def _cell_values(edges: Array, values: Array, x: Array) -> Array:
    return values[np.clip(np.searchsorted(edges, x) - 1, 0, len(values) - 1)]
