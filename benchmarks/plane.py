"""The rotating flow in the plane beside SciPy's splu: python -m benchmarks.plane"""

from functools import partial

import numpy as np

import fpgpu as fp
from benchmarks import baselines
from benchmarks.timing import peak_growth, ratio_row, seconds, side_by_side, speed_table, table

HALF_WIDTH, START, STEPS = 5, ((1, 0), 0.5), 100
SQUARE = ((-HALF_WIDTH, HALF_WIDTH),) * 2
# The baseline's own scheme, with each step solved in full
OPTIONS = {"flux": "chang-cooper", "backend": "numba", "threads": 1}


def rotating(x, y, t):
    return -x + 2 * y, -y - 2 * x


def shaken(x, y, t):
    return -x + 2 * y + np.sin(6 * t), -y - 2 * x


def steady(cells):
    problem = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, SQUARE)
    return fp.steady_state(problem, cells=cells, **OPTIONS).density


def transient(cells, varies, steps=STEPS):
    drift = ("-x + 2*y" + " + sin(6*t)" * varies, "-y - 2*x")
    problem = fp.Problem(drift, 1, SQUARE, fp.Gaussian(*START))
    return fp.solve(problem, [steps / STEPS], dt=1 / STEPS, cells=cells, **OPTIONS).density[0]


def compare(label, ours, theirs):
    """Equal accuracy: the two answers differ by far less than either does from the truth."""
    answers = [None, None]

    def keeping(index, call):
        return lambda: answers.__setitem__(index, call())

    ours()
    times = side_by_side(keeping(0, ours), keeping(1, theirs), rounds=3, warm=False)
    gap = np.abs(answers[0] - answers[1]).mean() * (2 * HALF_WIDTH) ** 2
    assert gap < 1e-5, gap
    return ratio_row(label, *times)


def against_splu():
    def factored(drift, cells, varies):
        return partial(baselines.splu_transient, drift, HALF_WIDTH, START, cells, STEPS, varies)

    direct = partial(baselines.splu_steady, rotating, HALF_WIDTH)
    rows = [
        compare("Steady state, 729²", partial(steady, 729), partial(direct, 729)),
        compare("100 steps, 729²", partial(transient, 729, False), factored(rotating, 729, False)),
        compare(
            "100 steps, drift varies in time, 243²",
            partial(transient, 243, True),
            factored(shaken, 243, True),
        ),
    ]
    ours, theirs = (peak_growth(partial(each, 729), partial(each, 81)) for each in (steady, direct))
    rows.append(
        [
            "Memory of the steady state",
            f"{ours:.0f} MB",
            f"{theirs:.0f} MB",
            f"{theirs / ours:.3g} ×",
        ]
    )
    return speed_table(rows)


def scaling():
    sides = [243, 729, 2187]
    at_rest = side_by_side(*(partial(steady, side) for side in sides), rounds=2)
    stepping = side_by_side(*(partial(transient, side, False, 10) for side in sides), rounds=1)
    rows = [
        [f"{side}²", *(f"{seconds(each)}, {each / side**2 * 1e6:.2f} µs a cell" for each in times)]
        for side, *times in zip(sides, at_rest, stepping, strict=True)
    ]
    return table(["Cells", "Steady state", "10 steps"], rows)


TABLES = {"plane": against_splu, "plane-scaling": scaling}

if __name__ == "__main__":
    for make in TABLES.values():
        print(make(), end="\n\n", flush=True)
