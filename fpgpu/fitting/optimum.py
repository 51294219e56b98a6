"""One fit: its search, its record, and what can still be asked of it while its data is at hand."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting import posing
from fpgpu.fitting.data.observations import Data
from fpgpu.fitting.likelihoods.base import Bounds, Likelihood
from fpgpu.fitting.optimize import diagnostics
from fpgpu.fitting.optimize.local_model import near_peak
from fpgpu.fitting.optimize.profile import Profile
from fpgpu.fitting.optimize.search import Search
from fpgpu.fitting.optimize.uncertainty import uncertainty
from fpgpu.fitting.optimize.unit_cube import UnitCube
from fpgpu.job.progress import Progress
from fpgpu.model.problem import Problem
from fpgpu.model.spec import problem_to_spec
from fpgpu.storage.fits import MOST_PANELS, FitRecord, Panel


class Optimum:
    """`names` are those of the values that the likelihood takes, and `free` has their bounds."""

    def __init__(
        self,
        problem: Problem,
        likelihood: Likelihood,
        names: list[str],
        free: Bounds,
        factors: posing.Factors,
        seed: int,
        report: Progress,
    ) -> None:
        self._likelihood = likelihood
        self._factors = factors
        bases = [name.partition("[")[0] for name in names]
        bounds = {name: free[base] for name, base in zip(names, bases, strict=True)}
        ties = np.array([list(free).index(base) for base in bases])
        self._cube = cube = UnitCube(likelihood.narrowed(bounds), ties)
        search = Search(likelihood, cube, seed, report.say)
        (best, *rivals), others = search.peaks()
        search.refuse_impossible(best)
        report.say("measuring the standard errors")
        self._point = point = best.region.point
        self._spread = spread = uncertainty(partial(near_peak, cube, best), best.region)
        self._params = dict(zip(names, cube.values(point).tolist(), strict=True))
        self.problem = self._fitted(problem, bases)
        likelihood.check_fitted(self.problem)

        ends = [*(each.region for each in rivals), *others]
        warnings = list(diagnostics.diagnose(cube, bounds, best, ends, spread))
        if warnings and spread.on_bound.any():
            warnings[-1] += likelihood.hint
        notes, doubts = diagnostics.outliers(likelihood, best, spread)
        slopes = cube.slopes(point)
        self.record = FitRecord(
            params=self._params,
            bounds=bounds,
            covariance=(spread.covariance * np.outer(slopes, slopes)).tolist(),
            log_likelihood=best.value,
            error_estimate=float(best.measured.error[0]),
            observations=len(likelihood),
            data=repr(likelihood.sets),
            problem=problem_to_spec(self.problem),
            seed=seed,
            backend=likelihood.solver.backend.name,
            warnings=[*posing.cautions(problem, likelihood), *doubts, *warnings],
            skipped=dict(self._skipped()),
            notes=[*likelihood.sets.notes, *notes],
            terms=best.measured.logs[0].tolist(),
        )

    def _fitted(self, problem: Problem, bases: list[str]) -> Problem:
        """A parameter with levels takes the value of its first."""
        values = dict(reversed([*zip(bases, self._params.values(), strict=True)]))
        sigma = values.pop("sigma", None)
        fitted = problem.replace(params={**problem.params, **dict(reversed(values.items()))})
        return fitted if sigma is None else fitted.replace(sigma=sigma)

    def _skipped(self) -> Counter[str]:
        unlabelled = np.any([each.codes < 0 for each in self._factors.values()], axis=0)
        return self._likelihood.sets.skipped + Counter(
            {"its label is missing": int(unlabelled.sum())}
        )

    def panels(self) -> Iterator[Panel]:
        """The data beside the model."""
        return self._likelihood.panels(self._cube.points(self._point), MOST_PANELS)

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """See `Fit.interval`."""
        profile = Profile(self._likelihood, self._cube, self._point, self._spread.covariance)
        return profile.interval(self._cube.names.index(name), level)

    def draw(self, random: np.random.Generator) -> Any:
        """See `Fit.draw`."""
        sets = self._likelihood.sets
        values = {name: self._by_row(name) for name in self._factors}
        drawn: list[Data] = []
        for data, first in zip(sets.sets, sets.firsts, strict=False):
            own = {name: each[first : first + len(data)] for name, each in values.items()}
            drawn.append(data._drawn(self.problem, own, random))
        return drawn if sets.is_list else drawn[0]

    def _by_row(self, name: str) -> Array:
        """A row with no level of its own is in no fit, so any value will do for it."""
        levels, codes = self._factors[name]
        default = self.problem.values[name]
        values = [self._params.get(posing.level_name(name, each), default) for each in levels]
        return np.asarray(np.array(values)[codes])
