"""Climb to maxima in the unit box, from several starts in step.

The curvature is the scores' outer product (Berndt, Hall, Hall and Hausman 1974), mended by BFGS
updates from the last few steps. Each step stays within a box in which that model is trusted.
The box narrows along an axis on which the steps go to and fro (Svanberg's moving limits).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from fpgpu.arrays import Array

# From points in the unit box, (point, parameter), to log densities, (point, row)
Objective: TypeAlias = Callable[[Array], Array]

_FIRST_RADIUS = 0.15  # Free: in the unit cube
_LEAST_RADIUS = 1e-9  # Free: a search ends at this radius.
_MOST_STEPS = 150  # Free
_DIFFERENCE = 1e-3  # Free: differences take this share of a standard error,
_DIFFERENCES = (1e-10, 1e-6)  # Free: within these limits in the unit cube.
# Free: of the outer product, which misjudges the curvature far from a maximum
_RESCALING = (0.02, 50)
_RIDGE = 1e-8  # Free: it keeps the curvature positive definite.
_TURN = 0.5  # Free: earlier steps are forgotten once the scores have turned by this angle.
_AT_LIMIT = 1 - 1e-6  # Free: a step of this share of the radius was held back by it.
_RESHAPING = 1.6  # Free: the factor by which the region narrows or widens along an axis
_SAME = 1.0  # Free: points are the same if the log-likelihood's model puts them within this.
_ROUGHNESS = 3  # Free: in tolerances
_HOPELESS = 50  # Free: a search that is so many predicted increases behind the best stops,
_PATIENCE = 12  # Free: once it has had so many steps.


@dataclass
class TrustRegion:
    """Where one start has got to. `scores` are the rows' slopes there, as (parameter, row)."""

    point: Array
    value: float = -np.inf
    scores: Array = field(default_factory=lambda: np.empty((0, 0)))
    logs: Array = field(default_factory=lambda: np.empty(0))  # The terms of the value
    radius: float = _FIRST_RADIUS
    shape: Array | float = 1.0  # Of the trusted box: each axis's share of the radius
    last_step: Array | float = 0.0
    pairs: list[tuple[Array, Array]] = field(default_factory=list)  # Steps, and falls of the slope
    arrivals: int = 1  # How many starts have ended here
    converged: bool = False

    def outer_product(self) -> Array:
        """The information that the scores imply."""
        centred = self.scores - self.scores.mean(axis=1, keepdims=True) * (
            self.scores.shape[1] > len(self.point)
        )
        return np.asarray(centred @ centred.T)

    def _information(self) -> Array:
        matrix = self.outer_product()
        return np.asarray(matrix + np.diag(_RIDGE * np.diag(matrix) + _RIDGE))

    def curvature(self) -> Array:
        """A positive definite model of minus the Hessian."""
        matrix = self._information()
        if self.pairs:
            step, fall = self.pairs[-1]
            matrix *= np.clip(step @ fall / (step @ matrix @ step), *_RESCALING)
        for step, fall in self.pairs:
            pushed = matrix @ step
            matrix = (
                matrix
                + np.outer(fall, fall) / (step @ fall)
                - np.outer(pushed, pushed) / (step @ pushed)
            )
        return matrix

    def proposal(self) -> tuple[Array, float]:
        """The best step of the model within the trusted box, and what it should gain."""
        slope = self.scores.sum(axis=1)
        matrix = self.curvature()
        limit = self.radius * self.shape
        lower = np.maximum(-limit, -self.point)
        upper = np.minimum(limit, 1 - self.point)
        scale = np.sqrt(np.abs(np.diag(matrix))) + _RIDGE
        sizes, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(sizes, _RIDGE))
        target = axes.T @ (slope / scale) / roots
        step = axes @ (target / roots) / scale
        if ((step < lower) | (step > upper)).any():
            from scipy.optimize import lsq_linear

            bounded = lsq_linear((axes * roots).T, target, (lower * scale, upper * scale), "bvls")
            step = np.clip(bounded.x / scale, lower, upper)
        return step, float(slope @ step - step @ matrix @ step / 2)

    def length(self, step: Array) -> float:
        """The radius of the trusted box that would just hold the step."""
        return float(np.abs(step / self.shape).max())

    def probes(self, point: Array) -> Array:
        """The point, and a neighbour along each axis."""
        spread = (
            np.sqrt(np.diag(self.outer_product())) if self.scores.size else np.zeros(len(point))
        )
        sizes = np.clip(_DIFFERENCE / (spread + _RIDGE), *_DIFFERENCES)
        return np.vstack([point, point + np.diag(np.where(point + sizes > 1, -sizes, sizes))])

    def consider(self, probes: Array, logs: Array, promised: float) -> None:
        """Move to the first of the `probes` if it is higher, and learn from it."""
        value = float(logs[0].sum())
        step = probes[0] - self.point
        length = self.length(step)
        if not value > self.value or np.isnan(logs).any():
            self.radius = length / 3
            self.pairs = []
            return
        scores = (logs[1:] - logs[0]) / np.diag(probes[1:] - probes[0])[:, None]
        if promised:
            fall = (self.scores - scores).sum(axis=1)
            quality = (value - self.value) / promised
            self.radius = (
                length / 2 if quality < 0.25 else max(self.radius, 2.5 * length * (quality > 0.6))
            )
            at_limit = np.abs(step) > _AT_LIMIT * length * self.shape
            self.shape = self.shape * np.where(
                at_limit, _RESHAPING ** np.sign(step * self.last_step), 1
            )
            self.shape = self.shape / np.max(self.shape)
            self.last_step = step
            # Where the scores turn, as along a bent ridge, earlier steps would only mislead.
            change = scores - self.scores
            turn = np.trace(np.linalg.solve(self._information(), change @ change.T))
            useful = step @ fall > 0 and turn < _TURN**2
            self.pairs = [*self.pairs[-len(step) :], (step, fall)] if useful else []
        self.point = probes[0]
        self.value = value
        self.logs = logs[0].copy()
        self.scores = scores

    def meets(self, other: "TrustRegion") -> bool:
        """Whether both are on the same peak, as far as the other's curvature can tell."""
        gap = self.point - other.point
        return bool(
            abs(self.value - other.value) < 2 * _SAME
            and gap @ other.outer_product() @ gap < 2 * _SAME
        )


def maximize(
    objective: Objective, regions: list[TrustRegion], tolerance: float, steps: int = _MOST_STEPS
) -> list[TrustRegion]:
    """The distinct ends, best first. A search ends when it can gain less than `tolerance`."""
    for each in regions:
        if each.converged:  # On another objective, which says nothing of what can be trusted here
            each.radius = max(each.radius, _FIRST_RADIUS / 4)
            each.shape = 1.0
        each.value = -np.inf
        each.converged = False
    moves = [(each, each.point, 0.0) for each in regions]
    for count in range(steps):
        if not moves:
            break
        probes = np.array([each.probes(point) for each, point, _ in moves])
        logs = objective(probes.reshape(-1, probes.shape[-1])).reshape(*probes.shape[:2], -1)
        for (each, _, promised), places, own_logs in zip(moves, probes, logs, strict=True):
            before = each.value
            each.consider(places, own_logs, promised)
            # Where so small a gain fails to come, the objective is rougher than what is left.
            each.converged = each.value == before and 0 < promised < _ROUGHNESS * tolerance
        regions = distinct([each for each in regions if np.isfinite(each.value)])
        moves = []
        for each in (each for each in regions if not each.converged):
            step, gain = each.proposal()
            # A short step says nothing of the peak if only distrust has kept it short.
            free = each.length(step) < each.radius * _AT_LIMIT
            hopeless = count > _PATIENCE and regions[0].value - each.value > _HOPELESS * (gain + 1)
            each.converged = (
                gain < tolerance * (1 if free else 1e-2) or each.radius < _LEAST_RADIUS or hopeless
            )
            if not each.converged:
                moves.append((each, np.clip(each.point + step, 0, 1), gain))
    return regions


def distinct(regions: list[TrustRegion]) -> list[TrustRegion]:
    """The best of each group that has met, best first."""
    kept: list[TrustRegion] = []
    for each in sorted(regions, key=lambda region: -region.value):
        if host := next((other for other in kept if each.meets(other)), None):
            host.arrivals += each.arrivals
        else:
            kept.append(each)
    return kept
