"""The default call beside its best peers, at equal true error: python -m benchmarks.headline

fpgpu is asked for the accuracy, and its true error is checked. Each peer is tuned by `peers.climb`,
and its time is interpolated to just that error.
"""

import warnings
from functools import partial

import numpy as np

from benchmarks import contenders, peers
from benchmarks.contenders import WELL
from benchmarks.timing import seconds, side_by_side, table

SIZES = (1, 32, 10_000)
ACCURACIES = [None, *10.0 ** -np.arange(3, 10)]
PEERS = {"LAPACK": contenders.lapack, "Fourier": contenders.fourier, "py-pde": contenders.py_pde}
PICTURE = peers.PICTURE.with_name("headline.png")
CHECKED = 32  # Members whose true error is measured


def case_of(members):
    return WELL._replace(sigmas=tuple(np.linspace(0.3, 1, members)) if members > 1 else (0.5,))


def default_call(case, accuracy):
    import fpgpu as fp

    problem = fp.Problem(case.expression, 1, case.domain, fp.Gaussian(case.mean, case.std))
    options = {"backend": "numba", "threads": 1, "accuracy": accuracy}
    return partial(fp.solve, problem, [1], sweep={"sigma": np.array(case.sigmas)}, **options)


def our_runs(case):
    """The time and the true error for each accuracy."""
    some = np.unique(np.linspace(0, len(case.sigmas) - 1, CHECKED).astype(int))
    truth = peers.spectral_truth(case._replace(sigmas=np.array(case.sigmas)[some]))
    calls = [default_call(case, accuracy) for accuracy in ACCURACIES]
    errors = []
    for call in calls:
        solution = call()
        gaps = np.abs(solution.density[some, 0] - truth(solution.x))
        errors.append((gaps @ np.diff(solution.edges)).max())
    return np.column_stack([side_by_side(*calls, rounds=3), errors])


def all_runs():
    """By size and solver. A peer's time grows in proportion to the members, and is scaled up."""
    runs = {}
    for members in SIZES:
        case = case_of(members)
        runs[members] = {"fpgpu": our_runs(case)}
        for name, solver in PEERS.items():
            if members > CHECKED:
                runs[members][name] = runs[CHECKED][name] * [members / CHECKED, 1]
            else:
                truth = peers.spectral_truth(case)
                runs[members][name] = peers.front(peers.climb(solver, case, truth))
    return runs


def draw(runs):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, len(runs), sharey=True)
    for panel, (members, by_name) in zip(panels, runs.items(), strict=True):
        for name, points in by_name.items():
            style = ".--" if members > CHECKED and name in PEERS else ".-"
            width = 2.5 if name == "fpgpu" else 1
            panel.loglog(*peers.front(points.tolist()).T, style, label=name, linewidth=width)
        title = f"{members:,} values of σ" if members > 1 else "One σ"
        panel.set(title=title, xlabel="seconds, on one thread", ylim=(1e-9, 0.1))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("true L1 error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(PICTURE, dpi=100)


def headline():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runs = all_runs()
    draw(runs)
    rows = []
    for members, by_name in runs.items():
        for error in peers.ERRORS:
            taken, true = by_name["fpgpu"][np.isclose(np.array(ACCURACIES, float), error, atol=0)][
                0
            ]
            assert true <= error
            others = [peers.time_to_reach(by_name[name], error) for name in PEERS]
            rows.append([f"{members:,}", f"1e{np.log10(error):.0f}", seconds(taken), *others])
    return table(["Values of σ", "True error", "fpgpu", *PEERS], rows)


TABLES = {"headline": headline}

if __name__ == "__main__":
    print(headline())
