"""The stand-in is no kinder than CuPy, and has no name or keyword that CuPy lacks."""

import inspect
import re
import types

import numpy as np
import pytest

from tests.cuda import stand_in


@pytest.mark.parametrize(
    "misuse",
    [
        lambda cupy, a: a + np.ones(3),
        lambda cupy, a: np.ones(3) * a,
        lambda cupy, a: np.asarray(a),
        lambda cupy, a: np.exp(a),
        lambda cupy, a: cupy.exp(np.ones(3)),
        lambda cupy, a: a.__setitem__(..., np.ones(3)),
        lambda cupy, a: cupy.zeros(3, like=a),
        lambda cupy, a: cupy.RawModule(code="", options=["-O3"]),
    ],
)
def test_refuses_what_cupy_refuses(misuse):
    cupy = stand_in.make_cupy()
    with pytest.raises(TypeError):
        misuse(cupy, cupy.zeros(3))


def members(fake, real, path):
    for name, value in vars(fake).items():
        launches = name in ("__call__", "__init__") and path.endswith(("RawKernel", "RawModule"))
        if name.startswith("_") and not launches:
            continue
        if (path, name) == ("cupy.RawKernel", "__init__"):
            continue  # Only a module makes one.
        assert hasattr(real, name), f"CuPy has no {path}.{name}"
        if isinstance(value, types.ModuleType | type):
            yield from members(value, getattr(real, name), f"{path}.{name}")
        elif inspect.isfunction(value):
            yield f"{path}.{name}", value, real if name == "__init__" else getattr(real, name)


def test_every_name_and_keyword_is_in_the_real_package():
    cupy = pytest.importorskip("cupy", reason="CuPy comes with the dev extra on Linux")
    found = list(members(stand_in.make_cupy(), cupy, "cupy"))
    assert len(found) > 20
    for path, fake, real in found:
        # Compiled functions have their signature in their docstring.
        described = real.__doc__ or ""
        if inspect.isfunction(real):
            described = str(inspect.signature(real))
        elif path == "cupy.RawKernel.__call__":
            described = inspect.getdoc(cupy.RawKernel.__call__)
        for name, parameter in inspect.signature(fake).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY or parameter.default is not parameter.empty:
                assert re.search(rf"\b{name}\b", described), f"{path} takes no {name}"


def test_real_errors_carry_the_status_that_the_backend_reads():
    cupy = pytest.importorskip("cupy", reason="CuPy comes with the dev extra on Linux")
    assert cupy.cuda.runtime.CUDARuntimeError(2).status == 2
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert not issubclass(cupy.cuda.driver.CUDADriverError, cupy.cuda.runtime.CUDARuntimeError)
    assert not issubclass(stand_in.CUDADriverError, stand_in.CUDARuntimeError)


def test_memory_is_counted_in_total_and_singles_are_flushed(emulate):
    card = emulate(memory=1000)
    cupy, held = stand_in.make_cupy(), stand_in.zeros(100)
    with pytest.raises(stand_in.OutOfMemoryError):
        cupy.zeros(100)
    del held
    assert float(cupy.full(100, 1e-20, "float32")[0] * 1e-20) == 0
    assert card.events["launch"] == 4
