import shutil

import matplotlib
import pytest

from fpgpu import backends, cli
from fpgpu.backends.base import Unavailable
from tests.cuda import stand_in

matplotlib.use("Agg")
FAST = ["numba", "emulated", pytest.param("device", marks=pytest.mark.gpu)]


@pytest.fixture(autouse=True)
def _cpu_by_default(monkeypatch):
    monkeypatch.setenv("FPGPU_BACKEND", "numba")


@pytest.fixture
def emulate(monkeypatch):
    """Installs the stand-in for CuPy with the given settings, and returns its card."""
    if not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs g++")
    return lambda **settings: stand_in.install(monkeypatch, **settings)


def _backend(request):
    if request.param == "emulated":
        request.getfixturevalue("emulate")(order=7)
    elif request.param == "device":
        try:
            backends.load("cupy")
        except Unavailable as error:
            pytest.skip(error.cause)
    else:
        return request.param
    return "cupy"


@pytest.fixture(params=["numpy", *FAST])
def backend(request):
    return _backend(request)


@pytest.fixture(params=FAST)
def fast_backend(request):
    """Every backend that is checked against NumPy."""
    return _backend(request)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, checks its exit code, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        returned, printed = cli.main(command.split()), capsys.readouterr()
        assert returned == code, printed.err
        return printed.out + printed.err

    return run
