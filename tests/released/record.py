"""Record a release's interface and results. Run it with that release on the path:

PYTHONPATH=path/to/release python tests/released/record.py COMMIT
"""

import inspect
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np

import fpgpu as fp
from fpgpu import cli

FOLDER = Path(__file__).parent
WELL = fp.Problem("a*x - x^3", 0.8, (-3, 3), fp.Gaussian(0.3, 0.4), params={"a": 1})
OPEN = fp.Problem(
    "0.5 - x", "1 + 0.1*x", (-2, 2), fp.Point(0.3), loss="0.1*x^2", boundary="absorbing"
)
RING = fp.Problem("0.5 - sin(x)", 1, (0, "2*pi"), "1 + cos(x)", boundary="periodic")
FED = fp.Problem("sin(t) - x", 1, (-3, 3), source="exp(-x^2 - t)", boundary="absorbing")
FLOW = fp.Problem(("y - x", "-x - y"), 1, ((-3, 3), (-3, 3)), fp.Gaussian((0, 1), 0.8))
SWEEP = {"sigma": [0.8, 1], "a": [0.5, 1, 2]}
# File name: the task, its problem and its options
FIRST_JOBS = {
    "solve.nc": ("solve", WELL, {"times": [0, 0.5], "dt": 0.01, "cells": 54, "sweep": SWEEP}),
    "automatic-steps.nc": ("solve", RING, {"times": [0.3, 2], "cells": 54}),
    "red-black.nc": ("solve", FED, {"times": [1], "dt": 0.02, "cells": 81, "cycle": "red-black"}),
    "plane.nc": ("solve", FLOW, {"times": [0.2], "dt": 0.02, "cells": (30, 24)}),
    "steady.nc": ("steady_state", WELL, {"cells": 54, "sweep": fp.Members({"a": [1, 2]})}),
    "steady-ring.csv": ("steady_state", RING, {"cells": 54}),
    "passage.nc": ("first_passage", OPEN, {"cells": 54}),
    "passage.csv": ("first_passage", OPEN, {"cells": 54}),
    "rates.nc": ("relaxation_rates", WELL, {"count": 2, "cells": 54, "sweep": SWEEP}),
    "rates.csv": ("relaxation_rates", OPEN, {"count": 2, "cells": 54}),
}

STEPPED = {"times": [0, 0.2, 0.5], "dt": 0.01, "cells": 54}
NEURON = fp.Problem("1 - x", 0.6, (-1, 1), fp.Point(0), boundary=("reflecting", fp.Reinjecting(0)))
BATH = fp.Problem(0.3, 1, (0, 1), boundary=(fp.Held("1 + t"), fp.Reactive(2)))
PIPE = fp.Problem(1, 1, (0, 1), source=fp.Injection(fp.Point(0.4), 2), loss=1)
BOUNDS = fp.Problem(0.5, 1, ("-1 + t/2", "1 - t/2"), fp.Point(0), boundary="absorbing")
FLOCK = WELL.replace(drift="mean(x) - x - u/2")
ENERGY = fp.Problem(fp.Potential("x^4/4 - x^2/2", kT=0.3), "1 + 0.1*x^2", (-3, 3))
HALF_LINE = fp.Problem("0.25 - x", "sqrt(x)", (0, np.inf))
SPRING = fp.Problem(("y", "-x - y"), (0, 1), ((-3, 3), (-3, 3)), fp.Gaussian((0, 1), 0.8))
SECOND_JOBS = {
    "solve.zarr": FIRST_JOBS["solve.nc"],
    "solve.csv": FIRST_JOBS["solve.nc"],
    "failed.nc": ("solve", WELL, STEPPED | {"sweep": {"sigma": [1, -1]}}),
    "bdf1-float32.nc": ("solve", OPEN, STEPPED | {"scheme": "bdf1", "dtype": "float32"}),
    "red-black.nc": FIRST_JOBS["red-black.nc"],
    "reinjection.nc": ("solve", NEURON, STEPPED),
    "reinjection-at-rest.nc": ("steady_state", NEURON, {"cells": 54}),
    "reinjection-rates.csv": ("relaxation_rates", NEURON, {"count": 2, "cells": 54}),
    "ring-rates.csv": ("relaxation_rates", RING, {"count": 3, "cells": 54}),
    "held.nc": ("solve", BATH, STEPPED),
    "injection.nc": ("steady_state", PIPE.replace(boundary=fp.Inflow(1)), {"cells": 54}),
    "moving-walls.nc": ("solve", BOUNDS, STEPPED),
    "mean-field.nc": ("solve", FLOCK, STEPPED),
    "potential.nc": ("steady_state", ENERGY, {"cells": 54}),
    "corrected.nc": ("solve", SPRING, {"times": [0.2], "dt": 0.02, "cells": 24}),
    "correlated.nc": ("steady_state", FLOW.replace(correlation=0.5), {"cells": 24}),
    "passage.nc": FIRST_JOBS["passage.nc"],
    "automatic.nc": ("solve", OPEN, {"times": [0, 0.1, 1], "sweep": {}}),
    "automatic-refined.nc": ("solve", WELL, {"times": [1], "accuracy": 1e-6, "cells": 54}),
    "automatic-window.nc": ("steady_state", HALF_LINE, {}),
}
JOBS = {"778ae28": FIRST_JOBS, "eb372d3": SECOND_JOBS}
DRAWS = fp.Samples([-1.1, -0.9, -0.7, -0.2, 0.6, 0.9, 1.0, 1.3])
TRIALS = fp.ExitTimes([0.5, 0.7, 0.9, 1.4, 0.6, 2.0], [1, 1, 0, 1, 1, 0], delay=0.2)
PATH = fp.Series(np.arange(8) / 2, [0.1, 0.5, 0.2, -0.4, -0.9, -0.6, 0.0, 0.3])
WALK = fp.Problem("v", 1, (-1, 1), fp.Point(0), params={"v": 0}, boundary="absorbing")
# File name: the arguments of `fit`. Fits were first stored by eb372d3.
FITS = {
    "fit-samples.nc": (WELL, DRAWS, {"sigma": (0.1, 2)}),
    "fit-exit-times.csv": (WALK, TRIALS, {"v": (-3, 3)}),
    "fit-series.zarr": (WELL, PATH, {"sigma": (0.1, 2)}),
}


def run(release, name, path):
    task, problem, options = JOBS[release][name]
    if release == "778ae28":  # It had no other flux.
        options = options | {"flux": "chang-cooper"}
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        fp.run_batch(problem, path, task=task, backend="numpy", overwrite=True, **options)


def parameters(function):
    """Each parameter's name, its kind, and whether it may be left out."""
    return [
        [each.name, each.kind.name, each.default is not each.empty]
        for each in inspect.signature(function).parameters.values()
    ]


def interface():
    made = {"Problem": WELL, "Table": fp.Table([0, 1], [0, 1]), "Members": fp.Members({"a": [1]})}
    made |= {"Gaussian": fp.Gaussian(), "Point": fp.Point(0), "Uniform": fp.Uniform(0, 1)}
    made |= {"RedBlack": fp.RedBlack(), "BatchReport": fp.BatchReport(Path(), "numpy", 1)}
    made |= {"Held": fp.Held(1), "Inflow": fp.Inflow(1), "Reactive": fp.Reactive(1)}
    made |= {"Reinjecting": fp.Reinjecting(0), "Potential": fp.Potential("x^2")}
    made |= {"Injection": fp.Injection(fp.Point(0)), "Fit": fp.fit(*FITS["fit-samples.nc"])}
    made |= {"Samples": DRAWS, "ExitTimes": TRIALS, "Series": PATH}
    calls = {}
    attributes = {}
    for name in fp.__all__:
        public = getattr(fp, name)
        if inspect.isfunction(public) or (name in made and name != "Fit"):
            calls[name] = parameters(public)
        if inspect.isclass(public):
            attributes[name] = [each for each in dir(made.get(name, public)) if each[0] != "_"]
            for method in ("from_csv", "save", "plot", "expectation", "replace", "summary"):
                if hasattr(public, method):
                    calls[f"{name}.{method}"] = parameters(getattr(public, method))
    flags = {
        name: [flag for option in command.params for flag in option.opts + option.secondary_opts]
        for name, command in cli.commands.commands.items()
    }
    return {"names": fp.__all__, "calls": calls, "attributes": attributes, "flags": flags}


if __name__ == "__main__":
    folder = FOLDER / sys.argv[1]
    folder.mkdir()
    (folder / "interface.json").write_text(json.dumps(interface()) + "\n")
    for each in JOBS[folder.name]:
        run(folder.name, each, folder / each)
    for each, arguments in FITS.items():
        fp.fit(*arguments).save(folder / each)
    for each in folder.glob("*.zarr"):
        shutil.make_archive(str(each), "zip", each)
        shutil.rmtree(each)
