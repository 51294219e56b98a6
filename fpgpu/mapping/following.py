"""A frame that follows a narrow packet, so that few cells hold it and little drift is left.

The packet's mean m and variance V come from the Gaussian closure of the moment equations,

    m′ = E f,    V′ = 2 V E f′ + E σ²,

with Itô's drift f, and averages over the normal law (Särkkä and Solin, Applied Stochastic
Differential Equations, 2019, section 9.1). The change of variables is exact for any path, so the
closure only decides how well the frame suits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, hermite_e

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.start import start_arguments
from fpgpu.expressions.algebra import substitute
from fpgpu.expressions.tree import variable
from fpgpu.mapping.change import ChangeOfVariables
from fpgpu.mapping.frame import Frame
from fpgpu.model.coefficient import Coefficient, coefficient
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Shape

_NODES, _WEIGHTS = hermite_e.hermegauss(12)  # Free
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ODE_TOL = 1e-8  # Free: the mean must be known to a share of the spread, which may be tiny.
_MOST_EVALUATIONS = 50_000  # Free: of the closure
_LEAST_SPREAD = 1e-9  # Free: of the domain. Differences over a smaller one would be rounding.
_HEAD_START = 0.1  # Free: the frame starts as wide as would add this share to an output's variance.
_DEGREES = (1, 2, 4, 8, 16, 32, 64)  # Free: of the smooth path
_MISFIT = 0.1  # Free: in spreads, by which that path may miss the closure's
_EARLY = (1e3, 1e-3)  # Free: the path is smooth in log(1 + t/τ), for one of these τ over the run.
_SAMPLES = 1024  # Free: of the closure, to which the path is fitted
_BRIEFEST = 1e-7  # Free: of the run. Knots that lie closer would show the noise of the closure.
_START_CELLS = 2  # Free: a start that is a function is weighed on cells refined so many times.

Curve: TypeAlias = Callable[[Any], Any]
Samples: TypeAlias = Callable[[Array], tuple[Array, Array]]  # From times to means and spreads


class Path(NamedTuple):
    """The mean and the logarithm of the spread, with their slopes, in s = log(1 + t/early)."""

    mean: Curve
    log_spread: Curve
    mean_slope: Curve
    log_spread_slope: Curve
    early: float

    def at(self, t: Array) -> tuple[Array, Array]:
        """The mean and the spread."""
        s = np.log1p(t / self.early)
        return self.mean(s), np.exp(self.log_spread(s))

    def rates(self, t: Array) -> tuple[Array, Array]:
        """Their derivatives in t."""
        s = np.log1p(t / self.early)
        pace = 1 / (t + self.early)
        growth = self.log_spread_slope(s) * np.exp(self.log_spread(s))
        return self.mean_slope(s) * pace, growth * pace


class Following(Frame):
    """It reaches so many spreads to each side of the `path`, but stops at the domain's ends.

    Its own ends are walls of the problem's kind. That does no harm where no mass gets to them.
    """

    def __init__(self, problem: Problem, times: Array, path: Path, reach: float) -> None:
        super().__init__(times)
        self._problem = problem
        self._path = path
        self._reach = reach
        parts = [partial(self._part, index) for index in range(4)]
        self._terms = [coefficient("the frame", each, ["t"]) for each in parts]
        offset, length, speed, stretching = (each.node for each in self._terms)
        self.changes = [ChangeOfVariables(offset, length, speed, stretching)]

    def ends(self, t: Array) -> tuple[Array, Array]:
        """Where its ends would lie with no walls."""
        mean, spread = self._path.at(t)
        return mean - self._reach * spread, mean + self._reach * spread

    def _part(self, index: int, t: Array) -> Array:
        """a, L, a′ or L′."""
        lo, hi = self._problem.intervals[0]
        lower, upper = self.ends(t)
        if index < 2:
            return (
                upper - lower if index else np.maximum(lo, np.minimum(lower, hi - (upper - lower)))
            )
        speed, growth = self._path.rates(t)
        stretching = 2 * self._reach * growth
        free = speed - stretching / 2
        return (
            stretching
            if index == 3
            else np.where(lower < lo, 0, np.where(upper > hi, -stretching, free))
        )

    def to_reference(self) -> Problem:
        """The problem in ξ. Its steps follow the user's own terms, and the frame."""
        (change,) = self.changes
        place = {"x": change.offset + change.length * variable("x")}
        own = [term for term in self._problem.terms if "t" in term.names]
        forcing = [each.changed(substitute(each.node, place)) for each in own]
        return change.to_reference(self._problem).derived(
            intervals=((0.0, 1.0),), forcing_terms=forcing + self._terms
        )


def path_of(equation: Equation, times: Array) -> Path | None:
    """That of one member up to the last of `times`, or None if no smooth one is found."""
    from scipy.integrate import solve_ivp

    mean, variance = _start(equation)
    least = _LEAST_SPREAD * (abs(mean) + float(np.median(equation.grid.axes[0].widths)))
    end = float(times[-1])
    closure = _Closure(equation, least)
    try:
        solved = solve_ivp(
            closure,
            (0, end),
            [mean, variance, 0.0],
            "LSODA",
            dense_output=True,
            rtol=_ODE_TOL,
            atol=[least, least**2, _ODE_TOL],
            max_step=end / 16,
        )
    except OverflowError:
        return None
    if not solved.success:
        return None
    # A point has no spread to measure the frame by. So it gets one, which the drift squeezes.
    _, at_outputs, log_gain = solved.sol(times[times > 0])
    log_head_start = np.min(np.log(_HEAD_START * at_outputs) - 2 * log_gain)
    log_head_start = min(log_head_start, np.log(at_outputs.max()))

    def sampled(t: Array) -> tuple[Array, Array]:
        mean, variance, log_gain = solved.sol(t)
        return mean, np.sqrt(np.abs(variance) + np.exp(log_head_start + 2 * log_gain))

    return _fitted(sampled, end) or _splined(sampled, solved.t)


def _start(equation: Equation) -> tuple[float, float]:
    """The mean and the variance at t = 0."""
    problem = equation.problem
    if isinstance(problem.start, Shape):
        arguments = start_arguments(problem, equation.parameters((-1, 1)))[0]
        points, weights, _ = problem.start.quadrature(*np.broadcast_arrays(*arguments))
        places = points[0]
        masses = np.array(weights)
    else:
        for _ in range(_START_CELLS):
            equation = equation.refined()
        places = equation.grid.axes[0].centres
        masses = np.abs(np.asarray(equation.start.masses[0]))
    mean = np.average(places, weights=masses)
    return float(mean), float(np.average((places - mean) ** 2, weights=masses))


class _Closure:
    """The rates of the mean, of the variance, and of the logarithm of the drift's own gain."""

    def __init__(self, equation: Equation, least_spread: float) -> None:
        self._problem = equation.problem
        self._face = equation.face(0)
        self._parameters = equation.parameters((-1,))
        self._least_spread = least_spread
        self._evaluations = 0

    def __call__(self, t: float, state: Array) -> list[float]:
        self._evaluations += 1
        spread = np.sqrt(abs(state[1])) + self._least_spread
        lo, hi = self._problem.intervals[0]
        inset = self._least_spread
        x = np.clip(state[0] + spread * _NODES, lo + inset, hi - inset)
        scope = self._parameters | {"x": x, "t": np.array([t])}
        for name, term in self._problem.means.items():
            scope[name] = (term(scope, 1) * _WEIGHTS).sum()
        drift, diffusion = self._terms(scope, spread)
        slope = (drift * _NODES * _WEIGHTS).sum() / spread  # E f′, by Stein's lemma
        rates = [
            (drift * _WEIGHTS).sum(),
            2 * (slope * state[1] + (diffusion * _WEIGHTS).sum()),
            slope,
        ]
        if self._evaluations > _MOST_EVALUATIONS or not np.isfinite(rates).all():
            raise OverflowError
        return rates

    def _terms(self, scope: dict[str, Any], spread: float) -> tuple[Array, Array]:
        """Itô's drift, and D."""
        face = self._face

        def slope(term: Coefficient) -> Array:
            step = max(spread / 100, self._least_spread)
            below, above = (term(scope | {"x": scope["x"] + side * step}, 1) for side in (-1, 1))
            return np.asarray(np.nan_to_num((above - below) / (2 * step)))

        noise = face.noise(scope, 1)
        diffusion = noise * noise / 2
        drift = face.drift(scope, 1)
        if face.slope_share != 1:
            drift = drift + (1 - face.slope_share) * noise * slope(face.noise)
        if face.potential:
            mobility = diffusion / face.temperature(scope, 1) if face.temperature else 1.0
            drift = drift - mobility * slope(face.potential)
        return drift, diffusion


def _fitted(sampled: Samples, end: float) -> Path | None:
    """The series of the lowest degree that stay near the samples. Those have few wiggles."""
    samples = []
    for early in end * np.array(_EARLY):
        s = np.log1p(end / early) * (1 - np.cos(np.linspace(0, np.pi, _SAMPLES))) / 2
        mean, spread = sampled(np.minimum(early * np.expm1(s), end))
        if not (np.isfinite(mean + spread).all() and spread.all()):
            return None
        samples.append((float(early), s, mean, spread))
    for degree in _DEGREES:
        for early, s, mean, spread in samples:
            middle = Chebyshev.fit(s, mean, degree, w=1 / spread, full=True)[0]
            log_spread = Chebyshev.fit(s, np.log(spread), degree)
            misfits = (middle(s) - mean) / spread, log_spread(s) - np.log(spread)
            if np.abs(misfits).max() < _MISFIT:
                return Path(middle, log_spread, middle.deriv(), log_spread.deriv(), early)
    return None


def _splined(sampled: Samples, steps: Array) -> Path | None:
    """Splines through the closure's own steps, which close in on each jump of the terms."""
    from scipy.interpolate import CubicSpline

    early = float(steps[-1] * _EARLY[0])
    steps = steps[np.diff(steps, append=np.inf) > _BRIEFEST * steps[-1]]
    mean, spread = sampled(steps)
    if not (np.isfinite(mean + spread).all() and spread.all()):
        return None
    middle, log_spread = (CubicSpline(np.log1p(steps / early), y) for y in (mean, np.log(spread)))
    return Path(middle, log_spread, middle.derivative(), log_spread.derivative(), early)
