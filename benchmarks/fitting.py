"""Fits to public data, beside PyDDM: python -m benchmarks.fitting FOLDER

The folder holds two files, which are not part of fpgpu:

- roitman_rts.csv: Roitman and Shadlen (2002), Journal of Neuroscience 22, 9475, as extracted by
  Shinn and Lam for PyDDM's repository.
- 10yrCMrate.csv: the series DGS10 of the Board of Governors of the Federal Reserve System, through
  FRED, as in the repository of pymle.
"""

import logging
import sys
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

import fpgpu as fp
from benchmarks.timing import publish, ratio, seconds, side_by_side, table

PLAIN = fp.Problem(
    "k*coh", 1, ("-B", "B"), fp.Point(0), boundary="absorbing", params={"k": 1, "coh": 0, "B": 1}
)
LEAKY = PLAIN.replace(
    drift="k*coh - leak*x",
    domain=("-B*exp(-r*t)", "B*exp(-r*t)"),
    params={**PLAIN.params, "leak": 0, "r": 1},
)
# The problem, the bounds, and the same terms for PyDDM
DECISIONS = {
    "Plain decisions": (
        PLAIN,
        {"k": (-20, 20), "B": (0.4, 3), "t0": (0, 0.5)},
        {"drift": lambda k, coh: k * coh, "bound": "B"},
    ),
    "Leaky, with collapsing bounds": (
        LEAKY,
        {"k": (-20, 20), "leak": (-5, 5), "B": (0.5, 10), "r": (0.1, 10), "t0": (0, 0.5)},
        {
            "drift": lambda k, coh, leak, x: k * coh - leak * x,
            "bound": lambda B, r, t: B * np.exp(-r * t),
        },
    ),
}
RATE = fp.Problem("k*(m - x)", "s*sqrt(x)", (0, np.inf), params={"k": 1, "m": 5, "s": 1})
RATE_BOUNDS = {"k": (0.001, 5), "m": (0.1, 20), "s": (0.01, 3)}
ALONE = {"backend": "numba", "threads": 1, "progress": False}


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def trials(folder):
    rows = read(folder / "roitman_rts.csv")
    rows = rows[(rows["monkey"] == 1) & (rows["rt"] > 0.1) & (rows["rt"] < 1.65)]
    return fp.ExitTimes(rows["rt"], rows["correct"], {"coh": rows["coh"]}, "t0", 0.02, 2)


def pyddm_fit(data, free, terms):
    """Its own defaults: dx = dt = 0.005, 2% of lapses over 2 s, and differential evolution."""
    import paranoid.settings
    import pyddm

    paranoid.settings.Settings.set(enabled=False)
    pyddm.set_log_level(logging.ERROR)
    columns = np.column_stack([data.times, data.wall, data.conditions["coh"]])
    model = pyddm.gddm(nondecision="t0", parameters=free, conditions=["coh"], **terms)
    model.fit(pyddm.Sample.from_numpy_array(columns, ["coh"]), verbose=False)
    found = {name: each for part in model.parameters().values() for name, each in part.items()}
    found["t0"] = found["nondectime"]
    return {name: [float(found[name])] for name in free}


def beside_pyddm(data, problem, free, terms):
    seeds, ours, theirs = count(), [], []
    fp.fit(problem, data, free, **ALONE)
    quick, slow = side_by_side(
        lambda: ours.append(fp.fit(problem, data, free, seed=next(seeds), **ALONE)),
        lambda: theirs.append(pyddm_fit(data, free, terms)),
        rounds=3,
        warm=False,
    )
    scores = (
        np.median([each.log_likelihood for each in ours]),
        np.median([fp.log_likelihood(problem, data, sweep=each) for each in theirs]),
    )
    return seconds(quick), seconds(slow), ratio(slow, quick), *(f"{each:.2f}" for each in scores)


def decisions(folder):
    data = trials(folder)
    rows = [[name, *beside_pyddm(data, *model)] for name, model in DECISIONS.items()]
    titles = ["fpgpu", "PyDDM", "Ratio (quartiles)", "Log-likelihood", "That at PyDDM's optimum"]
    return table([f"{len(data):,} trials", *titles], rows)


def rates(folder):
    values, rows = read(folder / "10yrCMrate.csv")["Rate"], []
    for every, x in ((1, values), (20, values[:-1:20])):
        data = fp.Series(np.arange(len(x)) * every / 252, x)
        job = partial(fp.fit, RATE, data, RATE_BOUNDS, **ALONE)
        found, (time,) = job(), side_by_side(job, rounds=3, warm=False)
        score = f"{found.log_likelihood:.2f} ± {found.error_estimate:.2f}"
        rows.append([f"{len(x):,}", f"{every}/252", seconds(time), score])
    return table(["Interest rates", "Years apart", "Time", "Log-likelihood"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, measure in (("fit-decisions", decisions), ("fit-rates", rates)):
        publish(name, measure(Path(sys.argv[1])))
