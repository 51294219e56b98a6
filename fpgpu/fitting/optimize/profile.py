"""Profile intervals: the values at which the best of all other parameters still fits well."""

import math

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ConvergenceError
from fpgpu.fitting.likelihoods.base import Likelihood
from fpgpu.fitting.optimize.trust_region import TrustRegion, maximize
from fpgpu.fitting.optimize.unit_cube import UnitCube

_ERROR = 0.02  # Derived: of the log-likelihood. It moves an end by 0.5% of its distance.
_CLOSE = 0.01  # Free: in standard errors, of an end
_GAIN = 1e-3  # Free: a search ends when it can gain less than this.
_MOST_TRIES = 30  # Free: for each end
_LONGEST_LEAP = 3.0  # Free: a try goes at most so many times as far as the last.
_WITHOUT_ERROR = 0.05  # Free: in the unit cube, the first try if there is no standard error


class Profile:
    """Around a maximum in the unit cube, whose `covariance` only guides the search."""

    def __init__(
        self, likelihood: Likelihood, cube: UnitCube, peak: Array, covariance: Array
    ) -> None:
        self._likelihood = likelihood
        self._cube = cube
        self._peak = peak
        self._covariance = np.nan_to_num(covariance, posinf=0)

    def interval(self, index: int, level: float) -> tuple[float, float]:
        """An end that the data leaves open is the bound."""
        from scipy.special import ndtri

        top = self._best(index, self._peak)[0]
        ends = np.tile(self._peak, (2, 1))
        ends[:, index] = [self._end(index, a, top, ndtri((1 + level) / 2)) for a in (-1, 1)]
        lo, hi = self._cube.values(ends)[:, index].tolist()
        return lo, hi

    def _best(self, index: int, start: Array) -> tuple[float, Array]:
        """The maximum over the other parameters, and where it is."""
        cube = self._cube
        discretization = self._likelihood.discretization(cube.points(start))
        measured = discretization.refine(cube.points(start), lambda _: _ERROR)
        if len(start) > 1:
            objective = cube.objective(discretization)
            region = TrustRegion(np.delete(start, index))
            maximize(lambda a: objective(np.insert(a, index, start[index], 1)), [region], _GAIN)
            start = np.insert(region.point, index, start[index])
            measured = discretization.refine(cube.points(start), lambda _: _ERROR)
        return float(np.nan_to_num(measured.logs.sum(), nan=-np.inf, neginf=-np.inf)), start

    def _end(self, index: int, side: int, top: float, wanted: float) -> float:
        """By the secant rule on √(2·fall), which is nearly linear in the distance."""
        peak = self._peak
        room = 1 - peak[index] if side > 0 else peak[index]
        variance = self._covariance[index, index]
        slopes = self._covariance[index] / variance if variance > 0 else np.eye(len(peak))[index]
        distance = min(wanted * math.sqrt(variance) or _WITHOUT_ERROR, room)
        inner = (0.0, 0.0)
        outer = None
        for _ in range(_MOST_TRIES):
            if inner[0] == room:
                return float(side > 0)
            value, point = self._best(index, np.clip(peak + side * distance * slopes, 0, 1))
            root = math.sqrt(2 * max(top - value, 0))
            if abs(root - wanted) < _CLOSE:
                return float(peak[index] + side * distance * wanted / root)
            if root < wanted:
                inner = distance, root
                slopes = (point - peak) / (side * distance)
            else:
                outer = distance, root
            if outer is None:
                distance = min(distance * wanted / max(root, wanted / _LONGEST_LEAP), room)
                continue
            if outer[0] - inner[0] < _CLOSE / wanted * outer[0]:  # The likelihood ends here.
                return float(peak[index] + side * inner[0])
            share = (wanted - inner[1]) / (outer[1] - inner[1]) or 0.5
            distance = inner[0] + (outer[0] - inner[0]) * min(max(share, _CLOSE), 1 - _CLOSE)
            if outer[1] > _LONGEST_LEAP * wanted:
                distance = (inner[0] + outer[0]) / 2
        raise ConvergenceError("The profile is too rough for an interval. Use the standard error.")
