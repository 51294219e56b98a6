"""Jobs on the real CuPy and the null device: python -m tests.cuda.traffic sweeps|kernels

It prints what each job moved, as JSON.
"""

import json
import sys
import warnings
from functools import partial

import numpy as np

import fpgpu as fp
from benchmarks import host
from fpgpu.cli.trials import trials
from tests.cuda import null_device, test_resident

MEMBERS = 1000


def sweeps():
    over_time, others = host.jobs(MEMBERS)
    for label, job in (over_time | others).items():
        for keep in ("moments", "all") if label in over_time else [None]:
            call = partial(job, backend="cupy", **({"keep": keep} if keep else {}))
            result, counts, _ = null_device.taped(call, host.quick_kernels)()
            if keep:
                fields = result._chunk.fields
                size = sum(each.nbytes for name, each in fields.items() if name != "current")
                np.testing.assert_allclose(result.variance, job(backend="numba").variance, 1e-9)
                yield f"{label}, {keep}", counts._asdict() | {"result": size}


def kernels():
    """Every kind of call into CuPy, with one launch shape for each kernel."""
    chosen = {(t.part, t.dtype, "cells" in t.detail or t.detail): t for t in trials("cupy")}
    calls = [partial(trial.run, "cupy") for trial in chosen.values()]
    calls += [partial(fp.solve, host.WELL, [0.1], accuracy=1e-5, backend="cupy")]
    for number, call in enumerate([test_resident.all_cases, *calls]):
        yield number, null_device.taped(call)()[1]._asdict()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    print(json.dumps(dict({"sweeps": sweeps, "kernels": kernels}[sys.argv[1]]())))
