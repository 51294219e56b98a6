"""A drift that is given by its potential, a source that is given by its shape, and jumps."""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient, CoefficientLike
from fpgpu.model.conversion import convert_fields
from fpgpu.model.starts import SHAPES, Point, Shape, Uniform, explained
from fpgpu.model.starts.given import as_start
from fpgpu.model.starts.shapes import Fault, outside


@dataclass(frozen=True)
class Potential:
    """A drift, from a potential or a free energy.

    The solver takes differences of U itself, so a step or a noisy profile needs no derivative.

    Parameters
    ----------
    U : number, str, callable or Table
        A table is joined by cubics that make no well of their own. On a ring, ends that differ
        mean a tilt.
    kT : float or str, optional
        Without it, the drift is −U′. With it, the flux is −D (u′ + u U′/kT), so the steady density
        is exp(−U/kT) for any noise and any `calculus`. It may name t and the parameters.

    Examples
    --------
    >>> import fpgpu as fp
    >>> spring = fp.Problem(fp.Potential("x^2/2", kT=2), "1 + x^2", (-12, 12))
    >>> round(float(fp.steady_state(spring).variance), 6)
    2.0
    """

    U: CoefficientLike
    kT: float | str | None = None

    def __post_init__(self) -> None:
        convert_fields(self)
        if self.kT is not None and not isinstance(self.kT, str):
            checks.positive("kT", self.kT)


@dataclass(frozen=True)
class Injection:
    """A source that feeds a shape, exact in mass however narrow that is.

    Parameters
    ----------
    shape : Point, Gaussian or Uniform
        Its arguments may name t and the parameters. It is scaled to mass 1 within the domain.
    rate : float or str
        The mass that is added in unit time: a number, or an expression of t and the parameters.
    """

    shape: Shape
    rate: float | str = 1.0

    def __post_init__(self) -> None:
        convert_fields(self)
        if not isinstance(self.shape, Shape):
            raise ProblemError(
                f"An Injection's shape is {checks.brief(self.shape)}. Give a Point, a Gaussian or "
                "a Uniform. Any other source needs no Injection."
            )
        if not isinstance(self.rate, str) and checks.number("The injection's rate", self.rate) < 0:
            raise ProblemError(
                f"The injection's rate is negative ({self.rate:g}). Make it 0 or more, and take "
                "mass away with a loss."
            )


@dataclass(frozen=True)
class Jumps:
    """Jumps that come at random times: resets `to` a place, or on a line steps `by` an amount.

    A jump past an absorbing wall counts as absorbed there. One past any other wall ends on it.

    Parameters
    ----------
    rate : coefficient
        The mean number of jumps in unit time. It may depend on the position and on t.
    to, by : Point, Gaussian, Uniform or number
        Give one of them. Its arguments may name t and the parameters.

    Examples
    --------
    >>> import fpgpu as fp
    >>> search = fp.Problem(0, 1, (-9, 9), jumps=fp.Jumps(rate=2, to=fp.Point(0)))
    >>> round(float(fp.steady_state(search).variance), 2)
    0.5
    """

    rate: CoefficientLike
    to: Shape | float | str | None = None
    by: Shape | float | str | None = None

    def __post_init__(self) -> None:
        if (self.to is None) == (self.by is None):
            raise ProblemError(
                "Jumps takes either to=..., the place that they reset to, or by=..., their amount."
            )
        if checks.is_number(self.rate) and checks.number("The jumps' rate", self.rate) < 0:
            raise ProblemError(f"The jumps' rate is negative ({self.rate}). Make it 0 or more.")
        name = "by" if self.to is None else "to"
        shape = as_start(getattr(self, name), "x")
        if isinstance(shape, str) or checks.is_number(shape):
            shape = Point(shape)
        if not isinstance(shape, tuple(SHAPES.values())):
            raise ProblemError(
                f"Jumps' {name} is {checks.brief(getattr(self, name))}. Give a Point, a Gaussian "
                "or a Uniform. For a mixture, give a list of Jumps that share the rate."
            )
        object.__setattr__(self, name, shape)


class JumpTerms(NamedTuple):
    """`Jumps`, parsed. The shape's `arguments` are by axis."""

    rate: Coefficient
    shape: Shape
    is_reset: bool
    arguments: list[list[Coefficient]]

    @property
    def terms(self) -> list[Coefficient]:
        """The rate, and then all arguments."""
        return [self.rate, *chain(*self.arguments)]

    def faults(self, ends: tuple[float, float], *arguments: Array) -> list[Fault]:
        """As `Shape.faults`, with finished messages. A part of a reset may lie past a wall."""
        faults = [(~np.isfinite(sum(arguments)), "The jump is not finite. Check its arguments.")]
        faults += self.shape.faults((-np.inf, np.inf), *arguments)
        if self.is_reset:
            is_interval = isinstance(self.shape, Uniform)
            faults.append(outside(ends, np.mean(arguments[: 1 + is_interval], axis=0)))
        what = "reset" if self.is_reset else "jump"
        return [(wrong, explained(message, what, None)) for wrong, message in faults]
