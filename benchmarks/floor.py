"""The sweep beside bare arithmetic: python -m benchmarks.floor"""

from functools import partial

import numba

from benchmarks.line import job
from benchmarks.timing import seconds, side_by_side, table
from fpgpu.backends.cpu.compiler import workspace
from fpgpu.backends.cpu.lanes import WIDTH, load_part, part_width, spread_part, store

# What the exact kernel does for one cell in one step: 8 going down and 3 coming back.
OPERATIONS, CHAINS = 11, 6
MEMBERS, CELLS = 256, 729


@numba.njit
def multiply_adds(data, rounds, out):
    """Independent chains on data in the first-level cache, with nothing to wait for."""
    # Part by part, and with no constants, so that every chain stays in registers.
    for lane in range(0, WIDTH, part_width(data)):
        a = spread_part(data, 0.0)
        b, c, d, e, f = a + 1, a + 2, a + 3, a + 4, a + 5
        for _ in range(rounds):
            for row in range(len(data)):
                x = load_part(data, (row, lane))
                a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        store(out, lane, a + b + c + d + e + f)


def against_floor():
    data = workspace((48,), float)
    data += 0.5
    updates = MEMBERS * CELLS * CELLS
    rounds = updates * OPERATIONS // (CHAINS * WIDTH * len(data))
    bare = partial(multiply_adds, data, rounds, workspace((), float))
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
