"""The sweep on a device beside cuSPARSE: python -m benchmarks.gpu

It needs cuSPARSE, which comes with the extra bench-cuda12 or bench-cuda13. Each side starts
from the problem on the host and ends with the densities there.
"""

from functools import partial

import numpy as np

from benchmarks import baselines
from benchmarks.line import DOMAIN, START, job, sigmas, well
from benchmarks.timing import ratio_row, side_by_side, speed_table
from fpgpu import backends
from fpgpu.backends.base import Unavailable
from fpgpu.backends.cuda.device import device_name

MEMBERS, CELLS = 10_000, 243
_THOMAS = 0  # The interleaved solver's quickest algorithm


def cusparse_sweep(interleaved):
    """BDF2 with one batched tridiagonal solve in each step."""
    import cupy
    from cupy_backends.cuda.libs import cusparse

    def on_device(values):
        values = values.reshape(MEMBERS, CELLS)
        return cupy.asarray(np.ascontiguousarray(values.T) if interleaved else values)

    edges = np.linspace(*DOMAIN, CELLS + 1)
    systems = {}
    for weight in (1.0, 2 / 3):
        rates = (well(edges[1:-1]), sigmas(MEMBERS), edges[1] - edges[0], weight / CELLS)
        lower, diagonal, upper = baselines.bands(*rates)
        systems[weight] = [*map(on_device, (np.append(0, lower), diagonal, np.append(upper, 0)))]
    start = on_device(np.tile(baselines.gaussian(edges, *START), MEMBERS))

    handle = cupy.cuda.device.get_cusparse_handle()
    name = "dgtsvInterleavedBatch" if interleaved else "dgtsv2StridedBatch"

    def arguments(*arrays):
        addresses = [each.data.ptr for each in arrays]
        if interleaved:
            return handle, _THOMAS, CELLS, *addresses, MEMBERS
        return handle, CELLS, *addresses, MEMBERS, CELLS

    size = getattr(cusparse, name + "_bufferSizeExt")(*arguments(*systems[1.0], start))
    scratch = cupy.empty(size, "int8")

    def solve(step, weight, rhs):
        lower, diagonal, upper = systems[weight]
        upper = upper.copy() if interleaved else upper  # That solver overwrites it.
        getattr(cusparse, name)(*arguments(lower, diagonal, upper, rhs), scratch.data.ptr)
        return rhs

    density = cupy.asnumpy(baselines.bdf2(start, CELLS, solve))
    return density.T if interleaved else density


def against_cusparse():
    ours = job(MEMBERS, CELLS, backend="cupy")
    rivals = [partial(cusparse_sweep, interleaved) for interleaved in (False, True)]
    for rival in rivals:
        np.testing.assert_allclose(ours().density[:, 0], rival(), atol=1e-9)
    label = f"{MEMBERS} × {CELLS} on {device_name()}, beside the faster cuSPARSE solver"
    # Every call ends with a download, so the host's clock covers the device's work too.
    mine, *theirs = side_by_side(ours, *rivals)
    return speed_table([ratio_row(label, mine, min(theirs))])


def report():
    try:
        backends.load("cupy")
    except Unavailable as error:
        return f"Not measured, for want of a device. {error.cause}"
    return against_cusparse()


TABLES = {"gpu": report}

if __name__ == "__main__":
    print(report())
