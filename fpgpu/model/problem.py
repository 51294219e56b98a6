"""The equation to solve."""

import keyword
import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array, frozen
from fpgpu.errors import ProblemError
from fpgpu.expressions.parser import spelling
from fpgpu.model.coefficient import Coefficient, CoefficientLike, coefficient
from fpgpu.model.starts import Shape
from fpgpu.model.table import Table
from fpgpu.model.walls import Boundary, facing_infinity, walls_of
from fpgpu.readers.delimited import Origin

AXES = ("x", "y")
# How much of the slope of D = σ²/2 each convention subtracts from the drift in the flux.
CALCULI = {"ito": 1.0, "stratonovich": 0.5, "isothermal": 0.0}
ARGUMENTS = (
    "drift", "sigma", "domain", "initial", "params", "source", "loss", "boundary", "calculus",
    "normalize",
)  # fmt: skip
# Squares and products of lengths must neither overflow nor underflow.
_SHORTEST, _LONGEST = 1e-100, 1e100
_INFINITY = r"([-−+]?)\s*(?:inf|infinity|∞)"

Interval: TypeAlias = Sequence[float | str] | Array
Domain: TypeAlias = Interval | Sequence[Interval]


class Parameters(dict[str, float]):
    """Named numbers that cannot be changed, for a change would not reach the parsed problem."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A Problem's params cannot be changed. Use problem.replace(name=value).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (dict(self),)


class Problem:
    """The equation dX = drift dt + sigma dW, on an interval or a rectangle.

    A coefficient is a number, an expression string, a callable that takes arrays by
    argument name, or a `Table`. It may depend on x (and y), t and the names in `params`.

    Parameters
    ----------
    drift : coefficient, or a pair in the plane
    sigma : coefficient, or one or a pair in the plane
        The noise amplitude. The diffusion coefficient is sigma²/2.
    domain : (lo, hi) or ((x0, x1), (y0, y1))
        An end may be infinite. The solver then finds a window that holds the answer.
    initial : Gaussian, Point, Uniform, array of cell values or coefficient, optional
        The density at t = 0. A steady state needs none.
    params : dict of str to float, optional
        Named numbers, which a sweep can vary. They are read-only: see `replace`.
    source : coefficient, optional
        Density added per unit time.
    loss : coefficient, optional
        A killing rate: it adds -loss·u.
    boundary : str or pair
        "reflecting", "absorbing" or "periodic", or a (left, right) pair. In the plane, a
        pair gives the x and the y axis, and each of the two may be a pair again.
    calculus : {"ito", "stratonovich", "isothermal"}
        How to read noise that depends on position.
    normalize : bool, optional
        Whether to scale the start to mass 1. By default it is, unless there is a source.

    Raises
    ------
    ProblemError
        If anything given is wrong. The message names a remedy.

    Examples
    --------
    >>> Problem("a*x - x^3", 0.4, (-3, 3), params={"a": 1}).dimensions
    1
    """

    def __init__(
        self,
        drift: CoefficientLike | tuple[CoefficientLike, CoefficientLike],
        sigma: CoefficientLike | tuple[CoefficientLike, CoefficientLike],
        domain: Domain,
        initial: Shape | Array | Sequence[float] | CoefficientLike | None = None,
        *,
        params: Mapping[str, float] | None = None,
        source: CoefficientLike | None = None,
        loss: CoefficientLike | None = None,
        boundary: Boundary = "reflecting",
        calculus: str = "ito",
        normalize: bool | None = None,
    ) -> None:
        self.drift, self.sigma, self.domain, self.initial = drift, sigma, domain, initial
        self.source, self.loss, self.boundary = source, loss, boundary
        self.intervals = _intervals(domain)
        self.dimensions = len(self.intervals)
        self.axes = AXES[: self.dimensions]
        self.walls = tuple(
            map(facing_infinity, walls_of(boundary, self.dimensions), self.intervals)
        )
        spelt = calculus.lower().replace("ô", "o") if isinstance(calculus, str) else calculus
        self.calculus = checks.choice("calculus", spelt, CALCULI)
        self._given_normalize = normalize
        self.normalize = (
            source is None if normalize is None else checks.flag("normalize", normalize)
        )
        self.params: Mapping[str, float] = Parameters(_params(params, self.axes))

        # What a sweep can vary: the parameters, and sigma if that is one number.
        amplitude = _constant_sigma(sigma, [*self.axes, "t", *self.params])
        swept_sigma = {} if amplitude is None else {"sigma": amplitude}
        self.values: Mapping[str, float] = Parameters({**self.params, **swept_sigma})
        self._names = [*self.axes, "t", *self.values]
        if self.dimensions == 2 and not checks.is_sequence(drift):
            raise ProblemError("In the plane the drift has two parts. Give drift=(fx, fy).")
        self.drifts = self._per_axis("drift", drift)
        self.noises = self._per_axis("sigma", sigma if amplitude is None else "sigma")
        self.source_term = None if source is None else self._coefficient("source", source)
        self.loss_term = None if loss is None else self._coefficient("loss", loss)
        self.wall_arguments = [
            [
                coefficient(f"the {wall.name} wall's {name}", given, ["t", *self.values])
                for name, given in wall.arguments().items()
            ]
            for pair in self.walls
            for wall in pair
        ]
        self.start = self._start(initial)
        self.start_arguments = self._shape_arguments()
        self._complete = True

    def __setattr__(self, name: str, value: object) -> None:
        # An edited attribute would not reach the parsed coefficients, and be ignored in silence.
        if "_complete" in self.__dict__:
            raise AttributeError(f"A Problem cannot be changed. Use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def replace(self, /, **changes: Any) -> "Problem":
        """A copy with other arguments or parameter values.

        Parameters
        ----------
        **changes
            Arguments of `Problem`, or new values for names in `params`. Where a name is both,
            it means the parameter. ``params=`` replaces all parameters.

        Returns
        -------
        Problem

        Examples
        --------
        >>> Problem("-k*x", 1, (-5, 5), params={"k": 1}).replace(k=4, sigma=2).params
        {'k': 4.0}
        """
        arguments = {name: getattr(self, name) for name in ARGUMENTS}
        arguments["normalize"] = self._given_normalize
        arguments["params"] = params = _params(changes.pop("params", self.params), ())
        for name, value in changes.items():
            if name not in (*params, *arguments):
                raise checks.unknown("argument or parameter", name, [*arguments, *params])
            (params if name in params else arguments)[name] = value
        return Problem(**arguments)

    @cached_property
    def terms(self) -> list[Coefficient]:
        """The coefficients of the equation, without the start."""
        optional = [term for term in (self.source_term, self.loss_term) if term is not None]
        of_walls = [term for arguments in self.wall_arguments for term in arguments]
        return [*self.drifts, *self.noises, *optional, *of_walls]

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether any coefficient depends on t."""
        return any("t" in term.names for term in self.terms)

    @property
    def origins(self) -> dict[str, Origin]:
        """The files that tables were read from, by the term that each gives."""
        terms = [each for each in (*self.terms, self.start) if isinstance(each, Coefficient)]
        return {each.what: each.table.origin for each in terms if each.table and each.table.origin}

    @property
    def unbounded(self) -> bool:
        """Whether an end of the domain is infinite."""
        return bool(np.isinf(self.intervals).any())

    @property
    def has_exit(self) -> bool:
        """Whether mass can leave by a wall."""
        return any(wall.leaks for pair in self.walls for wall in pair)

    def __repr__(self) -> str:
        shown: dict[str, object] = {"drift": self.drift, "sigma": self.sigma, "domain": self.domain}
        shown |= {
            "initial": self.initial,
            "params": dict(self.params) or None,
            "source": self.source,
        }
        shown |= {"loss": self.loss, "boundary": self.boundary}
        parts = (f"{key}={checks.brief(item)}" for key, item in shown.items() if item is not None)
        return f"Problem({', '.join(parts)})"

    def _coefficient(self, what: str, given: object) -> Coefficient:
        if isinstance(given, Table):
            if self.dimensions > 1:
                raise ProblemError(f"A Table cannot give {what} in the plane. Use a callable.")
            ((lo, hi),) = self.intervals
            given = given.covering(what, lo, hi, self.walls[0][0].periodic)
        return coefficient(what, given, self._names)

    def _per_axis(self, what: str, given: Any) -> tuple[Coefficient, ...]:
        if not checks.is_sequence(given):
            return (self._coefficient(what, given),) * self.dimensions
        if self.dimensions == 1 or len(given) != 2:
            raise ProblemError(
                f"{what} has {len(given)} parts in {self.dimensions} dimension(s). Give one for "
                "each axis of the domain. For many values use a sweep, for measured ones a Table."
            )
        return tuple(
            self._coefficient(f"{what} in {axis}", part)
            for axis, part in zip(AXES, given, strict=True)
        )

    def _start(self, initial: object) -> Shape | Array | Coefficient | None:
        if initial is None or isinstance(initial, Shape):
            return initial
        if checks.is_sequence(initial):
            return frozen(checks.real_array("initial", initial))
        return self._coefficient("initial", initial)

    def _shape_arguments(self) -> list[list[Coefficient]]:
        shape = self.start
        if not isinstance(shape, Shape):
            return []
        by_axis = []
        for axis, ends in enumerate(self.intervals):
            arguments = [
                coefficient(f"the start's {name}", given, list(self.values))
                for name, given in shape.arguments_on(axis, self.dimensions).items()
            ]
            if not any(argument.names for argument in arguments):
                values = [np.full((1, 1), constant(each.what, each.spec)) for each in arguments]
                for wrong, message in shape.faults(ends, *values):
                    if wrong.any():
                        raise ProblemError(message)
            by_axis.append(arguments)
        return by_axis


def constant(what: str, given: object) -> float:
    """A number, or an expression of constants such as "2*pi"."""
    if isinstance(given, str):
        given = float(coefficient(what, given, [])({}, 0))
    return checks.number(what, given)


def _constant_sigma(sigma: object, names: list[str]) -> float | None:
    if not checks.is_number(sigma) and (
        not isinstance(sigma, str) or coefficient("sigma", sigma, names).names
    ):
        return None
    amplitude = constant("sigma", sigma)
    if amplitude < 0:
        raise ProblemError(f"sigma is negative ({amplitude:g}). Give an amplitude of 0 or more.")
    return amplitude


def _end(which: str, given: Any) -> float:
    if isinstance(given, str) and (word := re.fullmatch(_INFINITY, given.strip().lower())):
        return -math.inf if word[1] in ("-", "−") else math.inf
    if isinstance(given, float | np.floating) and math.isinf(given):
        return float(given)
    return constant(f"The domain's {which} end", given)


def _intervals(domain: Any) -> tuple[tuple[float, float], ...]:
    def is_pair(value: Any) -> bool:
        return checks.is_sequence(value) and len(value) == 2

    pairs = domain if is_pair(domain) and is_pair(domain[0]) else [domain]
    if not all(is_pair(pair) for pair in pairs):
        raise ProblemError(
            f"domain is {checks.brief(domain)}. Give (lo, hi), or ((x0, x1), (y0, y1))."
        )
    intervals = tuple((_end("lower", lo), _end("upper", hi)) for lo, hi in pairs)
    for lo, hi in intervals:
        if lo >= hi:
            raise ProblemError(f"The domain [{lo:g}, {hi:g}] is empty. Give lo below hi.")
        if not (_SHORTEST < hi - lo < _LONGEST or math.isinf(lo) or math.isinf(hi)):
            raise ProblemError(f"The domain [{lo:g}, {hi:g}] is out of scale. Change the units.")
    return intervals


def _params(params: object, axes: tuple[str, ...]) -> dict[str, float]:
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise ProblemError(f"params is {checks.brief(params)}. Give a mapping, as in {{'a': 1}}.")
    spelt: dict[str, str] = {}
    for name in params:
        if not isinstance(name, str) or not name.isidentifier():
            raise ProblemError(f"{checks.brief(name)} is no name. Use letters, digits and _.")
        if spelt.setdefault(spelling(name), name) != name:
            raise ProblemError(f"Two parameters are spelt like {name!r}. Rename one.")
        if spelling(name) in (*axes, "t", "pi", "e", "sigma") or keyword.iskeyword(name):
            raise ProblemError(f"The parameter name {name!r} is reserved. Try '{name}_0'.")
    return {name: constant(f"The parameter {name}", value) for name, value in params.items()}
