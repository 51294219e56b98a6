"""The shares in which jumps land on the cells of one axis.

Mass that lands between two nodes is shared so as to keep its mean. So a jump that is shorter than a
cell still moves mass, and its error shows when two grids are compared. The nodes are the centres
and the walls. What lands beyond a wall counts as on it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.errors import ProblemError
from fpgpu.flux.jumps import Relays
from fpgpu.grid.axes import Axis
from fpgpu.model.starts import Gaussian, Shape, Uniform

_REACH = 6.5  # Derived: standard deviations, beyond which a normal law has 4e-11 of its mass
# Derived: relays in each standard deviation. Their sum then misses the integral by 1e-13.
_RELAYS_PER_STD = 2.5
_FLAT_ON_RING = 2  # Derived: a normal law that is so many turns wide is flat to rounding.
_MOST_TURNS = 100  # Free: that a uniform law may go round a ring
_NARROW = 0.5  # Free: in cells, the standard deviation below which a law lands like a point


class Law(NamedTuple):
    """A symmetric law: normal with a `std`, uniform with a `half_width`, or else a point."""

    mean: float
    std: float = 0.0
    half_width: float = 0.0

    @classmethod
    def of(cls, shape: Shape, *arguments: float) -> "Law":
        """That of a shape on one axis."""
        if isinstance(shape, Uniform):
            (lo, hi) = arguments
            return cls((lo + hi) / 2, half_width=(hi - lo) / 2)
        return cls(*arguments) if isinstance(shape, Gaussian) else cls(arguments[0])

    @property
    def variance(self) -> float:
        """About the mean."""
        return self.std**2 + self.half_width**2 / 3

    @property
    def reach(self) -> float:
        """How far it goes from its mean."""
        return _REACH * self.std + self.half_width

    def excess(self, distance: Array) -> Array:
        """E max(X − mean − distance, 0)."""
        if self.std:
            from scipy.special import ndtr

            z = distance / self.std
            return np.asarray(self.std * (np.exp(-z * z / 2) / math.sqrt(2 * np.pi) - z * ndtr(-z)))
        if self.half_width:
            return typed(np.maximum(self.half_width - distance, 0) ** 2 / (4 * self.half_width))
        return 0 * distance


def widened(axis: Axis, reported: Axis, law: Law, is_reset: bool) -> Law:
    """A law that is narrower than a cell, spread over one more.

    A point at ε from a face gains the variance h²/4 − ε² when two centres share it. All levels have
    that face, so no gap shows the ε². Spread over a cell, it gains h²/4 wherever it lies.
    """
    width = float(axis.widths.min())
    if is_reset:
        width = float(np.interp(law.mean, axis.centres, axis.widths))
        if not (axis.periodic or axis.centres[0] + width < law.mean < axis.centres[-1] - width):
            return law
        # A kink on a reported centre would be blunted there, which is an error of first order.
        finest = min(width, float(np.interp(law.mean, reported.centres, reported.widths)) / 3)
        if np.abs(reported.centres - law.mean).min() < finest / 2:
            return law
    if law.variance > (_NARROW * width) ** 2:
        return law
    return Law(law.mean, half_width=math.sqrt(3 * law.variance + width**2 / 4))


def landing(axis: Axis, law: Law) -> Array:
    """The shares of a reset: in each cell, and then on the two walls if they absorb."""
    law = _on_axis(axis, law, axis.edges[0])
    nodes, targets = _nodes(axis, law)
    shares = _shares(nodes, np.arange(len(nodes)), np.array(law.mean), law.excess)
    return np.bincount(targets, shares / shares.sum(), axis.cells + 2)


def relays(axis: Axis, law: Law) -> tuple[Relays, Array]:
    """Those of a jump by an amount, and each cell's shares inside and on the two walls."""
    from scipy import sparse

    law = _on_axis(axis, law, 0.0)
    nodes, targets = _nodes(axis, law)
    route = _by_lattice if law.std else _by_blocks
    (collect, (node, relay, shares)) = route(nodes, axis.centres + law.mean, law)
    count = collect.shape[0]
    fates = np.maximum(targets[node] - axis.cells + 1, 0)
    sums = np.bincount(fates * count + relay, shares, 3 * count).reshape(3, count)
    stays = (fates == 0) & (shares > 0)
    entries = shares[stays] / sums[0, relay[stays]], (targets[node[stays]], relay[stays])
    onward = sparse.csr_array(entries, (axis.cells, count))
    sums = sums / np.maximum(sums.sum(axis=0), np.finfo(float).tiny)
    by_cell = sums @ collect
    collect.data *= sums[0, collect.indices]
    return Relays(collect, onward), by_cell


def _on_axis(axis: Axis, law: Law, origin: float) -> Law:
    """On a ring, a law that lands alike, and whose mean is within half a turn of `origin`."""
    if not axis.periodic:
        return law
    turn = axis.length
    if 2 * law.half_width > _MOST_TURNS * turn:
        raise ProblemError(
            f"A jump goes over {_MOST_TURNS} times round the ring. Make it narrower."
        )
    mean = origin + math.remainder(law.mean - origin, turn)
    return Law(mean, min(law.std, _FLAT_ON_RING * turn), law.half_width)


def _nodes(axis: Axis, law: Law) -> tuple[Array, Array]:
    """Their places, and the cell that each belongs to. Walls that absorb come after the cells."""
    cells = np.arange(axis.cells)
    if not axis.periodic:
        lower, upper = (wall.vanishes for wall in axis.walls)
        ends = [axis.cells if lower else 0], [axis.cells + 1 if upper else axis.cells - 1]
        return axis.nodes, np.concatenate([ends[0], cells, ends[1]])
    reach = math.ceil(2 * law.reach / axis.length) + 2
    turns = np.arange(-reach, reach + 1)
    return (axis.centres + axis.length * turns[:, None]).ravel(), np.tile(cells, len(turns))


def _shares(nodes: Array, index: Array, means: Array, excess: Callable[[Array], Array]) -> Array:
    """The share of some nodes in laws with these means.

    It is the rise, from the interval below the node to that above, of the law's mean cdf. That cdf
    is the point's own and a tail, which are kept apart so that a small share has its digits.
    """
    last = len(nodes) - 1
    below, own, above = (nodes[np.clip(index + k, 0, last)] for k in (-1, 0, 1))
    tails = [excess(np.abs(each - means)) for each in (below, own, above)]
    with np.errstate(all="ignore"):
        point = np.where(index < last, np.clip((above - means) / (above - own), 0, 1), 1)
        point -= np.where(index > 0, np.clip((own - means) / (own - below), 0, 1), 0)
        tail = np.where(index < last, (tails[2] - tails[1]) / (above - own), 0)
        tail -= np.where(index > 0, (tails[1] - tails[0]) / (own - below), 0)
    return typed(np.maximum(point + tail, 0))


def _runs(first: Array, counts: Array) -> tuple[Array, Array]:
    """All indices of some runs, and the run that each belongs to."""
    owner = np.repeat(np.arange(len(first)), counts)
    return (first - (np.cumsum(counts) - counts))[owner] + np.arange(len(owner)), owner


def _by_lattice(nodes: Array, means: Array, law: Law) -> tuple[Any, tuple[Array, ...]]:
    """A normal jump is two of half the variance. The first ends on a lattice of relays."""
    from scipy import sparse

    half = Law(0.0, law.std / math.sqrt(2))
    spacing = law.std / _RELAYS_PER_STD
    reach = math.ceil(half.reach / spacing)
    nearest = np.round(means / spacing)
    steps = np.arange(-reach, reach + 1)
    distances = ((nearest - means / spacing)[:, None] + steps) * (spacing / half.std)
    weights = np.exp(-distances * distances / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    # Cells that lie far apart share no relays, and the lattice between them is left out.
    first = np.append(0, np.cumsum(np.minimum(np.diff(nearest), len(steps)))).astype(int)
    used = first[:, None] + np.arange(len(steps))
    places = np.empty(used[-1, -1] + 1)
    places[used] = (nearest[:, None] + steps) * spacing
    columns = np.arange(0, used.size + 1, len(steps))
    collect = sparse.csc_array((weights.ravel(), used.ravel(), columns), (len(places), len(means)))
    lowest = np.maximum(np.searchsorted(nodes, places - half.reach) - 1, 0)
    highest = np.minimum(np.searchsorted(nodes, places + half.reach), len(nodes) - 1)
    node, relay = _runs(lowest, highest - lowest + 1)
    return collect, (node, relay, _shares(nodes, node, places[relay], half.excess))


def _by_blocks(nodes: Array, means: Array, law: Law) -> tuple[Any, tuple[Array, ...]]:
    """A uniform jump covers a run of nodes, which is a few blocks of 1, 2, 4, ... of them.

    Each block is a relay. The two nodes at each end of the run get only a part, as do a point's.
    """
    from scipy import sparse

    cells = np.arange(len(means))
    lower = np.searchsorted(nodes, means - law.half_width) + 1
    upper = np.maximum(np.searchsorted(nodes, means + law.half_width, "right") - 1, lower)
    ends = np.stack([lower - 2, lower - 1, upper, upper + 1])
    exists = (ends >= 0) & (ends < len(nodes))
    ends = ends[exists]
    origins = np.nonzero(exists)[1]
    # For each block that a cell covers: its first node, its size, the cell, and its share
    blocks = [(ends, 1 + 0 * ends, origins, _shares(nodes, ends, means[origins], law.excess))]
    borders = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    size = 1
    while (lower < upper).any():
        at_lower = (lower < upper) & (lower % 2 == 1)
        at_upper = (lower + at_lower < upper) & (upper % 2 == 1)
        for taken, block in ((at_lower, lower), (at_upper, upper - 1)):
            first = block[taken] * size
            share = (borders[first + size] - borders[first]) / (2 * law.half_width)
            blocks.append((first, size + 0 * first, cells[taken], share))
        lower = (lower + at_lower) // 2
        upper = (upper - at_upper) // 2
        size *= 2
    first, sizes, origins, shares = map(np.concatenate, zip(*blocks, strict=True))
    keep = partial(np.compress, shares > 0)
    keys, used = np.unique(keep(sizes * len(nodes) + first), return_inverse=True)
    collect = sparse.csc_array((keep(shares), (used, keep(origins))), (len(keys), len(means)))
    node, relay = _runs(keys % len(nodes), keys // len(nodes))
    return collect, (node, relay, np.diff(borders)[node])
