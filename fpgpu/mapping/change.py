"""One affine change of x and t, which serves moving walls and the steps of a series.

With t = begin + span·s and x = a(s) + L(s)·ξ, the density ũ = L·u obeys an equation of the same
kind in ξ and s. By Itô's formula its terms are

    drift (span·f − a′ − L′ξ)/L,    noise σ·√span/L,    loss span·λ,    source span·L·q.

The terms are changed as parsed trees, so the new problem is sampled and bounded like any other.
"""

from typing import NamedTuple

from fpgpu.expressions.algebra import formula, substitute
from fpgpu.expressions.tree import ONE, ZERO, Node, variable
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Shape
from fpgpu.model.terms import JumpTerms


class ChangeOfVariables(NamedTuple):
    """a, L, a′ and L′, as trees in which "t" is s. Nothing is fed or lost unless `active` is 1."""

    offset: Node = ZERO
    length: Node = ONE
    speed: Node = ZERO
    stretching: Node = ZERO
    begin: Node = ZERO
    span: Node = ONE
    active: Node = ONE

    def to_reference(self, problem: Problem) -> Problem:
        """The problem in ξ and s. Its ends and an array start are left to the caller."""
        length = self.length
        span = self.span
        xi = variable("x")
        changes = {"x": self.offset + length * xi}
        if self.begin is not ZERO or span is not ONE:
            changes["t"] = self.begin + span * variable("t")
        if "u" in problem.state_names:
            changes["u"] = variable("u") / length

        def scaled(term: Coefficient, factor: Node = ONE, divisor: Node = ONE) -> Coefficient:
            return term.changed(substitute(term.node, changes) * factor / divisor)

        def measured(term: Coefficient, quantity: str) -> Coefficient:
            if quantity == "label":
                return term
            if quantity == "position":
                return term.changed((scaled(term).node - self.offset) / length)
            if quantity in ("density", "flux"):
                return scaled(term, (length if quantity == "density" else span) * self.active)
            return scaled(term, span if quantity == "speed" else ONE, length)

        def placed(shape: object, terms: list[list[Coefficient]]) -> list[list[Coefficient]]:
            quantities = shape.quantities if isinstance(shape, Shape) else ()
            return [list(map(measured, each, quantities)) for each in terms]

        def at_first(term: Coefficient) -> Coefficient:
            return term.changed(substitute(term.node, {"t": ZERO}))

        def mapped(jumps: JumpTerms) -> JumpTerms:
            amounts = [[measured(term, "length") for term in each] for each in jumps.arguments]
            arguments = placed(jumps.shape, jumps.arguments) if jumps.is_reset else amounts
            return jumps._replace(rate=scaled(jumps.rate, span * self.active), arguments=arguments)

        (drift,) = problem.drifts
        carried = scaled(drift, span).node - self.speed - self.stretching * xi
        root = ONE if span is ONE else formula("sqrt(a)", a=span)
        potential = problem.potential
        if potential:
            mobility = (ONE, ONE) if problem.temperature else (span, length * length)
            potential = scaled(potential, *mobility)
        supply = span * self.active * (ONE if problem.injection else length)
        start = problem.start
        injected = problem.injection and problem.injection.shape
        return problem.derived(
            ends=[],
            position=scaled(problem.position) if problem.position else drift.changed(changes["x"]),
            drifts=(drift.changed(carried / length),),
            noises=(scaled(problem.noises[0], root, length),),
            potential=potential,
            potentials=(potential,),
            temperature=problem.temperature and scaled(problem.temperature),
            loss_term=problem.loss_term and scaled(problem.loss_term, span * self.active),
            source_term=problem.source_term and scaled(problem.source_term, supply),
            jump_terms=list(map(mapped, problem.jump_terms)),
            injection_arguments=placed(injected, problem.injection_arguments),
            wall_arguments=[
                [measured(term, wall.quantity) for term in terms]
                for wall, terms in zip(problem.all_walls, problem.wall_arguments, strict=True)
            ],
            start=at_first(scaled(start, length)) if isinstance(start, Coefficient) else start,
            start_arguments=[
                list(map(at_first, each)) for each in placed(start, problem.start_arguments)
            ],
        )
