"""A drift that is given by its potential, and a source that is given by its shape."""

from dataclasses import dataclass

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import CoefficientLike
from fpgpu.model.conversion import convert_fields
from fpgpu.model.starts import Shape


@dataclass(frozen=True)
class Potential:
    """A drift on a line, from a potential or a free energy.

    The solver takes differences of U itself, so a step or a noisy profile needs no derivative.

    Parameters
    ----------
    U : number, str, callable or Table
        A table is joined by monotone cubics. On a ring, ends that differ mean a tilt.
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
