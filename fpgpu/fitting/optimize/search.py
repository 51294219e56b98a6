"""Search the bounds on coarse grids, and polish the best points on grids that are fine enough."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.likelihoods.base import Likelihood
from fpgpu.fitting.likelihoods.discretization import Discretization, Measured, most_unscored
from fpgpu.fitting.likelihoods.members import Points
from fpgpu.fitting.optimize.trust_region import TrustRegion, distinct, maximize
from fpgpu.fitting.optimize.unit_cube import UnitCube

# Derived: of the log-likelihood. It moves an estimate by at most a third of its standard error.
ACCURACY = 0.05
_SCREENED = 10  # Free: points that are screened for each parameter
_CLIMBERS = 2  # Free: searches for each parameter, from the best of those points
_FEWEST_SCREENED = 32  # Free
_FEWEST_CLIMBERS = 4  # Free
_MORE_IF_NONE = 4  # Free: further draws if no point could be solved
_MORE_ROUNDS = 2  # Free: of searches from new starts
_SHRUNK = 2  # Free: draws that are moved toward zero
_ROUGH_GAIN = 0.02  # Free: a search on a coarse grid ends when it can gain less than this,
_FINE_GAIN = 2e-4  # Free: and one on the final grid when it can gain less than this.
_ROUGH_ERROR = 3.0  # Free: the error of the log-likelihood that a coarse grid may have
_SETTLED = 0.5  # Free: a discretization suits points within this of the one that it was made for.
_STEPS_ON_A_MESH = 12  # Free: of a search, before its discretization is made anew
_MOST_MESHES = 16  # Free: how often that may happen
RIVAL = 10  # Free: another peak matters if it is within this of the best.
_SHARE_OF_FALL = 0.05  # Free: a peak below the best is refined to this share of the gap,
_SHARE_TO_RANK = 0.3  # Free: or to this share if it is only to be ranked.
_VALUES_AT_ONCE = 2**22  # Free


class Peak(NamedTuple):
    """A maximum, the discretization on which it was found, and what a finer one says of it."""

    region: TrustRegion
    discretization: Discretization
    measured: Measured

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return float(np.nan_to_num(self.measured.logs.sum(), nan=-np.inf))


def _allowed(best: float, share: float, values: Array) -> Array:
    return np.asarray(np.fmax(ACCURACY, share * (best - values)))


class Search:
    """`say` gets a few words on each stage."""

    def __init__(
        self, likelihood: Likelihood, cube: UnitCube, seed: int, say: Callable[[str], None]
    ) -> None:
        from scipy.stats import qmc

        self._likelihood = likelihood
        self._cube = cube
        self._say = say
        size = int(cube.ties.max()) + 1
        self._sobol = qmc.Sobol(size, seed=seed)
        self._random = np.random.default_rng(seed)
        self._count = max(_FEWEST_SCREENED, 1 << (_SCREENED * size - 1).bit_length())
        self._climbers = max(_FEWEST_CLIMBERS, _CLIMBERS * size)

    def peaks(self) -> tuple[list[Peak], list[TrustRegion]]:
        """The polished peaks, best first, and the ends of the other searches."""
        self._say("searching the bounds")
        starts = self._drawn()
        discretization, guesses = self._first_mesh(starts)
        ends = self._explored(discretization, starts, guesses)
        if not ends:
            more = [draw() for draw in (self._drawn, self._shrunk) * _MORE_IF_NONE]
            ends = self._explored(discretization, np.vstack(more), [])
        if not ends:
            raise ProblemError(
                f"No point within the bounds could be solved. {self._likelihood.solver.reason}"
            )
        for _ in range(_MORE_ROUNDS):
            if ends[0].arrivals > 1:
                break
            self._say("searching the bounds again")
            ends = self._explored(discretization, np.vstack([self._drawn(), self._shrunk()]), ends)

        # A search may have exploited the discretization's error, so the ends are judged on finer
        # ones.
        finer = rough = np.array([each.value for each in ends])
        if len(ends) > 1:
            finer = self._sums(
                partial(discretization, finer=1), np.array([each.point for each in ends])
            )
        doubt = np.abs(finer - rough)
        peaks = list[Peak]()
        others = list[TrustRegion]()
        for at in np.argsort(doubt - finer):
            best = max((each.value for each in peaks), default=-np.inf)
            if peaks and not finer[at] + doubt[at] + RIVAL > best:
                others.append(dataclasses.replace(ends[at], value=float(finer[at])))
            elif not (peaks and doubt[at] > RIVAL and self._is_far_below(ends[at], best)):
                self._say(f"refining, at a log-likelihood near {finer[at]:.6g}")
                peaks.append(self._polished(ends[at], best))
        for each in peaks:
            each.region.value = each.value
        kept = distinct([each.region for each in peaks])
        peaks = [next(each for each in peaks if each.region is region) for region in kept]
        if peaks[0].region.arrivals == 1 and (peaks[1:] or others):
            self._restart_near(peaks[0])
        return peaks, others

    def _restart_near(self, peak: Peak) -> None:
        """Within very wide bounds, few starts lie in even a broad peak's basin. Try some."""
        self._say("searching again near the best point")
        cube = self._cube
        point = peak.region.point
        starts = cube.nearby(point, self._random.uniform(-1, 1, (_FEWEST_CLIMBERS, len(point))))
        objective = cube.objective(peak.discretization.roughly)
        own = TrustRegion(point)
        ends = maximize(objective, [own, *map(TrustRegion, starts)], _ROUGH_GAIN)
        if own.meets(ends[0]):
            peak.region.arrivals = ends[0].arrivals

    def _drawn(self) -> Array:
        return np.array([self._sobol.random(1)[0] for _ in range(self._count)])[:, self._cube.ties]

    def _shrunk(self) -> Array:
        unit = self._drawn()
        return self._cube.shrunk(unit, self._random.random(unit.shape)[:, self._cube.ties])

    def _sums(self, logs: Callable[[Points], Array], unit: Array) -> Array:
        batches = np.array_split(
            unit, min(-(-len(unit) * len(self._likelihood) // _VALUES_AT_ONCE), len(unit))
        )
        sums = np.concatenate([logs(self._cube.points(each)).sum(axis=1) for each in batches])
        return np.where(np.isnan(sums), -np.inf, sums)

    def _first_mesh(self, starts: Array) -> tuple[Discretization, list[TrustRegion]]:
        if (gaussian_approximation := self._likelihood.gaussian_approximation()) is None:
            return self._likelihood.discretization(self._cube.points(starts)), []
        starts = np.vstack([starts, *(self._shrunk() for _ in range(_SHRUNK))])
        best = starts[np.argsort(-self._sums(gaussian_approximation, starts))[:_FEWEST_CLIMBERS]]
        guess = maximize(
            self._cube.objective(gaussian_approximation), list(map(TrustRegion, best)), _ROUGH_GAIN
        )[0]
        anchor = self._cube.points(guess.point)
        discretization = self._likelihood.discretization(anchor)
        discretization.refine(anchor, lambda _: max(_ROUGH_ERROR, len(self._likelihood) / 1000))
        return discretization, [TrustRegion(guess.point, arrivals=guess.arrivals)]

    def _explored(
        self, discretization: Discretization, starts: Array, known: list[TrustRegion]
    ) -> list[TrustRegion]:
        """The `known` ends, and those from the best of the `starts`."""
        values = self._sums(discretization.roughly, starts)
        best = np.argsort(-values)[: min(2 * self._climbers, np.isfinite(values).sum())]
        if len(best):
            finer = self._sums(partial(discretization.roughly, finer=1), starts[best])
            best = best[np.argsort(-finer)[: self._climbers]]
        return maximize(
            self._cube.objective(discretization.roughly),
            [*known, *map(TrustRegion, starts[best])],
            _ROUGH_GAIN,
        )

    def _measured(self, point: Array, best: float, share: float) -> tuple[Discretization, Measured]:
        """A point far below the `best` may be off by a `share` of the gap."""
        anchor = self._cube.points(point)
        discretization = self._likelihood.discretization(anchor)
        return discretization, discretization.refine(anchor, partial(_allowed, best, share))

    def _is_far_below(self, end: TrustRegion, best: float) -> bool:
        measured = self._measured(end.point, best, _SHARE_TO_RANK)[1]
        return bool(measured.logs.sum() + measured.error[0] + RIVAL < best)

    def _polished(self, region: TrustRegion, best: float) -> Peak:
        """Each grid serves for a few steps, since the way may need finer ones than the peak."""
        for _ in range(_MOST_MESHES):
            discretization, measured = self._measured(start := region.point, best, _SHARE_OF_FALL)
            slack = float(_allowed(best, _SHARE_OF_FALL, measured.logs.sum())) / ACCURACY
            maximize(
                self._cube.objective(discretization), [region], _FINE_GAIN * slack, _STEPS_ON_A_MESH
            )
            moved = region.value - measured.unrefined.sum() > _SETTLED * slack
            if not np.isfinite(region.value) or (region.converged and not moved):
                break
        if not np.array_equal(region.point, start):
            allowed = partial(_allowed, best, _SHARE_OF_FALL)
            measured = discretization.refine(self._cube.points(region.point), allowed)
        return Peak(region, discretization, measured)

    def refuse_impossible(self, peak: Peak) -> None:
        """Raise if even the best point cannot be solved, or cannot produce many rows."""
        if np.isnan(peak.measured.logs).any():
            raise ProblemError(
                "The best point of the search cannot be solved finely. "
                f"{self._likelihood.solver.reason}"
            )
        unscored = peak.measured.unscored[0]
        self._likelihood.refuse(
            unscored & (unscored.sum() > most_unscored(len(unscored))),
            "no parameters within the bounds that fit the other rows can produce this one. Check "
            "it and its unit, remove it, or widen the bounds." + self._likelihood.hint,
        )
