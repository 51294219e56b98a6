"""One face for the four ways to give a coefficient: number, expression, callable, table."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.expressions.intervals import watched_nodes
from fpgpu.expressions.parser import parse, spelling
from fpgpu.expressions.tree import Node, apply, number, variable
from fpgpu.model.conversion import converted
from fpgpu.model.tables.table import Table

CoefficientLike: TypeAlias = float | str | Callable[..., Any] | Table
Scope: TypeAlias = Mapping[str, Any]

_OPAQUE = "opaque part"
_TIME_NAMES = ("time", "times", "T", "tau")  # A lone argument with such a name is not taken for x.


def names_a_callable(spec: object) -> bool:
    """Whether a coefficient's plain data is only the name that a callable left."""
    return isinstance(spec, dict) and "callable" in spec


@dataclass(eq=False)
class Coefficient:
    """A function of the variables in `names`.

    `tree` is its syntax and `table` its points, where it has them.
    `spec` is how a run file would give it.
    """

    what: str
    names: frozenset[str]
    function: Callable[[Scope], Any]
    spec: Any
    tree: Node | None = None
    table: Table | None = None
    given: Callable[..., Any] | None = None  # The user's own function

    @property
    def is_callable(self) -> bool:
        """Whether this is the user's own code, which no file can hold."""
        return names_a_callable(self.spec)

    def is_polynomial(self, name: str) -> bool:
        """Whether this is known to be a polynomial in one variable, and so smooth."""
        return name not in self.names or bool(self.tree and not self.watched((name,)))

    def watched(self, along: tuple[str, ...]) -> list[Node]:
        """The `watched_nodes` of an expression, which every solve asks for several times."""
        if along not in self._watched:
            self._watched[along] = watched_nodes(self.tree, along) if self.tree else []
        return self._watched[along]

    @cached_property
    def _watched(self) -> dict[tuple[str, ...], list[Node]]:
        return {}

    @cached_property
    def node(self) -> Node:
        """The tree, or for a table or a callable one node that is opaque."""
        names = sorted(self.names)
        return self.tree or apply(
            _OPAQUE, partial(_by_position, self.function, names), *map(variable, names)
        )

    def changed(self, node: Node) -> "Coefficient":
        """A term of the same name. One with an opaque part can only be sampled, like a callable."""
        if any(each.label == _OPAQUE for each in node.walk()):
            return Coefficient(self.what, node.names, node, {"callable": self.what})
        return Coefficient(self.what, node.names, node, None, node)

    def __call__(self, scope: Scope, ndim: int) -> Array:
        """Values with `ndim` axes. An axis along which nothing varies has length 1."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(scope), dtype=np.float64)
        return values.reshape((1,) * (ndim - values.ndim) + values.shape)


def coefficient(
    what: str, given: object, names: Collection[str], density: bool = False, means: bool = False
) -> Coefficient:
    """Check what the user gave for `what`, which may hold `names`, the `density` and `means`."""
    given = converted(what, given)
    if isinstance(given, str):
        tree = parse(what, given, [*names, *["u"] * density], means=means)
        return Coefficient(what, tree.names, tree, given, tree)
    if checks.is_number(given):
        tree = number(checks.number(what, given))
        return Coefficient(what, tree.names, tree, tree.value, tree)
    if isinstance(given, Table):
        axes = "xyz"[: len(given.points)]
        look_up = partial(_look_up, given, axes)
        return Coefficient(what, frozenset(axes), look_up, given.spec(), table=given)
    if callable(given):
        return _from_callable(what, given, names, density)
    raise ProblemError(
        f"{what} is {checks.brief(given)}. Give a number, an expression string, a callable "
        "or a Table."
    )


def _by_position(function: Callable[[Scope], Any], names: list[str], *values: Any) -> Any:
    return function(dict(zip(names, values, strict=True)))


def _look_up(table: Table, axes: str, scope: Scope) -> Array:
    return table(*(scope[name] for name in axes))


def _from_callable(
    what: str, function: Callable[..., Any], names: Collection[str], density: bool
) -> Coefficient:
    try:  # Vectorised functions keep their names on what they wrap.
        named = getattr(getattr(function, "_dispatcher", None), "py_func", function)
        named = getattr(named, "pyfunc", named)
        parameters = list(inspect.signature(named).parameters.values())
        has_signature = True
    except (TypeError, ValueError):
        parameters = []
        has_signature = False
    # An argument u with a default of its own is no request for the density.
    if density and any(each.name == "u" and each.default is each.empty for each in parameters):
        names = [*names, "u"]
    by_spelling = {spelling(name): name for name in names}
    positional: list[str] = []
    keywords: list[str] = []
    needed = [each.name for each in parameters if _is_needed(each)]
    is_known = any(each.name in by_spelling for each in parameters)
    takes_any = not parameters or parameters[0].kind is inspect.Parameter.VAR_POSITIONAL
    is_lone = len(needed) == 1 and needed[0] not in _TIME_NAMES and not is_known
    if getattr(function, "nin", None) == 1 and not is_known:
        is_lone = True
    elif takes_any and (parameters or not has_signature):
        if "y" in names:
            raise ProblemError(
                f"{what} does not name its arguments. Wrap it: lambda x, y: f(x, y)."
            )
        is_lone = True
    # A lone argument on a line can only be x, whatever it is called.
    if is_lone and "x" in names and ("y" not in names or hasattr(function, "nin")):
        positional = ["x"]
        parameters = []
    is_vectorised = isinstance(function, np.vectorize) or hasattr(function, "nin")
    for parameter in parameters:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.name in by_spelling:
            by_position = is_vectorised or parameter.kind is parameter.POSITIONAL_ONLY
            (positional if by_position else keywords).append(by_spelling[parameter.name])
        elif parameter.default is parameter.empty:
            raise checks.unknown(f"argument of {what}:", parameter.name, names)
        else:
            is_vectorised = False  # Later arguments cannot be given by position.
    call = _Call(what, function, tuple(positional), tuple(keywords))
    spec = {"callable": getattr(function, "__qualname__", type(function).__name__)}
    return Coefficient(what, frozenset(positional + keywords), call, spec, given=function)


def _is_needed(parameter: inspect.Parameter) -> bool:
    in_order = (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    return parameter.kind in in_order and parameter.default is parameter.empty


@dataclass(frozen=True)
class _Call:
    """Calls the user's function with arrays, by argument name."""

    what: str
    function: Callable[..., Any]
    positional: tuple[str, ...]
    keywords: tuple[str, ...]

    def __call__(self, scope: Scope) -> Array:
        given = {name: scope[name] for name in self.positional + self.keywords}
        try:
            return self._on_arrays(given)
        except Exception as error:
            raise ProblemError(
                f"The callable for {self.what} failed: {type(error).__name__}: {error}. "
                + _remedy(str(error))
            ) from error

    def _on_arrays(self, given: dict[str, Any]) -> Array:
        try:
            return self._once(given)
        except (TypeError, ValueError):
            if list(given) == ["x"]:
                return self._of_position(given["x"])
            if np.ndim(given.get("t", 0.0)) == 0:
                raise
        # `if t < 1` and math.sin(t) are natural to write, and need one time per call.
        shape = np.broadcast_shapes(*map(np.shape, given.values()))
        times = given["t"]
        result = np.empty(shape)
        if times.size == len(times) and len(shape) == times.ndim:
            for row, t in enumerate(times.ravel().tolist()):
                rows = {name: _row(value, row, len(shape)) for name, value in given.items()}
                result[row : row + 1] = self._once(rows | {"t": t})
            return result
        for t in np.unique(times).tolist():
            now = np.broadcast_to(times == t, shape)
            picked = {name: np.broadcast_to(value, shape)[now] for name, value in given.items()}
            result[now] = self._once(picked | {"t": t})
        return result

    def _of_position(self, x: Array) -> Array:
        """A function of x alone may take only a flat array, or only one number."""
        try:
            values = self._once({"x": np.ravel(x)})
        except (TypeError, ValueError):
            values = np.array([self._once({"x": each}) for each in np.ravel(x)])
        return np.broadcast_to(values, np.size(x)).reshape(np.shape(x))

    def _once(self, given: dict[str, Any]) -> Array:
        shape = np.broadcast_shapes(*(np.shape(value) for value in given.values()))
        # Copies, because a function that works in place would overwrite the grid.
        own = {name: np.copy(value) if np.ndim(value) else value for name, value in given.items()}
        result = np.asarray(
            self.function(
                *(own[name] for name in self.positional),
                **{spelling(name): own[name] for name in self.keywords},
            )
        )
        if result.dtype.kind not in "fiub":
            raise TypeError(f"it returned {checks.brief(result)}, not real numbers")
        if np.broadcast_shapes(result.shape, shape) != shape:
            raise ValueError(f"it returned shape {result.shape} for arguments of shape {shape}")
        return result.reshape((1,) * (len(shape) - result.ndim) + result.shape)


def _remedy(message: str) -> str:
    if "truth value" in message:
        return "It gets NumPy arrays: use np.where for 'if', or wrap it in np.vectorize."
    if "scalar" in message:
        return "It gets NumPy arrays: use NumPy's functions for math's, or wrap it in np.vectorize."
    return "It gets NumPy arrays, and must give a real number for each of their elements."


def _row(values: Any, row: int, ndim: int) -> Any:
    return values[row : row + 1] if np.ndim(values) == ndim and len(values) > 1 else values
