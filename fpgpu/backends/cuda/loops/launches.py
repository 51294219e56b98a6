"""The launch shapes of the fused kernels."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.backends import segments

_WARP = 32  # Derived: threads
_MOST_LANES = 256  # Free: threads in a block
# Measured by tests.cuda.nvrtc: rows that a thread of the exact cycle can keep in registers. The
# largest block takes one more, and so 2,187 cells.
_EXACT_ROWS = 8
_RED_BLACK_ROWS = 4  # Measured by tests.cuda.nvrtc: the same for the red-black cycle
_EXACT_COLUMNS = 6  # Derived: a thread's `Column`s: the four of its `Segments`, and two of masses
_RED_BLACK_COLUMNS = 5  # Derived: those four, and the coarse error
_MEMBER_COLUMNS = 5  # Derived: those four, and the right-hand side of a `Member`
_SHARED_PLANES = 4  # Derived: its FIRST_PLANE
_ONE_WARP = 512  # Free: up to so many cells, one warp takes a line that is not in registers.
USUAL_CELLS = (81, 243, 729)  # Derived: the default grid, and the levels around it
_USUAL_SHARED_BYTES = 99 * 1024  # Derived: what a block may have on sm_86
_LONGEST_IN_REGISTERS = 3 * _RED_BLACK_ROWS * _MOST_LANES


class Launch(NamedTuple):
    """A fused kernel's instance and resources. It partitions `cells` cells among its lanes.

    With no `rows` in registers, each member needs `scratch` floats of global memory.
    """

    kernel: str
    cells: int
    rows: int
    lanes: int
    shared_bytes: int
    scratch: int = 0


def plan_launch(
    cells: int, red_black: bool, dtype: np.dtype[Any], shared_limit: int = _USUAL_SHARED_BYTES
) -> Launch:
    """The smallest block whose threads can keep their rows in registers, or else the largest."""
    kernel, held = ("red_black_steps", cells // 3) if red_black else ("exact_steps", cells)
    iterate = red_black * (3 * cells + held)  # The cycle's three arrays, and its correction
    for lanes in (_WARP, 2 * _WARP, 4 * _WARP, _MOST_LANES):
        rows = -(-held // segments.distinct_lanes(held, lanes))
        buffers = _buffer_bytes(lanes)
        shared = buffers + iterate * dtype.itemsize
        most = _RED_BLACK_ROWS if red_black else _EXACT_ROWS + (lanes == _MOST_LANES)
        if rows <= most and shared <= shared_limit:
            return Launch(kernel, held, rows, lanes, shared)
    columns = _RED_BLACK_COLUMNS if red_black else _EXACT_COLUMNS
    return Launch(kernel, held, 0, lanes, buffers, iterate + columns * rows * lanes)


def plan_in_planes(kernel: str, cells: int, planes: int, dtype: np.dtype[Any]) -> Launch:
    """For a loop whose `Member` has so many planes of its own.

    Each instance takes seconds to compile. So factors stay in registers only on the default levels,
    and all other lines share two instances.
    """
    launch = plan_launch(cells, False, dtype)
    if cells not in USUAL_CELLS:
        lanes = _WARP if cells <= _ONE_WARP else _MOST_LANES
        launch = Launch(kernel, cells, 0, lanes, _buffer_bytes(lanes))
    rows = len(segments.partition(cells, launch.lanes))
    columns = _SHARED_PLANES + planes + (0 if launch.rows else _MEMBER_COLUMNS)
    return launch._replace(kernel=kernel, scratch=columns * rows * launch.lanes)


def _buffer_bytes(lanes: int) -> int:
    """For the two buffers of a Team, which hold doubles."""
    return 2 * 8 * lanes * (lanes > _WARP)


def cells_for_every_shape(red_black: bool, dtype: np.dtype[Any]) -> list[int]:
    """One number of cells for each instance of a kernel."""
    counts = (
        range(9, _LONGEST_IN_REGISTERS + 4, 3) if red_black else range(2, _LONGEST_IN_REGISTERS)
    )
    shapes = {plan_launch(cells, red_black, dtype)[2:4]: cells for cells in counts}
    return list(shapes.values())
