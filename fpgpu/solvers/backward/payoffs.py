"""What the backward equation takes the mean of."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem


class Payoffs(NamedTuple):
    """What is paid at the horizon, in unit time until then, and on leaving by each wall."""

    final: Coefficient | None
    running: Coefficient | None
    exits: Mapping[int, Coefficient]
    names: tuple[str, ...] = ()  # Of all exits

    @classmethod
    def of(cls, problem: Problem, given: Mapping[str, Any]) -> "Payoffs":
        """From the options of `backward`."""
        final, running = (
            problem.coefficient(name, given[name]) if name in given else None
            for name in ("payoff", "running")
        )
        payoffs = cls(final, running, _exits(problem, given.get("exits", {})), tuple(problem.exits))
        if not payoffs.terms:
            raise ProblemError(
                "backward has nothing to take the mean of. Give a payoff with times, "
                "exits={'right': 1} for the chance of an exit, or running=1 for the time until one."
            )
        if final and "times" not in given:
            raise ProblemError("A payoff is paid at a horizon. Give times, such as times=[1].")
        return payoffs

    @property
    def terms(self) -> list[Coefficient]:
        """All that were given."""
        return [*filter(None, (self.final, self.running)), *self.exits.values()]

    @property
    def forcing_terms(self) -> list[Coefficient]:
        """Those that vary during the run. The final one takes t as the horizon."""
        return [term for term in self.terms if term is not self.final and "t" in term.names]

    def map(self, function: Callable[[Coefficient], Coefficient]) -> "Payoffs":
        """Apply `function` to every term."""
        exits = {wall: function(term) for wall, term in self.exits.items()}
        final, running = (each and function(each) for each in (self.final, self.running))
        return Payoffs(final, running, exits, self.names)

    def spec(self) -> dict[str, Any]:
        """As a run file would give them."""
        return {
            "payoff": self.final and self.final.spec,
            "running": self.running and self.running.spec,
            "exits": {self.names[wall]: term.spec for wall, term in self.exits.items()} or None,
        }


def _exits(problem: Problem, given: object) -> dict[int, Coefficient]:
    names = list(problem.exits)
    if not isinstance(given, Mapping):
        raise ProblemError(
            f"exits is {checks.brief(given)}. Give each wall's payoff, as in {{'right': 1}}."
        )
    exits = {}
    regions = {name: given[name] for name in names[len(problem.all_walls) :] if name in given}
    others = {name: payoff for name, payoff in given.items() if name not in regions}
    for name, payoff in (checks.section("exits", others, names) | regions).items():
        if not problem.exits[name].leaks:
            raise ProblemError(
                f"exits names the {name} wall, but nothing leaves there. Give the domain a finite "
                "end there, and make it absorb with boundary."
                if name not in regions
                else f"exits names the region {name}, which reflects. Let it absorb."
            )
        exits[names.index(name)] = problem.coefficient(f"the {name} exit's payoff", payoff)
    return exits
