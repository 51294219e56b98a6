"""Search the bounds on a coarse mesh, and polish what is found on one that is fine enough."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.climb import Climber, Objective, climb, distinct
from fpgpu.fitting.likelihood import Bounds, Likelihood
from fpgpu.fitting.mesh import IMPOSSIBLE, Measured, Mesh
from fpgpu.fitting.solver import Points

ACCURACY = 0.05  # Of the log-likelihood
_WIDE = 30  # Positive bounds that are so many times apart are searched on a logarithmic scale.
# For each parameter: the points that are screened, and the climbs from the best of them
_SCREENED, _CLIMBERS, _FEWEST_SCREENED, _FEWEST_CLIMBERS = 10, 2, 32, 4
_MORE_IF_NONE, _MORE_ROUNDS, _SHRUNK = 4, 2, 2
_ROUGH_GAIN, _FINE_GAIN, _ROUGH_ERROR = 0.02, 2e-4, 3.0
_SETTLED, _MOST_MESHES = 0.5, 6  # A mesh suits points within this of the one that it was made for.
RIVAL = 10  # Another peak matters if it is within this of the best.
_SHARE_OF_FALL = 0.05
_VALUES_AT_ONCE = 2**24


class Box:
    """The bounds, as the unit box."""

    def __init__(self, bounds: Bounds) -> None:
        self.names, (self.lower, self.upper) = list(bounds), np.array(list(bounds.values())).T
        self._logarithmic = (self.lower > 0) & (self.upper > _WIDE * self.lower)
        self._ratio = np.where(
            self._logarithmic, self.upper / np.where(self.lower > 0, self.lower, 1), 1
        )

    def values(self, unit: Array) -> Array:
        """The parameters at points of the box."""
        linear = self.lower * (1 - unit) + self.upper * unit
        geometric = self.lower * self._ratio**unit
        return np.asarray(np.where(self._logarithmic & (unit != 1), geometric, linear))

    def slopes(self, unit: Array) -> Array:
        """How fast each changes there."""
        return np.where(
            self._logarithmic, self.values(unit) * np.log(self._ratio), self.upper - self.lower
        )

    def shrunk(self, unit: Array, shares: Array) -> Array:
        """Points moved toward zero by up to three decades, for cautious bounds are far too wide."""
        zero = np.clip(self.lower / (self.lower - self.upper), 0, 1)
        return np.asarray(np.where(self._logarithmic, unit, zero + (unit - zero) * 1e-3**shares))

    def points(self, unit: Array) -> Points:
        """The same by name."""
        return dict(zip(self.names, self.values(np.atleast_2d(unit)).T.copy(), strict=True))

    def objective(self, logs: Callable[[Points], Array]) -> Objective:
        """A function of named values, as one of the box."""
        return lambda unit: logs(self.points(unit))


class Peak(NamedTuple):
    """A maximum, the mesh on which it was found, and what a finer one says of it."""

    climber: Climber
    mesh: Mesh
    measured: Measured

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return float(np.nan_to_num(self.measured.logs.sum(), nan=-np.inf))


class Search:
    """`say` gets a few words on each stage."""

    def __init__(
        self, likelihood: Likelihood, box: Box, seed: int, say: Callable[[str], None]
    ) -> None:
        from scipy.stats import qmc

        self._likelihood, self._box, self._say = likelihood, box, say
        self._sobol = qmc.Sobol(len(box.names), seed=seed)
        self._random = np.random.default_rng(seed)
        self._count = max(_FEWEST_SCREENED, 1 << (_SCREENED * len(box.names) - 1).bit_length())
        self._climbers = max(_FEWEST_CLIMBERS, _CLIMBERS * len(box.names))

    def peaks(self) -> tuple[list[Peak], list[Climber]]:
        """The polished peaks, best first, and the ends of the other climbs."""
        self._say("searching the bounds")
        starts = self._drawn()
        mesh, guesses = self._first_mesh(starts)
        ends = self._explored(mesh, starts, guesses)
        if not ends:
            more = [draw() for draw in (self._drawn, self._shrunk) * _MORE_IF_NONE]
            ends = self._explored(mesh, np.vstack(more), [])
        if not ends:
            raise ProblemError(
                f"No point within the bounds could be solved. {self._likelihood.solver.reason}"
            )
        for _ in range(_MORE_ROUNDS):
            if ends[0].arrivals > 1:
                break
            self._say("searching the bounds again")
            ends = self._explored(mesh, np.vstack([self._drawn(), self._shrunk()]), ends)

        # A climb may have exploited the mesh's error, so the ends are judged on a finer one.
        rough = np.array([each.value for each in ends])
        finer = (
            self._sums(partial(mesh, finer=1), np.array([each.point for each in ends]))
            if len(ends) > 1
            else rough
        )
        peaks, others = list[Peak](), list[Climber]()
        for at in np.argsort(-finer):
            hope = finer[at] + abs(finer[at] - rough[at]) + RIVAL
            best = max((each.value for each in peaks), default=-np.inf)
            if peaks and not hope > best:
                others.append(dataclasses.replace(ends[at], value=float(finer[at])))
            else:
                self._say(f"refining, at a log-likelihood near {finer[at]:.6g}")
                peaks.append(self._polished(ends[at], best))
        for each in peaks:
            each.climber.value = each.value
        kept = distinct([each.climber for each in peaks])
        return [next(each for each in peaks if each.climber is climber) for climber in kept], others

    def _drawn(self) -> Array:
        return np.array([self._sobol.random(1)[0] for _ in range(self._count)])

    def _shrunk(self) -> Array:
        unit = self._drawn()
        return self._box.shrunk(unit, self._random.random(unit.shape))

    def _sums(self, logs: Callable[[Points], Array], unit: Array) -> Array:
        batches = np.array_split(
            unit, min(-(-len(unit) * len(self._likelihood) // _VALUES_AT_ONCE), len(unit))
        )
        sums = np.concatenate([logs(self._box.points(each)).sum(axis=1) for each in batches])
        return np.where(np.isnan(sums), -np.inf, sums)

    def _first_mesh(self, starts: Array) -> tuple[Mesh, list[Climber]]:
        if (sketch := self._likelihood.sketch()) is None:
            return self._likelihood.mesh(self._box.points(starts)), []
        starts = np.vstack([starts, *(self._shrunk() for _ in range(_SHRUNK))])
        best = starts[np.argsort(-self._sums(sketch, starts))[:_FEWEST_CLIMBERS]]
        guess = climb(self._box.objective(sketch), list(map(Climber, best)), _ROUGH_GAIN)[0]
        anchor = self._box.points(guess.point)
        mesh = self._likelihood.mesh(anchor)
        mesh.refine(anchor, lambda _: max(_ROUGH_ERROR, len(self._likelihood) / 1000))
        return mesh, [Climber(guess.point, arrivals=guess.arrivals)]

    def _explored(self, mesh: Mesh, starts: Array, known: list[Climber]) -> list[Climber]:
        """The `known` ends, and those from the best of the `starts`."""
        values = self._sums(mesh.roughly, starts)
        best = np.argsort(-values)[: min(2 * self._climbers, np.isfinite(values).sum())]
        if len(best):
            finer = self._sums(partial(mesh.roughly, finer=1), starts[best])
            best = best[np.argsort(-finer)[: self._climbers]]
        return climb(
            self._box.objective(mesh.roughly), [*known, *map(Climber, starts[best])], _ROUGH_GAIN
        )

    def _polished(self, climber: Climber, best: float) -> Peak:
        def allowed(values: Array) -> Array:
            """A peak far below the `best` needs only enough digits to show that."""
            return np.asarray(np.fmax(ACCURACY, _SHARE_OF_FALL * (best - values)))

        for _ in range(_MOST_MESHES):
            anchor = self._box.points(climber.point)
            mesh = self._likelihood.mesh(anchor)
            measured = mesh.refine(anchor, allowed)
            slack, start = float(allowed(measured.logs.sum())) / ACCURACY, climber.point
            before = measured.unrefined.sum()
            climb(self._box.objective(mesh), [climber], _FINE_GAIN * slack)
            if not climber.value - before > _SETTLED * slack:
                break
        if not np.array_equal(climber.point, start):
            measured = mesh.refine(self._box.points(climber.point), allowed)
        return Peak(climber, mesh, measured)

    def refuse_impossible(self, peak: Peak) -> None:
        """Raise if even the best point cannot be solved, or cannot produce some row."""
        if np.isnan(peak.measured.logs).any():
            raise ProblemError(
                "The best point of the search cannot be solved finely. "
                f"{self._likelihood.solver.reason}"
            )
        self._likelihood.refuse(
            peak.measured.logs[0] < IMPOSSIBLE,
            "no parameters within the bounds that fit the other rows can produce this one. Check "
            "it and its unit, remove it, or widen the bounds." + self._likelihood.hint,
        )
