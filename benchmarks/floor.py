"""The sweep beside bare arithmetic: python -m benchmarks.floor"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba

from benchmarks.line import job
from benchmarks.timing import seconds, side_by_side, table
from fpgpu.backends.cpu.compiler import workspace
from fpgpu.backends.cpu.lanes import WIDTH, load_part, part_width, spread_part, store

# What the exact kernel does for one cell in one step: 8 going down and 3 coming back.
OPERATIONS, CHAINS = 11, 6
MEMBERS, CELLS = 256, 729


@numba.njit(nogil=True)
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


def bare(threads):
    """The job's number of multiply-adds, shared out evenly."""
    data = workspace((48,), float)
    data += 0.5
    rounds = MEMBERS * CELLS * CELLS * OPERATIONS // (CHAINS * data.size * threads)
    with ThreadPoolExecutor(threads) as pool:
        outs = [workspace((), float) for _ in range(threads)]
        list(pool.map(partial(multiply_adds, data, rounds), outs))


def against_floor():
    calls = {
        f"{OPERATIONS} multiply-adds for each cell and step": partial(bare, 1),
        "The whole call": job(MEMBERS, CELLS, estimate_error=False),
        "The call with one step: set-up, checks and results": job(
            MEMBERS, CELLS, steps=1, estimate_error=False
        ),
        "The multiply-adds on two threads": partial(bare, 2),
    }
    times = side_by_side(*calls.values(), rounds=10)
    parts, floor = dict(zip(calls, times, strict=True)), times[0]
    rows = [[label, seconds(time), f"{time / floor:.2f}"] for label, time in parts.items()]
    return table(["256 × 729 × 729", "Time", "Over the floor"], rows)


TABLES = {"floor": against_floor}

if __name__ == "__main__":
    print(against_floor())
