"""The commands, as a user runs them."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from PIL import Image

import fpgpu as fp
from fpgpu.batch.runfile import examples

WALK = """
[problem]
drift = "a"
sigma = 1
domain = [-1, 1]
initial = { point = 0 }
params = { a = 1.0 }
boundary = "absorbing"

[solve]
times = [0.2, 0.5, 1]
count = 2

[sweep]
sigma = { from = 1, to = 2, count = 4 }
a = [0.5, 1.0]
"""


@pytest.fixture
def fpgpu(command):
    Path("walk.toml").write_text(WALK)
    return command


def is_picture(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("L")).std() > 5


def test_run_writes_a_result_a_plot_and_a_summary(fpgpu):
    said = fpgpu("run double-well --set sweep.sigma=[0.4,0.8] --backend numpy --set times=[1]")
    for words in ("numpy", "Time", "Mass error", "Smallest density", "Error estimate", "at walls"):
        assert words in said
    assert "2/2 members" in said and "\x1b" not in said and "Warning" not in said
    with xarray.open_dataset("double-well.nc") as data:
        assert data["density"].dims == ("sigma", "t", "x")
    assert is_picture("double-well.png")


def test_overwrites_nothing_unasked(fpgpu):
    Path("walk.png").write_text("mine")
    assert "No plot" in fpgpu("run walk.toml")
    assert "--force" in fpgpu("run walk.toml", 2)
    assert "--force" in fpgpu("plot walk.nc", 2)
    assert Path("walk.png").read_text() == "mine"
    fpgpu("run walk.toml --force")
    assert is_picture("walk.png")


@pytest.mark.parametrize("name", examples())
def test_every_example_runs_from_its_printed_file(fpgpu, name):
    assert name in fpgpu("examples")
    Path("mine.toml").write_text(fpgpu(f"examples {name}"), "utf-8")
    plane = "[[" in Path("mine.toml").read_text("utf-8")
    smaller = "--set cells=45" if plane else "--set sigma=0.4" * (name == "double-well")
    said = fpgpu(f"run mine.toml {smaller}")
    assert plane or "Warning" not in said
    assert is_picture("mine.png")


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_run_files_reach_each_task(fpgpu, ending):
    fpgpu(f"run walk.toml --task first-passage -o passage.{ending}")
    assert_allclose(fp.load(f"passage.{ending}").mean_time[0, 1], np.tanh(1), rtol=1e-4)
    fpgpu(f"run walk.toml --task relaxation-rates -o rates.{ending}")
    exact = 0.5 + np.pi**2 / 8 * np.array([1, 4])
    assert_allclose(fp.load(f"rates.{ending}").rates[0, 1], exact, rtol=1e-3)
    fpgpu(f"run walk.toml --task steady-state --set boundary=periodic -o ring.{ending}")
    assert_allclose(fp.load(f"ring.{ending}").mass, 1)
    for name in ("passage", "rates", "ring"):
        assert is_picture(f"{name}.png")
        assert "Members:          8" in fpgpu(f"info {name}.{ending}")


def test_a_failed_member_is_named_and_sets_the_exit_code(fpgpu):
    for said in (fpgpu("run walk.toml --set sweep.sigma=[1,-1]", 3), fpgpu("info walk.nc")):
        assert "2 of 4 members" in said and "member 2 (sigma=-1, a=0.5)" in said


@pytest.mark.parametrize(
    "options",
    [
        "--kind density --at a=1 -o a.png",
        "--kind heatmap --over a --at t=1 -o a.png",
        "--kind moments -o a.png",
        "--kind moments --at a=1 --at sigma=1 -o a.png",
        "-o a.gif",
    ],
)
def test_plot_kinds(fpgpu, options):
    fpgpu("run walk.toml --no-plot -o walk.zarr")
    fpgpu(f"plot walk.zarr {options}")
    assert is_picture(options.split()[-1])
    if options.endswith("gif"):
        assert Image.open("a.gif").n_frames == 3


def test_plots_show_the_density():
    found = fp.solve(fp.Problem("-x", 1, (-4, 4), fp.Point(1)), [0.5, 1])
    figure = found.plot()
    assert_allclose([line.get_ydata() for line in figure.axes[0].lines], found.density)
    plt.close(figure)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run double-wel", "Did you mean 'double-well'"),
        ("run missing.toml", "Cannot read"),
        ("run walk.toml --set cels=3", "Did you mean 'cells'"),
        ("run walk.toml --set drift=log(x)", "x = -"),
        ("run walk.toml -o a.txt", ".nc, .zarr or .csv"),
        ("run walk.toml --memory lots", "500MB"),
        ("run walk.toml --task steady-state", "no steady state"),
        ("run walk.toml --workers two", "not a valid integer"),
        ("info walk.toml", "format"),
        ("plot missing.nc", "does not exist"),
        ("examples nothing", "double-well"),
    ],
)
def test_bad_input_is_a_message(fpgpu, line, words):
    assert words in fpgpu(line, 2)
    assert [path.name for path in Path().iterdir()] == ["walk.toml"]


def test_paper(fpgpu):
    said = fpgpu("paper")
    assert "1.34e-02" in said and all(map(is_picture, Path("paper").glob("*.png")))
    assert len(list(Path("paper").glob("*.png"))) >= 3
    assert "--force" in fpgpu("paper", 2)
