"""Imports point one way, the heavy ones wait until they are needed, and no line is packed."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "fpgpu"
ORDER = [
    *(
        "version",
        "limits",
        "imports",
        "arrays",
        "on_cpu",
        "errors",
        "checks",
        "expressions",
        "readers",
        "model",
    ),
    *(
        "quantities",
        "grid",
        "flux",
        "quadrature",
        "assembly",
        "stencil",
        "mapping",
        "linalg",
        "stepping",
    ),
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


def imports_of(path):
    """The files that one imports from, also for type checking alone."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fpgpu."):
            base = PACKAGE.parent.joinpath(*node.module.split("."))
            for name in node.names:
                candidates = base / f"{name.name}.py", base.with_suffix(".py"), base / "__init__.py"
                yield next(each for each in candidates if each.exists())


def test_no_import_circle():
    graph = {path: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_no_folder_is_crowded():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        sources = [each for each in folder.iterdir() if each.suffix in (".py", ".cu")]
        assert len([each for each in sources if each.stem != "__init__"]) <= 12, folder


def test_one_assignment_on_a_line():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
                assert not isinstance(node.value, ast.Tuple), f"{path}:{node.lineno}"


def test_each_threshold_says_where_it_comes_from():
    rooms = [*ORDER[ORDER.index("grid") : ORDER.index("backends")], "job", "accuracy", "solvers"]
    for room in [*rooms, "tasks", "run", "fitting"]:
        for path in (PACKAGE / room).rglob("*.py"):
            for match in re.finditer(
                r"^((?:#.*\n)*)(\w+) = [({]?\d.*", path.read_text("utf-8"), re.M
            ):
                is_index = match[2] in ("UNDECIDED", "OUTCOMES", "_LONGEST_STEP")
                assert is_index or re.search("# (Derived|Measured|Free)", match[0]), match[0]


def test_heavy_libraries_load_late():
    code = "import sys, fpgpu.cli; from fpgpu import solve; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGE.parent)
    assert not {"numba", "scipy", "xarray", "matplotlib", "cupy", "dask"} & set(loaded.split())
