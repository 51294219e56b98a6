"""What a fit found."""

import dataclasses
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fpgpu import checks
from fpgpu.arrays import FloatArray
from fpgpu.errors import ProblemError, public
from fpgpu.imports import FIRST_USE
from fpgpu.model.coefficient import names_a_callable
from fpgpu.model.problem import Problem
from fpgpu.model.spec import has_callable_term, problem_from_spec
from fpgpu.model.sweep import match_name
from fpgpu.storage import fits
from fpgpu.storage.fits import FitRecord, Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_USUAL_LEVEL = 0.95


class WithData(Protocol):
    """What a fit can work out as long as it has its data."""

    def panels(self) -> Iterable[Panel]: ...
    def interval(self, name: str, level: float) -> tuple[float, float]: ...
    def draw(self, random: np.random.Generator) -> Any: ...


class Fit:
    """The maximum-likelihood parameters of a problem. Printing it gives its `summary`.

    Attributes
    ----------
    params : dict of str to float
        The free parameters, in the order in which they were given.
    stderr : dict of str to float
        Their standard errors: NaN on a bound, and infinite if the data cannot identify one.
    covariance : ndarray
        The inverse of the observed information, in the order of `params`.
    log_likelihood : float
    error_estimate : float
        The measured numerical error of the log-likelihood.
    aic, bic : float
        Akaike's and the Bayesian information criterion. The lower, the better the model.
    observations : int
        The trials, the steps of a series, or the draws.
    skipped : int
        How many rows were passed over. The `summary` says why.
    bounds : dict of str to (float, float)
    backend : str
    warnings : list of str
        What the fit warned of.
    """

    def __init__(
        self,
        record: FitRecord,
        problem: Problem | None = None,
        source: WithData | None = None,
    ) -> None:
        self._record = record
        self._problem = problem
        self._source = source
        self.params = dict(record.params)
        self.stderr = record.stderr
        self.covariance: FloatArray = np.array(record.covariance)
        self.log_likelihood = record.log_likelihood
        self.error_estimate = record.error_estimate
        self.aic = record.scores["aic"]
        self.bic = record.scores["bic"]
        self.observations = record.observations
        self.skipped = sum(record.skipped.values())
        self.backend = record.backend
        self.bounds = dict(record.bounds)
        self.warnings = list(record.warnings)

    @property
    def problem(self) -> Problem:
        """The problem with the fitted values. The names in a delay are among its `params`.

        A parameter with levels has the value of its first.
        """
        if self._problem is None:
            spec = self._record.problem
            if has_callable_term(spec) or names_a_callable(spec.get("initial")):
                raise ProblemError(
                    "This fit's problem had a callable, which no file can hold. Build the problem "
                    "again, and give it the values in `params`."
                )
            self._problem = problem_from_spec(spec, None)
        return self._problem

    @property
    def row_log_likelihood(self) -> FloatArray:
        """Each observation's term of `log_likelihood`: without the rows that were passed over.

        A series has one for each step, in the order of time. Several sets follow each other.
        """
        if not self._record.terms:
            raise ProblemError("This file does not hold the rows' terms. Save the fit as .nc.")
        return np.array(self._record.terms)

    @public
    def interval(self, name: str, level: float = _USUAL_LEVEL) -> tuple[float, float]:
        """The profile interval of a parameter. Unlike a standard error, it may be lopsided.

        Parameters
        ----------
        name : str
            One in `params`.
        level : float
            The confidence.

        Returns
        -------
        (float, float)
            Where the data leaves an end open, that is the parameter's bound.
        """
        name = match_name(name, self.params, "free parameter")
        if not 0 < checks.number("level", level) < 1:
            raise ProblemError(f"level is {level:g}. Give a share, such as 0.95.")
        known = self._record.intervals if level == _USUAL_LEVEL else {}
        if name not in known:
            known[name] = self._with_data("An interval").interval(name, level)
        return known[name]

    @public
    def draw(self, seed: int | np.random.Generator | None = None) -> Any:
        """New data from the fitted model, with the same times, conditions and first values.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        ExitTimes, Series or Samples, or a list of them
            It can be fitted with the same arguments.
        """
        return self._with_data("A draw").draw(checks.generator(seed))

    def _with_data(self, what: str) -> WithData:
        if self._source is None:
            raise ProblemError(f"{what} needs the data, which a stored fit lacks. Fit it again.")
        return self._source

    def summary(self) -> str:
        """The fit in a few lines of text.

        Returns
        -------
        str
        """
        width = max(map(len, [*self.params, "Parameter"]))
        lines = [
            f"Fit to {self._record.data}",
            f"{'Parameter':<{width}}{'Value':>14}{'Std. error':>13}   Bounds",
        ]
        for name, value in self.params.items():
            lo, hi = self.bounds[name]
            lines.append(
                f"{name:<{width}}{value:>14.6g}{self.stderr[name]:>13.3g}   {lo:g} to {hi:g}"
            )
            if ends := self._record.intervals.get(name):
                lines[-1] += f"   (95% interval: {ends[0]:.5g} to {ends[1]:.5g})"
        lines.append(
            f"Log-likelihood {self.log_likelihood:.3f} ± {self.error_estimate:.1g} (numerical "
            "error)"
        )
        lines.append(f"AIC {self.aic:.2f}, BIC {self.bic:.2f}")
        lines += self._record.remarks
        return "\n".join([*lines, *(f"Warning: {each}" for each in self.warnings)])

    __str__ = __repr__ = summary

    @public
    def plot(self, **options: Any) -> "Figure":
        """Draw histograms of the data, with the fitted densities over them.

        Parameters
        ----------
        **options
            ``ax``, ``title`` and ``figsize``, as for a solution.

        Returns
        -------
        matplotlib.figure.Figure
        """
        with FIRST_USE:
            from fpgpu.plot.fits import draw_fit

        return draw_fit(record_of(self), **options)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `load` reads back. It holds the picture, but not the data.

        Parameters
        ----------
        path : path
            Ends in .nc, .zarr or .csv.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        fits.write(path, {None: record_of(self)}, overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (record_of(self), self._problem)


def record_of(fit: Fit) -> FitRecord:
    """The fit as plain data. Its picture's curves are computed when they are first needed."""
    if fit._source and not fit._record.panels:
        fit._record = dataclasses.replace(fit._record, panels=list(fit._source.panels()))
    return fit._record


def fits_in(records: fits.Records) -> Fit | dict[str, Fit]:
    """The one fit of a file, or those of its groups that succeeded."""
    by_group = {group: Fit(each) for group, each in fits.succeeded(records).items()}
    return by_group.get(None) or {str(group): each for group, each in by_group.items()}
