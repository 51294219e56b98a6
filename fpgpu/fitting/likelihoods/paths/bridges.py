"""Steps that are summed over the paths between their two ends, in logarithms.

In y = ∫ dx/σ the noise is 1, and the drift is g = f/σ − σ′/2 (Lamperti's transform). A step is cut
into parts of length h, each of which has the density of the trapezoid rule,

    φ((Δy − h (g₀ + g₁)/2)/√h) · |1 − h g₁′/2| / (σ₁ √h),

which errs by h² (Kloeden and Platen 1992, section 15.4). The places between the parts are summed
over a lattice around the likeliest path. So no density is too small, no cells are needed between
the steps, and terms may differ from step to step. But the paths must stay clear of the walls.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.start import start_arguments
from fpgpu.fitting.likelihoods.discretization import DEEP_FLOOR, RowGroup
from fpgpu.fitting.likelihoods.interpolation import Interpolation
from fpgpu.fitting.likelihoods.members import Points, size_of
from fpgpu.fitting.likelihoods.reference import ReferenceProblem
from fpgpu.fitting.likelihoods.support import flux_terms
from fpgpu.model.starts import Gaussian

_SPACING = 0.8  # Derived: of the lattice, in √h. Its sums then miss the integrals by 3e-7.
_REACH = 4.5  # Free: of the lattice in the bridge's spreads, and half a spread more on each level
_GAP = 1e-2  # Free: in √h, for slopes
_CLEAR = 8.0  # Derived: a bridge meets a wall with the chance exp(−2·this), if d₀·d₁/span is this.
_SEARCH = np.arange(-2.0, 3)  # The lattice on which the likeliest path is sought
_MOST_SEARCHES = 60  # Free
_PAIR_WORK = 20  # Measured: in cell updates


class _Nodes(NamedTuple):
    """Places as (point, row, node), with the logarithms of their weights."""

    x: Array
    weights: Array


class _Local(NamedTuple):
    noise: Array
    noise_slope: Array
    drift: Array  # g
    drift_slope: Array  # dg/dy
    loss: Any


class Bridges(RowGroup):
    """From each `start` at its `begin` to its `end`. With none, from the problem's own start.

    The lattices lie around the paths that are likeliest at the `anchor`.
    """

    floor = DEEP_FLOOR

    def __init__(
        self,
        reference: ReferenceProblem,
        rows: Array,
        begin: Array,
        span: Array,
        start: Array | None,
        end: Array,
        anchor: Points,
    ) -> None:
        super().__init__(rows, {})
        self._reference = reference
        self._begin = begin[:, None]
        self._span = span[:, None]
        self._start = start
        self._anchor = anchor
        self._is_spread = start is None and isinstance(reference.user.start, Gaussian)
        first = self._law(anchor)[0][0, :, 0] + 0 * end if start is None else start
        self._paths = [np.stack([first, end], axis=1)]

    def costs(self, level: int) -> tuple[int, int]:
        nodes = len(self._offsets(level))
        pairs = len(self.rows) * nodes ** min(level + self._is_spread, 2)
        return (_PAIR_WORK * pairs) << level, min(_PAIR_WORK * pairs, 2**23)

    def _law(self, points: Points) -> list[Array]:
        """The arguments of the problem's start, as (point, 1, 1)."""
        scope = self._reference.scope(points)
        return [each[..., None] for each in start_arguments(self._reference.user, scope)[0]]

    def _offsets(self, level: int) -> Array:
        """Those of the lattice, in √h. A bridge's spread is at most √span/2."""
        reach = (_REACH + level / 2) * 2 ** (level / 2) / 2 * (1 + 3 * self._is_spread)
        count = math.ceil(reach / _SPACING)
        return np.arange(-count, count + 1) * _SPACING

    def _flat(self, points: Points, x: Array, t: Array) -> tuple[dict[str, Any], Array]:
        """The scope and the places with the two axes that terms take."""
        x = x + np.zeros((size_of(points), 1, 1))
        times = np.broadcast_to(t, x.shape[1:]).ravel() if self._is_timed else 0.0
        return self._reference.scope(points) | {"t": times}, x.reshape(len(x), -1)

    @property
    def _is_timed(self) -> bool:
        return self._reference.user.varies_in_time

    def _noise(self, points: Points, x: Array, t: Array) -> Array:
        scope, places = self._flat(points, x, t)
        noise = np.abs(self._reference.user.noises[0](scope | {"x": places}, 2))
        return np.broadcast_to(noise, places.shape).reshape(-1, *x.shape[1:])

    def _linear_noise(self, points: Points, x: Array, t: Array) -> tuple[Array, Array]:
        """σ and σ′."""
        noise = self._noise(points, x, t)
        gap = _GAP**2 * noise * np.sqrt(self._span)
        rise = self._noise(points, x + gap, t) - self._noise(points, x - gap, t)
        return noise, rise / (2 * gap)

    def _around(self, points: Points, centres: Array, t: Array, offsets: Array) -> _Nodes:
        """Places at some offsets in y, as they would be if σ were linear."""
        from scipy.special import exprel

        noise, slope = self._linear_noise(points, centres[None, :, None], t)
        spacing = offsets[..., 1:2] - offsets[..., :1]
        x = centres[:, None] + noise * offsets * exprel(slope * offsets)
        (lo, hi) = self._reference.user.intervals[0]
        weights = np.log(noise * spacing) + slope * offsets
        return _Nodes(x, np.where((x > lo) & (x < hi), weights, -np.inf))

    def _local(self, points: Points, x: Array, t: Array, h: Array) -> _Local:
        problem = self._reference.user
        noise = self._noise(points, x, t)
        gap = _GAP * noise * np.sqrt(h)
        beside = (x[..., None] + gap[..., None] * np.arange(-1, 2)).reshape(*gap.shape[:2], -1)
        scope, places = self._flat(points, beside, t)
        velocity, diffusion, drift = (
            np.stack([each[:, ::3], each[:, 1::3]]).reshape(2, *gap.shape)
            for each in np.broadcast_arrays(*flux_terms(problem, scope, places))
        )
        own = np.sqrt(2 * diffusion)
        slopes = (drift - velocity) / own
        g = drift / own - slopes / 2
        loss: Any = 0.0
        if problem.loss_term:
            scope, places = self._flat(points, x, t)
            loss = (problem.loss_term(scope | {"x": places}, 2) + 0 * places).reshape(gap.shape)
        return _Local(noise, slopes.mean(axis=0), g.mean(axis=0), noise * (g[1] - g[0]) / gap, loss)

    def _kernel(self, points: Points, first: Array, last: Array, t: Array, h: Array) -> Array:
        """The log density of one part, as (point, row, first, last)."""
        from scipy.special import exprel

        before, after = (self._local(points, x, t, h) for x in (first, last))
        pairs = np.s_[..., None], np.s_[..., None, :]
        rise = last[pairs[1]] - first[pairs[0]]
        if "x" in self._reference.user.noises[0].names:
            ratio = np.log(after.noise)[pairs[1]] - np.log(before.noise)[pairs[0]]
            rise = rise / (before.noise[pairs[0]] * exprel(ratio))
            rise *= 1 + (after.noise_slope[pairs[1]] - before.noise_slope[pairs[0]]) * rise / 12
        else:
            rise = rise / before.noise[pairs[0]]
        miss = rise - (h * before.drift / 2)[pairs[0]] - (h * after.drift / 2)[pairs[1]]
        ending = np.log(
            np.abs(1 - h * after.drift_slope / 2) / after.noise / np.sqrt(2 * np.pi * h)
        )
        logs = miss * miss / (-2 * h[..., None]) + (ending - h * after.loss / 2)[pairs[1]]
        if self._reference.user.loss_term:
            logs -= (h * before.loss / 2)[pairs[0]]
        return np.asarray(np.fmax(logs, DEEP_FLOOR))

    def _lattices(self, points: Points, path: Array, offsets: Array) -> list[_Nodes]:
        """One for each end of a part. The `offsets` are in y, as (row, node)."""
        parts = path.shape[1] - 1
        times = [self._begin + self._span * part / parts for part in range(parts)]
        none = np.zeros((1, 1, 1))
        first = _Nodes(path[None, :, :1], none)
        if self._is_spread:
            mean, std = self._law(points)
            # Given its end, the start is narrower than its own law, and than the noise.
            noise = self._noise(points, first.x, times[0])
            unit = 1 / np.hypot(1 / noise, np.sqrt(self._span / parts) / std)
            x = first.x + unit * offsets
            spacing = unit * (offsets[..., 1:2] - offsets[..., :1])
            first = _Nodes(
                x, np.log(spacing / std / math.sqrt(2 * np.pi)) - ((x - mean) / std) ** 2 / 2
            )
        elif self._start is None:
            first = _Nodes(self._law(points)[0] + 0 * first.x, none)
        inner = [self._around(points, path[:, k], times[k], offsets) for k in range(1, parts)]
        return [first, *inner, _Nodes(path[None, :, -1:], none)]

    def _kernels(self, points: Points, lattices: list[_Nodes]) -> Any:
        h = self._span / (len(lattices) - 1)
        for part, (first, last) in enumerate(itertools.pairwise(lattices)):
            yield self._kernel(points, first.x, last.x, self._begin + (part + 0.5) * h, h), last

    def _path(self, level: int) -> Array:
        """The likeliest places, as (row, end of a part), by Viterbi's method on finer lattices."""
        while len(self._paths) <= level:
            coarse = self._paths[-1]
            roots = np.sqrt(self._noise(self._anchor, coarse[None], self._begin)[0])
            shares = np.nan_to_num(roots[:, :-1] / (roots[:, :-1] + roots[:, 1:]), nan=0.5)
            middles = coarse[:, :-1] + shares * np.diff(coarse)
            self._paths.append(
                self._likeliest(np.insert(coarse, np.arange(1, coarse.shape[1]), middles, 1))
            )
        return self._paths[level]

    def _likeliest(self, path: Array) -> Array:
        least = np.sqrt(self._span / (path.shape[1] - 1)) / 2
        width = least.copy()
        rows = np.arange(len(path))
        for _ in range(_MOST_SEARCHES):
            lattices = self._lattices(self._anchor, path, width * _SEARCH)
            best = lattices[0].weights[0]
            origins = []
            for logs, last in self._kernels(self._anchor, lattices):
                totals = best[..., None] + logs[0]
                origins.append(totals.argmax(axis=1))
                best = totals.max(axis=1) + last.weights[0]
            node = np.zeros(len(path), int)
            on_edge = np.zeros(len(path), bool)
            for part in reversed(range(not self._is_spread, len(origins))):
                node = origins[part][rows, node]
                places = lattices[part].x[0][rows, node]
                is_found = (best[:, 0] > DEEP_FLOOR / 2) & np.isfinite(places)
                path[:, part] = np.where(is_found, places, path[:, part])
                on_edge |= is_found & (node % (len(_SEARCH) - 1) == 0)
            if not (on_edge | (width > least)[:, 0]).any():
                break
            width = np.maximum(np.where(on_edge[:, None], 3 * width, width / 3), least)
        return path

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        level += self._is_spread  # One part alone has no path to seek.
        offsets = np.sqrt(self._span / 2**level) * self._offsets(level)
        lattices = self._lattices(points, self._path(level), offsets)
        logs = lattices[0].weights
        for kernel, last in self._kernels(points, lattices):
            kernel += np.fmax(logs, DEEP_FLOOR)[..., None]
            top = kernel.max(axis=2)
            logs = top + np.log(np.exp(kernel - top[:, :, None]).sum(axis=2)) + last.weights
        return np.asarray(logs[..., 0])

    def is_clear(self) -> Array:
        """The rows whose paths hardly ever meet a wall."""
        path = self._path(1)[None]
        noise, slope = self._linear_noise(self._anchor, path, self._begin)
        is_clear = np.asarray((noise > 0).all(axis=2))[0]
        for wall in filter(np.isfinite, self._reference.user.intervals[0]):
            reach = (wall - path) / noise
            stretch = np.maximum(slope * reach, -1)
            distances = np.abs(reach * np.where(stretch != 0, np.log1p(stretch) / stretch, 1))[0]
            pairs = distances[:, :-1] * distances[:, 1:], distances[:, :1] * distances[:, 2:] / 2
            is_clear &= (np.hstack(pairs) > _CLEAR * self._span / 2).all(axis=1)
        return np.asarray(is_clear)

    def stiffness(self) -> Array:
        """For each row, its span over the time in which the drift changes along its path."""
        slopes = self._local(self._anchor, self._path(1)[None], self._begin, self._span).drift_slope
        return np.asarray(np.abs(slopes[0] * self._span).max(axis=1))
