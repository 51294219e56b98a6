"""Exponentials, logarithms and Chang–Cooper speeds on vectors."""

from typing import Any

import numpy as np

from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import split_exponent, split_mantissa

_EXPONENT_MARGIN = 0.95  # Free: the share of the largest exponent that is used


def largest_exponent(dtype: np.dtype[Any]) -> float:
    """An argument up to which these exponentials stay clear of overflow."""
    return float(np.log(np.finfo(dtype).max)) * _EXPONENT_MARGIN


@helper
def exp_parts(x: Any) -> tuple[Any, Any]:
    """(s, p) with exp(x) = s + s·p, where s is a power of two and p is accurate near zero."""
    n, scale = split_exponent(x * 1.4426950408889634)
    # ln 2 in two parts, the first with so few bits that its product with n is exact.
    r = (x - n * 0.693145751953125) - n * 1.4286068203094173e-06
    # Taylor's series to r¹³, in two interleaved chains.
    square = r * r
    even = 1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600))
    odd = 1 / 362880 + square * (1 / 39916800 + square * (1 / 6227020800))
    even = 1 / 2 + square * (1 / 24 + square * (1 / 720 + square * even))
    odd = 1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * odd))
    return scale, r + square * (even + r * odd)


@helper
def bernoulli(w: Any) -> Any:
    """w/(eʷ − 1), for w above zero and below overflow.

    With w = n ln 2 + r, the [6/6] Padé form eʳ = (even + odd)/(even − odd) is exact to rounding,
    and shares its division with that of the quotient.
    """
    n, scale = split_exponent(w * 1.4426950408889634)
    r = w - n * 0.6931471805599453
    square = r * r
    even = (1 + square * (5 / 44)) + (square * square) * (1 / 792 + square * (1 / 665280))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    return w * (even - odd) / ((scale - 1.0) * even + (scale + 1.0) * odd)


@helper
def log(x: Any) -> Any:
    """To an absolute error of rounding, with log m = log √2 + 2 atanh((m − √2)/(m + √2))."""
    n, mantissa = split_mantissa(x)
    z = (mantissa - 1.4142135623730951) / (mantissa + 1.4142135623730951)
    square = z * z
    fourth = square * square
    even = 2 + fourth * (2 / 5 + fourth * (2 / 9 + fourth * (2 / 13 + fourth * (2 / 17))))
    odd = 2 / 3 + fourth * (2 / 7 + fourth * (2 / 11 + fourth * (2 / 15 + fourth * (2 / 19))))
    return (n + 0.5) * 0.6931471805599453 + z * (even + square * odd)
