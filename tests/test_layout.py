"""Imports point one way, and the heavy ones wait until they are needed."""

import re
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "fpgpu"
ORDER = [
    *("version", "limits", "arrays", "errors", "checks", "expressions", "readers", "model"),
    *("quantities", "grid", "flux", "quadrature", "assembly", "mapping", "linalg", "stepping"),
    *("backends", "job", "accuracy", "solvers", "storage", "plot", "results", "tasks", "run"),
    *("batch", "fitting", "paper", "cli"),
]


def test_each_part_imports_only_earlier_ones():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        found = re.findall(r"^\s*from fpgpu(?:\.(\w+)| import (.*))", path.read_text("utf-8"), re.M)
        imported = {name for pair in found for name in re.findall(r"\w+", " ".join(pair))}
        assert imported <= set(ORDER[: ORDER.index(part) + 1]), path


def test_heavy_libraries_load_late():
    code = "import sys, fpgpu.cli; from fpgpu import solve; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGE.parent)
    assert not {"numba", "scipy", "xarray", "matplotlib", "cupy", "dask"} & set(loaded.split())
