"""The one step that turns the objects which people hold into plain input.

An object counts for what it can do, so that none of its libraries has to be installed or imported.
"""

import dataclasses
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from fpgpu.errors import ProblemError
from fpgpu.model.tables.table import Table

_PLAIN = (float, int, str, type(None))
_RENAMED = {"ceiling": "ceil", "Abs": "abs", "Mod": "mod"}


def converted(what: str, given: Any) -> Any:
    """A number, an expression string or a `Table` for what can be one, and else `given` itself.

    The parts of a list or a tuple are converted one by one.
    """
    if type(given) in _PLAIN:
        return given
    if isinstance(given, list | tuple):
        return type(given)(converted(what, each) for each in given) if _is_short(given) else given
    if hasattr(given, "free_symbols"):
        return _from_sympy(given)
    if hasattr(given, "to_series") and hasattr(given, "dims"):
        return _from_labelled_array(what, given)
    if hasattr(given, "to_numpy") and hasattr(given, "index") and given.ndim == 1:
        return _from_series(what, given)
    return given


def _is_short(given: Any) -> bool:
    """Whether this may be one part for each axis, and so is no named tuple or array of values."""
    return type(given) in (list, tuple) and len(given) <= 3


def convert_fields(holder: Any) -> None:
    """Convert the fields of a frozen dataclass, in place."""
    for field in dataclasses.fields(holder):
        what = f"{type(holder).__name__}'s {field.name}"
        object.__setattr__(holder, field.name, converted(what, getattr(holder, field.name)))


def as_mapping(given: Any) -> Any:
    """A dict for what has named items, as a pandas Series has, and else `given` itself."""
    is_named = hasattr(given, "items") and not isinstance(given, Mapping)
    return dict(given.items()) if is_named else given


def _from_labelled_array(what: str, array: Any) -> Any:
    array = array.squeeze()
    if not array.dims:
        return array.item()
    if len(array.dims) > 3 or (len(array.dims) > 1 and "t" in array.dims):
        raise ProblemError(
            f"{what} has the dimensions {', '.join(map(str, array.dims))}. Keep only those of the "
            "position, as with .isel(t=-1)."
        )
    if not set(array.dims) <= set(array.coords):
        raise ProblemError(f"{what} has no coordinate. Give it its positions with assign_coords.")
    if set(array.dims) <= set("xyz"):
        array = array.transpose(*sorted(array.dims))
    points: Any = [array[dim].values for dim in array.dims]
    return Table(points if points[1:] else points[0], array.values)


def _from_series(what: str, series: Any) -> Table:
    index = series.index
    counts_rows = getattr(index, "step", None) == 1 and index.start == 0 and index.name is None
    if counts_rows or np.asarray(index).dtype.kind not in "fiu":
        raise ProblemError(
            f"{what} is a Series that is not indexed by position. Give it the positions, as with "
            "set_index('x'). For a start from draws, give fp.Samples(draws)."
        )
    return Table(np.asarray(index), series.to_numpy(float, na_value=np.nan))


def _from_sympy(expression: Any) -> Any:
    if getattr(expression, "is_Matrix", False):
        return tuple(map(_from_sympy, expression))
    if hasattr(expression, "variables") and hasattr(expression, "signature"):  # A Lambda
        import sympy

        (only, *others) = expression.variables
        is_position = not others and only.name not in ("t", "u")
        expression = expression(sympy.Symbol("x")) if is_position else expression.expr
    if getattr(expression, "is_number", False) and expression.is_extended_real:
        return float(expression)
    return str(_printer().doprint(expression.doit() if hasattr(expression, "doit") else expression))


@cache
def _printer() -> Any:
    """It writes an expression as our own parser reads it, which then checks every name."""
    from sympy.printing.str import StrPrinter

    def nested(name: str) -> Any:
        def write(printer: Any, node: Any) -> str:
            *others, text = map(printer._print, node.args)
            for each in reversed(others):
                text = f"{name}({each}, {text})"
            return str(text)

        return write

    def infix(sign: str) -> Any:
        return lambda printer, node: f"({f' {sign} '.join(map(printer._print, node.args))})"

    def piecewise(printer: Any, node: Any) -> str:
        text = "0/0"  # It is undefined where no condition holds.
        for value, condition in reversed(node.args):
            always = str(condition) == "True"
            own = printer._print(value)
            text = own if always else f"where({printer._print(condition)}, {own}, {text})"
        return text

    def function(printer: Any, node: Any) -> str:
        name = type(node).__name__
        return f"{_RENAMED.get(name, name)}({', '.join(map(printer._print, node.args))})"

    def reciprocal(name: str) -> Any:
        return lambda printer, node: f"(1/{name}({printer._print(node.args[0])}))"

    reciprocals = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh"}
    methods = {
        "Exp1": lambda printer, node: "e",
        "Float": lambda printer, node: repr(float(node)),
        "Max": nested("max"),
        "Min": nested("min"),
        "And": infix("and"),
        "Or": infix("or"),
        "Not": lambda printer, node: f"(not {printer._print(node.args[0])})",
        "Relational": lambda printer, node: infix(node.rel_op)(printer, node),
        "Piecewise": piecewise,
        "Heaviside": lambda printer, node: f"heaviside({printer._print(node.args[0])})",
        "Function": function,
        **{name: reciprocal(other) for name, other in (reciprocals | {"coth": "tanh"}).items()},
    }
    return type("Printer", (StrPrinter,), {f"_print_{k}": each for k, each in methods.items()})()
