"""One affine change of one axis and of t, which serves moving walls and the steps of a series.

With t = begin + span·s and x = a(s) + L(s)·ξ, the density ũ = L·u obeys an equation of the same
kind in ξ and s. By Itô's formula its terms are

    drift (span·f − a′ − L′ξ)/L,    noise σ·√span/L,    loss span·λ,    source span·L·q.

The terms are changed as parsed trees, so the new problem is sampled and bounded like any other.
"""

from itertools import repeat
from typing import NamedTuple

from fpgpu.expressions.algebra import formula, substitute
from fpgpu.expressions.tree import ONE, ZERO, Node, variable
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Shape
from fpgpu.model.terms import JumpTerms
from fpgpu.model.walls import Wall


class ChangeOfVariables(NamedTuple):
    """a, L, a′ and L′, as trees in which "t" is s. Nothing is fed or lost unless `active` is 1."""

    offset: Node = ZERO
    length: Node = ONE
    speed: Node = ZERO
    stretching: Node = ZERO
    begin: Node = ZERO
    span: Node = ONE
    active: Node = ONE
    axis: int = 0

    def to_reference(self, problem: Problem) -> Problem:
        """The problem in ξ and s. Its ends and an array start are left to the caller."""
        length = self.length
        span = self.span
        name = problem.axes[self.axis]
        xi = variable(name)
        changes = {name: self.offset + length * xi}
        if self.begin is not ZERO or span is not ONE:
            changes["t"] = self.begin + span * variable("t")
        if "u" in problem.state_names:
            changes["u"] = variable("u") / length

        def scaled(term: Coefficient, factor: Node = ONE, divisor: Node = ONE) -> Coefficient:
            return term.changed(substitute(term.node, changes) * factor / divisor)

        def measured(term: Coefficient, quantity: str, axis: int) -> Coefficient:
            """A quantity along one axis. A flux is that through a wall of this axis."""
            is_own = axis == self.axis
            if quantity == "label":
                return term
            if quantity == "position" and is_own:
                return term.changed((scaled(term).node - self.offset) / length)
            if quantity == "density":
                return scaled(term, length * self.active)
            if quantity == "flux":
                return scaled(term, span * self.active * (ONE if is_own else length))
            return scaled(term, span if quantity == "speed" else ONE, length if is_own else ONE)

        def placed(shape: object, terms: list[list[Coefficient]]) -> list[list[Coefficient]]:
            quantities = shape.quantities if isinstance(shape, Shape) else ()
            return [[*map(measured, own, quantities, repeat(at))] for at, own in enumerate(terms)]

        def at_first(term: Coefficient) -> Coefficient:
            return term.changed(substitute(term.node, {"t": ZERO}))

        def mapped(jumps: JumpTerms) -> JumpTerms:
            amounts = [[measured(term, "length", 0) for term in each] for each in jumps.arguments]
            arguments = placed(jumps.shape, jumps.arguments) if jumps.is_reset else amounts
            return jumps._replace(rate=scaled(jumps.rate, span * self.active), arguments=arguments)

        def of_wall(index: int, wall: Wall) -> list[Coefficient]:
            axes = range(problem.dimensions) if wall.returns else repeat(index // 2)
            return [*map(measured, problem.wall_arguments[index], repeat(wall.quantity), axes)]

        lengths = [length if at == self.axis else ONE for at in range(problem.dimensions)]
        drifts = [scaled(each, span) for each in problem.drifts]
        own = drifts[self.axis]
        drifts[self.axis] = own.changed((own.node - self.speed - self.stretching * xi) / length)
        root = ONE if span is ONE else formula("sqrt(a)", a=span)
        potentials = tuple(
            term and scaled(term, *((ONE, ONE) if problem.temperature else (span, each * each)))
            for term, each in zip(problem.potentials, lengths, strict=True)
        )
        positions = {name: own.changed(xi), **problem.positions}
        supply = span * self.active * (ONE if problem.injection else length)
        start = problem.start
        injected = problem.injection and problem.injection.shape
        return problem.derived(
            ends=[],
            positions={name: scaled(each) for name, each in positions.items()},
            drifts=tuple(drifts),
            noises=tuple(map(scaled, problem.noises, repeat(root), lengths)),
            potential=potentials[0],
            potentials=potentials,
            temperature=problem.temperature and scaled(problem.temperature),
            correlation_term=problem.correlation_term and scaled(problem.correlation_term),
            loss_term=problem.loss_term and scaled(problem.loss_term, span * self.active),
            source_term=problem.source_term and scaled(problem.source_term, supply),
            jump_terms=list(map(mapped, problem.jump_terms)),
            region_terms=[a._replace(condition=scaled(a.condition)) for a in problem.region_terms],
            injection_arguments=placed(injected, problem.injection_arguments),
            wall_arguments=[of_wall(*each) for each in enumerate(problem.all_walls)],
            start=at_first(scaled(start, length)) if isinstance(start, Coefficient) else start,
            start_arguments=[
                list(map(at_first, each)) for each in placed(start, problem.start_arguments)
            ],
        )
