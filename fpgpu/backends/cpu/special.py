"""Exponentials and Chang–Cooper speeds on vectors."""

from typing import Any

from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import if_less, larger, magnitude, split_exponent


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
def face_speeds(velocity: Any, conductance: Any, largest_exponent: float) -> tuple[Any, Any]:
    """As `discretization.chang_cooper.face_speeds`."""
    speed = magnitude(velocity)
    peclet = speed / conductance
    scale, series = exp_parts(peclet)
    against = if_less(peclet, largest_exponent, speed / ((scale - 1.0) + scale * series), 0.0)
    against = if_less(1e-17, peclet, against, conductance)
    return against + larger(velocity, 0.0), against + larger(0.0 - velocity, 0.0)
