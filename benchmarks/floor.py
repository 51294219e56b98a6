"""The sweep beside bare arithmetic: python -m benchmarks.floor"""

from functools import partial

import numba

from benchmarks.line import job
from benchmarks.timing import seconds, side_by_side, table
from fpgpu.backends.cpu.compiler import workspace
from fpgpu.backends.cpu.lanes import WIDTH, lane_sum, load, spread

# What the exact kernel does for one cell in one step: 8 going down and 3 coming back.
OPERATIONS, CHAINS = 11, 6
MEMBERS, CELLS = 256, 729


@numba.njit
def multiply_adds(data, rounds):
    """Independent chains on data in the first-level cache, with nothing to wait for."""
    a = b = c = d = e = f = spread(data, 0.0)
    for _ in range(rounds):
        for row in range(len(data)):
            x = load(data, row)
            a, b, c, d, e, f = a * x + 1, b * x + 2, c * x + 3, d * x + 4, e * x + 5, f * x + 6
    return lane_sum(a + b + c + d + e + f)


def against_floor():
    data = workspace((48,), float)
    data += 0.5
    updates = MEMBERS * CELLS * CELLS
    bare = partial(multiply_adds, data, updates * OPERATIONS // (CHAINS * WIDTH * len(data)))
    floor, whole, setup = side_by_side(bare, job(MEMBERS, CELLS), job(MEMBERS, CELLS, steps=1))
    parts = {
        f"{OPERATIONS} multiply-adds for each cell and step": floor,
        "The whole call": whole,
        "The call with one step: set-up, checks and results": setup,
    }
    rows = [[label, seconds(time), f"{time / floor:.2f}"] for label, time in parts.items()]
    return table(["256 × 729 × 729", "Time", "Over the floor"], rows)


TABLES = {"floor": against_floor}

if __name__ == "__main__":
    print(against_floor())
