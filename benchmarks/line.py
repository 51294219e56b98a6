"""Sweeps on a line beside LAPACK: python -m benchmarks.line"""

from functools import partial

import numpy as np

import fpgpu as fp
from benchmarks import baselines
from benchmarks.timing import ratio, ratio_row, side_by_side, speed_table, table

DOMAIN, START = (-3, 3), (0, 0.2)


def well(x):
    return x - x * x * x


def sigmas(members):
    return np.linspace(0.3, 1, members)


def job(members, cells, steps=None, *, values=None, problem=None, **options):
    """The standard call: the double well to t = 1, with as many steps as cells."""
    given = {"drift": "x - x**3", "sigma": 0.4, "initial": fp.Gaussian(*START)} | (problem or {})
    swept = {"s" if "params" in given else "sigma": sigmas(members) if values is None else values}
    options = {"backend": "numba", "threads": 1, "sweep": swept, "cells": cells} | options
    return partial(
        fp.solve, fp.Problem(domain=DOMAIN, **given), [1], dt=1 / (steps or cells), **options
    )


def baseline(members, cells):
    return baselines.lapack_sweep(well, DOMAIN, START, sigmas(members), cells, cells)


def compare(label, ours, theirs, agreement=1e-9):
    np.testing.assert_allclose(ours().density.ravel(), theirs().ravel(), atol=agreement)
    return ratio_row(label, *side_by_side(ours, theirs))


def against_lapack():
    rows = [
        compare(
            f"{backend}, {cycle}, {members} × {cells}",
            job(members, cells, backend=backend, cycle=cycle),
            partial(baseline, members, cells),
            1e-9 if cycle == "exact" else 1e-5,
        )
        for backend, cycle, members, cells in [
            ("numba", "exact", 256, 729),
            ("numba", "exact", 1, 243),
            ("numba", "red-black", 1024, 243),
            ("numpy", "exact", 1024, 243),
        ]
    ]
    rows += [
        compare(
            f"numba, exact, {members} × {cells}, unchecked",
            job(members, cells, estimate_error=False),
            partial(baseline, members, cells),
        )
        for members, cells in [(256, 729), (1, 243)]
    ]
    forced = (lambda x, t: well(x) + 0.3 * np.sin(t), DOMAIN, START, sigmas(256), 243, 243)
    rows.append(
        compare(
            "numba, drift + 0.3 sin t, 256 × 243",
            job(256, 243, problem={"drift": "x - x**3 + 0.3*sin(t)"}),
            partial(baselines.lapack_forced_sweep, *forced),
        )
    )
    problem, many = fp.Problem("x - x**3", 0.4, DOMAIN), sigmas(100_000)
    rows.append(
        compare(
            "numba, steady state, 100000 × 243",
            partial(fp.steady_state, problem, sweep={"sigma": many}, backend="numba", threads=1),
            partial(baselines.running_sum, well, DOMAIN, many, 243),
        )
    )
    return speed_table(rows)


def variants():
    plain = job(256, 729)
    noisy = {"sigma": "s*sqrt(1 + 0.1*x**2)", "params": {"s": 1}}
    jobs = [
        ("Absorbing walls", job(256, 729, problem={"boundary": "absorbing"})),
        ("Noise that depends on x", job(256, 729, problem=noisy)),
        ("A ring", job(256, 729, problem={"boundary": "periodic"})),
        ("Two threads", job(256, 729, threads=2)),
    ]
    usual, *times = side_by_side(plain, *(call for _, call in jobs), rounds=10)
    rows = [[label, ratio(time, usual)] for (label, _), time in zip(jobs, times, strict=True)]
    return table(["256 × 729 with", "Slowdown"], rows)


def check_cost():
    rows = []
    for members, cells in [(256, 729), (4096, 243), (20_000, 243)]:
        jobs = (job(members, cells, estimate_error=each) for each in (True, False))
        rows.append([f"{members} × {cells}", ratio(*side_by_side(*jobs))])
    return table(["Members × cells", "Slowdown from the error estimate"], rows)


def scaling():
    shapes = [(2304, 81, 729), (768, 243, 729), (256, 729, 729), (81, 2187, 729), (27, 6561, 729)]
    shapes += [(9, 19683, 729), (64, 243, 243), (100_000, 243, 243)]
    jobs = [job(*shape, estimate_error=False) for shape in shapes]
    labels = [" × ".join(map(str, shape)) for shape in shapes]
    shapes.append((256, 729, 729))
    jobs.append(job(256, 729, values=np.full(256, 0.01), estimate_error=False))
    labels.append("256 × 729 × 729, σ = 0.01")
    costs = np.array(side_by_side(*jobs, rounds=5)) / np.prod(shapes, axis=1) * 1e9
    rows = [
        [label, f"{cost:.2f}", f"{cost / costs.min():.2f}"]
        for label, cost in zip(labels, costs, strict=True)
    ]
    return table(
        ["Members × cells × steps, unchecked", "ns per cell and step", "Over the least"], rows
    )


TABLES = {"lapack": against_lapack, "variants": variants, "check": check_cost, "scaling": scaling}

if __name__ == "__main__":
    for make in TABLES.values():
        print(make(), end="\n\n", flush=True)
