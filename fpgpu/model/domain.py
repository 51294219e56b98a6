"""The ends of a domain: numbers, infinities, or expressions of t and the parameters."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient, coefficient

AXES = ("x", "y", "z")
DOMAIN_NAMES = ("a line", "a plane", "a box")
_SHORTEST = 1e-100  # Derived: squares and products of lengths must neither underflow
_LONGEST = 1e100  # Derived: nor overflow.
_INFINITY = r"([-−+]?)\s*(?:inf|infinity|∞)"

Interval: TypeAlias = Sequence[float | str] | Array
Domain: TypeAlias = Interval | Sequence[Interval]


def pairs_of(domain: Any) -> list[Any]:
    """The two ends of each axis, as they were given."""

    def is_pair(value: Any) -> bool:
        return checks.is_sequence(value) and len(value) == 2

    has_axes = checks.is_sequence(domain) and len(domain) > 1 and is_pair(domain[0])
    pairs = domain if has_axes else [domain]
    if len(pairs) > len(AXES) or not all(is_pair(pair) for pair in pairs):
        raise ProblemError(
            f"domain is {checks.brief(domain)}. Give (lo, hi), or such a pair for each of two or "
            "three axes, as in ((x0, x1), (y0, y1))."
        )
    return list(pairs)


def infinity(given: Any) -> float:
    """±∞ if that is what an end says, and otherwise 0."""
    if isinstance(given, str) and (word := re.fullmatch(_INFINITY, given.strip().lower())):
        return -math.inf if word[1] in ("-", "−") else math.inf
    return float(given) if isinstance(given, float | np.floating) and math.isinf(given) else 0.0


def ends_of(
    pair: Any, values: Mapping[str, float]
) -> tuple[tuple[float, float], list[Coefficient | None]]:
    """An axis's ends at t = 0, and each as a term, or None if it is infinite."""
    places = []
    terms = list[Coefficient | None]()
    for which, given in zip(("lower", "upper"), pair, strict=True):
        what = f"The domain's {which} end"
        term = None
        if not (place := infinity(given)):
            given = given if isinstance(given, str) else checks.number(what, given)
            term = coefficient(what, given, ["t", *values])
            scope = {name: np.float64(value) for name, value in {**values, "t": 0}.items()}
            place = checks.number(what, float(term(scope, 0)))
        places.append(place)
        terms.append(term)
    lo, hi = places
    if lo >= hi:
        crossed = ": its walls start crossed" * any(term and term.names for term in terms)
        raise ProblemError(f"The domain [{lo:g}, {hi:g}] is empty{crossed}. Give lo below hi.")
    if not (_SHORTEST < hi - lo < _LONGEST or math.isinf(lo) or math.isinf(hi)):
        raise ProblemError(f"The domain [{lo:g}, {hi:g}] is out of scale. Change the units.")
    return (lo, hi), terms
