"""Record a release's interface and results. Run it with that release on the path:

PYTHONPATH=path/to/release python tests/released/record.py
"""

import inspect
import json
import warnings
from pathlib import Path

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
JOBS = {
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


def run(name, path, **more):
    task, problem, options = JOBS[name]
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        fp.run_batch(problem, path, task=task, backend="numpy", overwrite=True, **options, **more)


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
    calls, attributes = {}, {}
    for name in fp.__all__:
        public = getattr(fp, name)
        if inspect.isfunction(public) or name in made:
            calls[name] = parameters(public)
        if inspect.isclass(public):
            attributes[name] = [each for each in dir(made.get(name, public)) if each[0] != "_"]
            for method in ("from_csv", "save", "plot", "expectation"):
                if hasattr(public, method):
                    calls[f"{name}.{method}"] = parameters(getattr(public, method))
    flags = {
        name: [flag for option in command.params for flag in option.opts + option.secondary_opts]
        for name, command in cli.commands.commands.items()
    }
    return {"names": fp.__all__, "calls": calls, "attributes": attributes, "flags": flags}


if __name__ == "__main__":
    (FOLDER / "interface.json").write_text(json.dumps(interface()) + "\n")
    for each in JOBS:
        run(each, FOLDER / each)
