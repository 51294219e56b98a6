"""Compile the .cu files with CuPy, and launch them with arguments of exactly the right type."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from fpgpu.backends.cuda import structs
from fpgpu.backends.cuda.parcel import Parcel

OPERATORS = (
    "assemble", "eliminate", "reduce_pairs", "expand_pairs", "solve_smallest", "smooth",
    "residual", "restriction", "prolongation", "bisect",
)  # fmt: skip
PLANE = (
    "assemble_corrected", "factor_lines", "solve_lines", "correct_lines", "measure_lines", "judge",
    "smooth_tiles", "band_factor", "band_solve",
)  # fmt: skip
BOX = ("box_residual", "smooth_box")
SUMMARIES = ("moments", "contrast", "zero_flux")
HIGH_ORDER = ("series_sums", "high_order_steps", "coupled_steps")
LOOPS = ("exact_steps", "fed_steps", "red_black_steps", *HIGH_ORDER)
OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
_LINE = ("chang_cooper", "line/segments", "line/moments", "line/assembly")
_FILES = {
    **{name: ["chang_cooper", "operators"] for name in OPERATORS},
    **{name: ["chang_cooper", "operators", "stencil/plane", "stencil/band"] for name in PLANE},
    **{name: ["line/segments", "line/moments", "line/summaries"] for name in SUMMARIES},
    **{name: ["chang_cooper", "operators", "stencil/box"] for name in BOX},
    "stencil_pass": ["stencil/pass"],
    "evaluate": ["formulas"],
    "exact_steps": [*_LINE, "loops/bdf_steps", "loops/exact_steps"],
    "red_black_steps": [*_LINE, "loops/bdf_steps", "loops/red_black_steps"],
    "fed_steps": [*_LINE, "line/member", "loops/bdf_steps", "loops/fed_steps"],
    "series_sums": [*_LINE, "line/member", "loops/series_sums"],
    **{
        name: [*_LINE, "line/member", "line/program", "loops/multistep"]
        for name in ("high_order_steps", "coupled_steps")
    },
}
_SILENT_SECONDS = 0.2  # Free: far longer than it takes to load a kernel from the cache
_C_TYPES = {"float64": "double", "float32": "float"}
_DEFAULT_SHARED_BYTES = 48 * 1024  # Derived: CUDA's limit, unless a kernel asks for more


@cache
def source_for(kernel: str) -> str:
    """The text that holds a kernel. It is only ever the package's own."""

    def text_of(name: str) -> str:
        path = resources.files(__package__).joinpath(f"{name}.cu")
        return f'#line 1 "{name}.cu"\n' + path.read_text("utf-8")

    return text_of("view") + structs.declarations() + "".join(map(text_of, _FILES[kernel]))


def instance(kernel: str, dtype: np.dtype[Any], *sizes: int) -> str:
    """The C++ name of a template instance."""
    return f"{kernel}<{', '.join([_C_TYPES[dtype.name], *map(str, sizes)])}>"


class Modules:
    """The kernels of one device, each compiled on first use. CuPy caches them on disk."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._module = cache(self._compile)
        self._function = cache(self._find)

    def _compile(self, source: str, names: tuple[str, ...]) -> Any:
        return self._cupy.RawModule(code=source, options=OPTIONS, name_expressions=list(names))

    def _find(
        self, kernel: str, dtype: np.dtype[Any], sizes: tuple[int, ...], generated: str
    ) -> Any:
        together = next(
            (each for each in (OPERATORS, PLANE, BOX, SUMMARIES) if kernel in each), (kernel,)
        )
        names = tuple(instance(each, dtype, *sizes) for each in together)
        module = self._module(source_for(kernel) + generated, names)
        with _notice_if_slow(kernel):
            return module.get_function(instance(kernel, dtype, *sizes))

    def function(self, kernel: str, dtype: np.dtype[Any]) -> Any:
        """The bare kernel, for a caller that launches it often and types its own arguments."""
        return self._function(kernel, dtype, (), "")

    def get(
        self, kernel: str, dtype: np.dtype[Any], *sizes: int, generated: str = ""
    ) -> Callable[..., None]:
        """A function that launches the kernel: (blocks, threads, shared bytes, *arguments).

        A group of arguments may hold arrays of the host. All of those are uploaded together.
        """
        function = self._function(kernel, dtype, sizes, generated)

        def launch(blocks: int, threads: int, shared: int, *arguments: Any) -> None:
            if shared > _DEFAULT_SHARED_BYTES:
                function.max_dynamic_shared_size_bytes = shared
            parcel = Parcel(self._cupy)
            located = [
                structs.located(each, dtype, parcel) if isinstance(each, tuple) else each
                for each in arguments
            ]
            parcel.send()
            typed = tuple(_typed(each, dtype, parcel) for each in located)
            function((blocks,), (threads,), typed, shared_mem=shared)

        return launch


@contextlib.contextmanager
def _notice_if_slow(kernel: str) -> Iterator[None]:
    """CuPy does not say whether its cache has a kernel, but only compiling one takes long."""
    text = f"fpgpu: compiling a CUDA kernel for later runs too ({kernel.replace('_', ' ')})..."
    timer = threading.Timer(_SILENT_SECONDS, print, [text], {"file": sys.stderr})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _typed(argument: Any, dtype: np.dtype[Any], parcel: Parcel) -> Any:
    """CuPy checks nothing, and would pass a Python int as 64 bits. Here it means a C int."""
    if isinstance(argument, np.number):
        return argument
    if isinstance(argument, int):
        return np.int32(argument)
    if isinstance(argument, float):
        return dtype.type(argument)
    if isinstance(argument, tuple):
        return structs.pack(argument, dtype, parcel)
    return structs.require_contiguous(argument)
