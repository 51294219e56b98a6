"""What the backward equation takes the mean of."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.walls import WALL_NAMES


class Payoffs(NamedTuple):
    """What is paid at the horizon, in unit time until then, and on leaving by each wall."""

    final: Coefficient | None
    running: Coefficient | None
    exits: Mapping[int, Coefficient]

    @classmethod
    def of(cls, problem: Problem, given: Mapping[str, Any]) -> "Payoffs":
        """From the options of `backward`."""
        final, running = (
            problem.coefficient(name, given[name]) if name in given else None
            for name in ("payoff", "running")
        )
        payoffs = cls(final, running, _exits(problem, given.get("exits", {})))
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
        return Payoffs(
            self.final and function(self.final), self.running and function(self.running), exits
        )

    def spec(self) -> dict[str, Any]:
        """As a run file would give them."""
        return {
            "payoff": self.final and self.final.spec,
            "running": self.running and self.running.spec,
            "exits": {WALL_NAMES[wall]: term.spec for wall, term in self.exits.items()} or None,
        }


def _exits(problem: Problem, given: object) -> dict[int, Coefficient]:
    names = WALL_NAMES[: len(problem.all_walls)]
    if not isinstance(given, Mapping):
        raise ProblemError(
            f"exits is {checks.brief(given)}. Give each wall's payoff, as in {{'right': 1}}."
        )
    exits = {}
    for name, payoff in checks.section("exits", given, names).items():
        if not problem.all_walls[wall := names.index(name)].leaks:
            raise ProblemError(
                f"exits names the {name} wall, but nothing leaves there. Give the domain a finite "
                "end there, and make it absorb with boundary."
            )
        exits[wall] = problem.coefficient(f"the {name} exit's payoff", payoff)
    return exits
