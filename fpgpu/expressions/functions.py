"""The whitelist: every operator, function and constant that an expression may use.

All of them take and give floats. A condition is 1.0 where it holds and 0.0 elsewhere.
"""

import ast
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

Function = Callable[..., Any]


def both(*conditions: Any) -> Any:
    """Where all conditions hold."""
    return reduce(np.logical_and, conditions) * 1.0


def either(*conditions: Any) -> Any:
    """Where any condition holds."""
    return reduce(np.logical_or, conditions) * 1.0


def negate(condition: Any) -> Any:
    """Where the condition fails."""
    return np.logical_not(condition) * 1.0


def _compare(test: Function, left: Any, right: Any) -> Any:
    # A NaN must reach the check on coefficients, and not pass as "false".
    return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, chosen, other))


def _power(base: Any, exponent: Any) -> Any:
    # pow() of a negative base is some fifty times slower than multiplying.
    if np.ndim(exponent) == 0 and exponent in (2, 3, 4, 5, 6):
        return reduce(np.multiply, [base] * int(exponent))
    return np.power(base, exponent)


def _special(name: str, argument: Any) -> Any:
    import scipy.special

    return getattr(scipy.special, name)(argument)


def _heaviside(argument: Any) -> Any:
    return np.heaviside(argument, 0.5)


CONSTANTS = {"pi": math.pi, "e": math.e}

OPERATORS: dict[type, tuple[str, Function]] = {
    ast.Add: ("add", np.add),
    ast.Sub: ("subtract", np.subtract),
    ast.Mult: ("multiply", np.multiply),
    ast.Div: ("divide", np.divide),
    ast.Pow: ("power", _power),
    ast.Mod: ("mod", np.mod),
    ast.FloorDiv: ("floor_divide", np.floor_divide),
}

COMPARISONS: dict[type, Function] = {
    ast.Lt: partial(_compare, np.less),
    ast.LtE: partial(_compare, np.less_equal),
    ast.Gt: partial(_compare, np.greater),
    ast.GtE: partial(_compare, np.greater_equal),
    ast.Eq: partial(_compare, np.equal),
    ast.NotEq: partial(_compare, np.not_equal),
}

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "abs", "sign", "floor")

# Name -> (function, number of arguments)
FUNCTIONS: dict[str, tuple[Function, int]] = {
    **{name: (getattr(np, name), 1) for name in (*_TRIGONOMETRIC, *_PLAIN, "ceil")},
    **{
        prefix + name: (getattr(np, "arc" + name), 1)
        for name in _TRIGONOMETRIC
        for prefix in ("a", "arc")
    },
    **{name: (partial(_special, name), 1) for name in ("erf", "erfc")},
    "ln": (np.log, 1),
    "heaviside": (_heaviside, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "pow": (_power, 2),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
# The label in a tree, for functions with more than one name
LABELS = {"ln": "log", "minimum": "min", "maximum": "max", "arctan2": "atan2", "pow": "power"}
LABELS |= {"arc" + name: "a" + name for name in _TRIGONOMETRIC}
