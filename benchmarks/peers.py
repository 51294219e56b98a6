"""Error against time, for fpgpu and its peers: python -m benchmarks.peers

Every solver climbs the same ladder of cell and step counts, and keeps the runs that no other of
its runs beats in both time and error.
"""

import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from scipy.stats import norm

from benchmarks.contenders import COMPILES_FOR_EACH_GRID, CONTENDERS, OU, TAKES_NO_STEPS, WELL
from benchmarks.timing import seconds, side_by_side, table

CELLS = [30 * 2**k for k in range(9)]
STEPS = [8 * 2**k for k in range(15)]
LONGEST_RUN, ERRORS = 1.5, (1e-4, 1e-7)
LEAST_ERROR = 1e-8
PICTURE = Path(__file__).parent.parent / "docs/images/peers.png"


def ou_truth(x):
    return norm.pdf(x, np.exp(-1), np.sqrt(0.5 + (OU.std**2 - 0.5) * np.exp(-2)))[None]


def spectral_truth(case, points=255):
    """Fourier collocation on far more points than the contender of that name needs."""
    x = case.centres(points)
    waves = 2j * np.pi * np.fft.fftfreq(points, x[1] - x[0])
    slope = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
    rows = [
        expm(sigma**2 / 2 * slope @ slope - slope * case.drift(x)) @ case.start(x)
        for sigma in case.sigmas
    ]
    modes = np.fft.fft(rows) / points
    return lambda at: (modes @ np.exp(waves[:, None] * (at - x[0]))).real


def measure(call, truth):
    """The time of a warm call, and the L1 error of its worst member."""
    began = time.perf_counter()
    x, density = call()
    taken = time.perf_counter() - began
    if taken < LONGEST_RUN / 4:
        taken = side_by_side(call, rounds=3, warm=False)[0]
    return taken, np.trapezoid(np.abs(density - truth(x)), x).max()


def climb(solver, case, truth):
    """On each grid, take more steps until that no longer helps."""
    runs, fewest = [], 0
    for cells in CELLS:
        if solver in COMPILES_FOR_EACH_GRID or cells == CELLS[0]:
            solver(case, cells, STEPS[0])
        previous = np.inf
        for rung in range(fewest, len(STEPS)):
            runs.append(measure(partial(solver, case, cells, STEPS[rung]), truth))
            taken, error = runs[-1]
            if taken > LONGEST_RUN or error < LEAST_ERROR:
                return runs
            if solver in TAKES_NO_STEPS or not error < 0.85 * previous:
                break
            previous = error
        fewest = max(rung - 2, 0)
    return runs


def front(runs):
    best = []
    for taken, error in sorted(runs):
        if error < (best[-1][1] if best else 1):
            best.append((taken, error))
    return np.array(best)


def time_to_reach(runs, error):
    times, errors = np.log(runs[::-1].T)
    if errors[0] > np.log(error):
        return f"over {seconds(runs[-1, 0])}"
    return seconds(np.exp(np.interp(np.log(error), errors, times)))


def draw(fronts):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (title, by_name) in zip(panels, fronts.items(), strict=True):
        for name, runs in by_name.items():
            panel.loglog(*runs.T, ".-", label=name, linewidth=2.5 if "fpgpu" in name else 1)
        panel.set(title=title, xlabel="seconds, on one thread", ylim=(1e-8, 0.2))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("L1 error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(PICTURE, dpi=100)


def against_peers():
    x = OU.centres(200)
    assert np.abs(spectral_truth(OU)(x) - ou_truth(x)).max() < 1e-6
    cases = {"OU, one σ": (OU, ou_truth), "Double well, 32 σ": (WELL, spectral_truth(WELL))}
    fronts = {title: {} for title in cases}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for title, (case, truth) in cases.items():
            for name, solver in CONTENDERS.items():
                fronts[title][name] = front(climb(solver, case, truth))
    draw(fronts)
    columns = [(title, error) for title in cases for error in ERRORS]
    rows = [
        [name, *(time_to_reach(fronts[title][name], error) for title, error in columns)]
        for name in CONTENDERS
    ]
    titles = [f"{title}, to 1e{np.log10(error):.0f}" for title, error in columns]
    return table(["Solver", *titles], rows)


TABLES = {"peers": against_peers}

if __name__ == "__main__":
    print(against_peers())
