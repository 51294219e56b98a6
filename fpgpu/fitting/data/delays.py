"""The delay and the lapses of exit times: numbers, formulas, and a delay that varies."""

import keyword
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.expressions.functions import CONSTANTS
from fpgpu.model.coefficient import Scope, coefficient
from fpgpu.model.conversion import converted
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Shape, Uniform

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()")


class Formula:
    """A number, an expression, or a `Uniform` between two. It brings its own `names`."""

    def __init__(self, what: str, given: Any, may_vary: bool = False) -> None:
        self.given = given = converted(what, given)
        if isinstance(given, Shape) and not (may_vary and isinstance(given, Uniform)):
            laws = ", or fp.Uniform(lo, hi)" * may_vary
            raise ProblemError(f"{what} is {given}. Give a number or an expression{laws}.")
        ends = [*given.arguments_on(0, 1).values()] if isinstance(given, Uniform) else [given]
        ends = [each if isinstance(each, str) else checks.number(what, each) for each in ends]
        words = (word for a in ends for word in _NAME.findall(str(a)[: limits.EXPRESSION_LENGTH]))
        self.names = [
            word
            for word in dict.fromkeys(words)
            if not (word in CONSTANTS or keyword.iskeyword(word))
        ]
        self._ends = [coefficient(what, each, self.names) for each in ends]
        self.varies = len(ends) > 1

    @property
    def name(self) -> str | None:
        """The name, if that is all there is to it."""
        return self.given.strip() if self.names == [str(self.given).strip()] else None

    def ends(self, scope: Scope) -> tuple[Array, Array]:
        """The least and the greatest value, with two axes."""
        values = [np.asarray(each(scope, 2)) for each in self._ends]
        return values[0], values[-1]


def check_names(names: Collection[str], problem: Problem, given: Collection[str]) -> None:
    """Raise unless the problem, or what else is `given`, has one value for each of the names."""
    for name in names:
        if name in problem.spreads:
            raise ProblemError(
                f"The delay or the lapse holds {name!r}, which varies. For a delay that varies, "
                "give delay=fp.Uniform(lo, hi)."
            )
        if name not in (*problem.values, *given):
            raise ProblemError(
                f"{name!r} has no value. Make it free, or give it one in the problem's params."
            )
