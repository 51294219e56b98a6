"""Compile kernels with NVRTC and read their resources: python -m tests.cuda.nvrtc"""

import io
import re
import subprocess
import tempfile
from collections import Counter
from importlib import metadata
from pathlib import Path

import numpy as np

from fpgpu.backends.cuda import modules
from fpgpu.backends.cuda.loops.launches import (
    USUAL_CELLS,
    cells_for_every_shape,
    plan_in_planes,
    plan_launch,
)

GROUPS = (modules.OPERATORS, modules.PLANE, modules.BOX, modules.SUMMARIES)
MODULES = [*(group[0] for group in GROUPS), *modules.LOOPS]  # One kernel of each
DTYPES = (np.dtype("float64"), np.dtype("float32"))


def compile_instances(kernel, names, architecture, generated=""):
    """The cubin, and the registers and spilt bytes of each instance. CuPy's own flags apply."""
    from cuda.core import Program, ProgramOptions

    log = io.StringIO()
    options = ProgramOptions(
        arch=f"sm_{architecture}",
        std="c++17",
        ftz=True,
        device_as_default_execution_space=True,
        ptxas_options="-v",
        no_cache=True,
    )
    program = Program(modules.source_for(kernel) + generated, "c++", options)
    cubin = program.compile("cubin", name_expressions=names, logs=log)
    reports = dict(
        re.findall(r"Compiling entry function '(\w+)'(.*?registers)", log.getvalue(), re.S)
    )
    resources = {}
    for name in names:
        report = reports[cubin.symbol_mapping[name].decode()]
        spilt = sum(map(int, re.findall(r"(\d+) bytes spill", report)))
        resources[name] = (int(re.search(r"Used (\d+) registers", report)[1]), spilt)
    return cubin.code, resources


def fused_instance(cells, red_black, dtype):
    launch = plan_launch(cells, red_black, dtype)
    return launch, modules.instance(launch.kernel, dtype, launch.rows, launch.lanes)


def plain_step_instructions(cubin):
    """The opcodes on the shortest way round the time loop: no factoring, repair or output."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    files = metadata.files("nvidia-cuda-nvdisasm")
    tool = next(file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(cubin)
        command = [tool, "-c", Path(folder, "kernel.cubin")]
        listing = subprocess.run(command, text=True, capture_output=True, check=True).stdout
    code, labels = [], {}
    for label, instruction in re.findall(r"^(\.L\w+):|/\*\w{4,}\*/\s+(.*?) ?;", listing, re.M):
        if label:
            labels[label] = len(code)
        else:
            code.append(instruction)

    edges, loops = sparse.lil_array((len(code) + 1,) * 2), []
    for at, instruction in enumerate(code):
        if target := re.search(r"BRA .*?(\.L\w+)", instruction):
            edges[at, labels[target[1]]] = 1
            loops += [(labels[target[1]], at)] * (labels[target[1]] < at)
        if not re.match(r"(BRA `|EXIT|RET)", instruction):
            edges[at, at + 1] = 1
    # The time loop is the longest in the main body. Slow paths lie after its exit.
    for top, bottom in sorted(loops, key=lambda loop: loop[0] - loop[1]):
        if top < bottom < code.index(next(each for each in code if "EXIT" in each)):
            break
    before = dijkstra(edges.tocsr(), indices=top, return_predecessors=True)[1]
    path = [bottom]
    while path[-1] != top:
        path.append(before[path[-1]])
    return Counter(re.sub(r"^@\S+ ", "", code[at]).split()[0].split(".")[0] for at in path)


def instances(kernel, dtypes=DTYPES, every=True):
    """The names of a kernel's instances: `every` one that can be launched, or the usual ones."""
    for dtype in dtypes:
        if kernel not in modules.LOOPS:
            together = next(each for each in GROUPS if kernel in each)
            yield from (modules.instance(each, dtype) for each in together)
        elif kernel in ("exact_steps", "red_black_steps"):
            red_black = kernel == "red_black_steps"
            sizes = cells_for_every_shape(red_black, dtype) if every else [243]
            yield from (fused_instance(cells, red_black, dtype)[1] for cells in sizes)
        elif kernel != "coupled_steps" or dtype == DTYPES[0]:
            for cells in (30, *USUAL_CELLS, 600) if every else [243]:
                launch = plan_in_planes(kernel, cells, 1, dtype)
                yield modules.instance(kernel, dtype, launch.rows, launch.lanes)


def report(architecture=86):
    print("| Kernel | Registers | Spilt bytes |\n| --- | --- | --- |")
    for kernel in MODULES:
        used = compile_instances(kernel, list(instances(kernel)), architecture)[1]
        for name, (registers, spilt) in used.items():
            print(f"| `{name}` | {registers} | {spilt} |")
    for cells in USUAL_CELLS:
        launch, name = fused_instance(cells, False, DTYPES[0])
        counts = plain_step_instructions(compile_instances(launch.kernel, [name], architecture)[0])
        print(f"\n{cells} cells, {launch.lanes} threads: {counts.total()} a step, {dict(counts)}")


if __name__ == "__main__":
    report()
