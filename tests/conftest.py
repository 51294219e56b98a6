import gc

import matplotlib
import pytest

from fpgpu import backends, cli
from fpgpu.backends.base import Unavailable
from fpgpu.backends.cuda import device
from tests import ptx_device

matplotlib.use("Agg")
CUPY = pytest.param("cupy", marks=pytest.mark.gpu)
FAST = ["numba", CUPY]
HAS_CARD = device.driver_is_installed()
NO_TEST_DEVICE = "this machine has a card of its own" if HAS_CARD else ptx_device.obstacle()
if not NO_TEST_DEVICE:
    ptx_device.connect().status = ptx_device.NO_DRIVER  # It is there only for tests that ask.


def pytest_addoption(parser):
    parser.addoption("--whole-device", action="store_true", help="run the slow GPU tests too")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "card" in item.fixturenames:
            item.add_marker("gpu")
        is_slow = item.get_closest_marker("slow_on_device") and item.get_closest_marker("gpu")
        if is_slow and not (HAS_CARD or config.getoption("--whole-device")):
            item.add_marker(pytest.mark.skip(reason="slow on the test device: make test-device"))


@pytest.fixture(autouse=True)
def _cpu_by_default(monkeypatch):
    monkeypatch.setenv("FPGPU_BACKEND", "numba")


@pytest.fixture
def card(monkeypatch):
    """The test device, with the CUDA backend open on it and no counts yet."""
    if NO_TEST_DEVICE:
        pytest.skip(NO_TEST_DEVICE)
    card = ptx_device.connect()
    card.reset()
    import cupy

    cupy.cuda.set_allocator(None)  # In a pool, an overrun would land in another array.
    monkeypatch.setattr(device, "driver_is_installed", lambda: True)
    backends.load("cupy")
    card.clear()
    yield card
    card.status = ptx_device.NO_DRIVER
    assert not card.faults


@pytest.fixture
def leave_free(card):
    """Leaves the card with so many bytes of free memory."""

    def leave(size):
        gc.collect()
        card.memory = card.in_use + size

    return leave


def available(request):
    """The name of the backend in a fixture's parameter. CUDA runs on the test device if need be."""
    if request.param == "cupy" and not HAS_CARD:
        request.getfixturevalue("card")
    try:
        return backends.load(request.param).name
    except Unavailable as error:
        pytest.skip(error.cause)


@pytest.fixture(params=["numpy", *FAST])
def backend(request):
    return available(request)


@pytest.fixture(params=FAST)
def fast_backend(request):
    """Every backend that is checked against NumPy."""
    return available(request)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, checks its exit code, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        returned, printed = cli.main(command.split()), capsys.readouterr()
        assert returned == code, printed.err
        return printed.out + printed.err

    return run
