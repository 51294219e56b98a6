"""Where the outflow of a reinjecting wall lands, on several axes."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.flux.jumps import Relays
from fpgpu.grid.axes import Grid


def return_relays(places: Sequence[Array], grid: Grid, wall: int) -> tuple[Relays, ...]:
    """For each member, or for all. Each cell along the wall has a relay of its own.

    `places` are (member, *cells) for each axis, and count cells from the first centre. A point is
    shared between the cells around it, so as to keep its position.
    """
    from scipy import sparse

    beside = at(grid.beside(wall)[1], [-(wall % 2)])
    cells = np.arange(grid.size).reshape(grid.shape)[beside]
    relays = np.arange(cells.size)
    collect = sparse.csr_array(
        (np.ones(cells.size), (relays, cells.ravel())), (cells.size, grid.size)
    )
    members = max(map(len, places))
    points = np.array([np.broadcast_to(each, (members, *cells.shape)) for each in places])
    found = []
    for point in points.reshape(grid.ndim, members, -1).swapaxes(0, 1):
        below = np.floor(point).astype(int)
        corners = np.array([*itertools.product((0, 1), repeat=grid.ndim)]).T[..., None]
        shares = math.prod(1 - np.abs(below[:, None] + corners - point[:, None]))
        targets = np.ravel_multi_index(tuple(below[:, None] + corners), grid.shape, "wrap")
        entries = np.ravel(shares), (targets.ravel(), np.tile(relays, 2**grid.ndim))
        found.append(Relays(collect, sparse.csr_array(entries, collect.shape[::-1])))
    return tuple(found)
