"""How the fused kernels partition one member's cells among vector lanes or threads.

Each lane owns a run of cells, one in each row, and its last cell is coarse. A lane
eliminates its other cells exactly, and the lanes solve the coarse ring together by cyclic
reduction. This is the exact cycle with several levels of coarsening taken at once.
"""

from functools import lru_cache

import numpy as np

from fpgpu.arrays import Array

GAP = -1


@lru_cache(maxsize=32)
def partition(cells: int, lanes: int) -> Array:
    """The cell in each (row, lane). A lane that is one cell short has a GAP in its first row.

    Cyclic reduction needs a power of two. With fewer cells than lanes, the largest power that
    fits is repeated around the ring: the copies have the same solution, and need no branches.
    """
    distinct = distinct_lanes(cells, lanes)
    bounds = np.arange(distinct + 1) * cells // distinct
    rows = -(-cells // distinct)
    table = bounds[1:] + np.arange(-rows, 0)[:, None]
    table[table < bounds[:-1]] = GAP
    return np.tile(table, lanes // distinct).astype(np.int32)


def distinct_lanes(cells: int, lanes: int) -> int:
    """How many lanes own cells of their own."""
    return min(lanes, 1 << (cells.bit_length() - 1))
