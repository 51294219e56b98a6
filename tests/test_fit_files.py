"""Fits in files, in pictures and on the command line."""

import csv
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fpgpu as fp
from tests import simulations as exact
from tests.simulations import DECISION, KINDS, SPRING

TRIALS = """
[problem]
drift = "k*coh"
sigma = 1
domain = ["-B", "B"]
boundary = "absorbing"
initial = { point = 0 }
params = { k = 1, coh = 0, B = 1 }
[data]
file = "trials.csv"
kind = "exit-times"
times = "rt"
wall = "choice"
conditions = { coh = "coherence" }
delay = "t0"
lapse = 0.02
window = 2
[free]
k = [0, 20]
B = [0.3, 3]
t0 = [0, 0.5]
"""
DRAWS = """
[problem]
drift = "1.5*(m - x)"
sigma = 0.7
domain = [-4, 4]
initial = { point = -1 }
params = { m = 0 }
[data]
file = "draws.csv"
kind = "samples"
x = "x"
[free]
m = [-3, 3]
"""


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def write(name, header, *columns, separator=","):
    rows = [header, *zip(*columns, strict=True)]
    Path(name).write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), "utf-8")


@pytest.fixture
def draws(command):
    x = exact.draws(0, 60).x.round(3)
    write("draws.csv", ["who", "x"], np.resize(["ann", "=bob", "07"], 60), x)
    Path("draws.toml").write_text(DRAWS)
    return x


@pytest.mark.parametrize("kind", KINDS)
def test_the_picture_lays_the_model_over_the_data(kind):
    problem, draw, _, free, _ = KINDS[kind]
    for axes in fp.fit(problem, draw(0, 3000), free).plot().axes:
        heights, edges, _ = axes.patches[0].get_data()
        x, density = axes.lines[0].get_data()
        model = np.interp(edges[1:], x, (np.cumsum(density) - density / 2) * (x[1] - x[0]))
        assert np.abs(np.cumsum(heights * np.diff(edges)) - model).max() < 0.05 and model[-1] > 0.9


@pytest.mark.parametrize("ending", ["nc", "zarr", "csv", "pickle"])
def test_a_fit_comes_back_whole(ending, tmp_path):
    with pytest.warns(fp.AccuracyWarning):
        found = fp.fit(SPRING, exact.draws(0, 80), {"m": (-3, 0.5), "sigma": (0.1, 3)})
    if ending == "pickle":
        back = pickle.loads(pickle.dumps(found))
    else:
        found.save(path := tmp_path / f"fit.{ending}")
        with pytest.raises(fp.ProblemError, match="already exists"):
            found.save(path)
        back = fp.load(path)
    assert back.summary() == found.summary() and back.params == found.params
    np.testing.assert_array_equal(back.covariance, found.covariance)
    assert fp.steady_state(back.problem).mean == fp.steady_state(found.problem).mean
    np.testing.assert_array_equal(
        *(each.plot().axes[0].lines[0].get_ydata() for each in (back, found))
    )


def test_a_stored_fit_of_a_callable_says_what_is_missing(tmp_path):
    problem = fp.Problem(lambda x, m: m - x, 1, (-5, 5), params={"m": 0})
    fp.fit(problem, exact.draws(0, 50), {"m": (-3, 3)}).save(tmp_path / "fit.nc")
    back = fp.load(tmp_path / "fit.nc")
    assert back.params["m"] == pytest.approx(exact.draws(0, 50).x.mean(), abs=0.01)
    with pytest.raises(fp.ProblemError, match="callable"):
        _ = back.problem


def test_the_command_fits_trials_as_python_does(command):
    data = exact.decisions(0, 240)
    walls = np.where(np.isinf(data.times), "NA", np.where(data.wall, "Right", "left"))
    times = [str(each).replace(".", ",") for each in data.times]
    write(
        "trials.csv",
        ["RT (s)", "Choice", "Coherence"],
        times,
        walls,
        data.conditions["coh"],
        separator=";",
    )
    Path("trials.toml").write_text(TRIALS)
    said, direct = command("fit trials.toml"), fp.fit(DECISION, data, KINDS["exit times"][3])
    assert np.isinf(data.times).any() and fp.load("trials.nc").params == pytest.approx(
        direct.params
    )
    assert "Std. error" in said and Path("trials.png").exists()
    assert command("info trials.nc") in said
    assert "already exists" in command("fit trials.toml", 2)


def test_a_column_groups_the_rows(command, draws):
    said = command("fit draws.toml --set group=who --out fits.csv")
    with Path("fits.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    means = draws.reshape(-1, 3).mean(axis=0)
    assert [row["who"] for row in rows] == ["ann", "'=bob", "07"] and "(3 of 3)" in said
    assert [float(row["m"]) for row in rows] == pytest.approx(means, abs=2e-3)
    assert fp.load("fits.csv")["=bob"].params["m"] == float(rows[1]["m"])
    assert "fits-2.png" in command("plot fits.csv --at who=07")
    assert "Unknown group" in command("plot fits.csv --at who=eve", 2)


def test_a_group_that_fails_does_not_stop_the_others(command, draws):
    with Path("draws.csv").open("a") as file:
        file.write("ann,9\n")
    said = command("fit draws.toml --set group=who", 3)
    assert "Failed: who ann: draws.csv, line 62: the value 9 is outside" in said
    assert list(fp.load("draws.nc")) == ["=bob", "07"] and "line 62" in command("info draws.nc")


def test_a_series_by_its_spacing_or_its_times(command):
    data = exact.path(0, np.arange(100) / 4)
    write("draws.csv", ["day", "t", "x"], ["2020-01-02"] * 100, data.t, data.x)
    Path("draws.toml").write_text(DRAWS.replace("samples", "series"))
    (expected,) = exact.optimum(lambda m: exact.of_path(data, m=m), {"m": 1})[1]
    for setting in ("dt=1/4", "t=t"):
        command(f"fit draws.toml --set {setting} --force --no-plot")
        assert fp.load("draws.nc").params["m"] == pytest.approx(expected, abs=0.005)
    assert "line 3: the time 2020-01-02 comes twice" in command(
        "fit draws.toml --set t=day --force", 2
    )


def test_setting_a_free_parameter_fixes_it(command, draws):
    command("fit draws.toml --set m=1 --set free.sigma=0.1,3 --set at=50 --no-plot")
    expected = np.sqrt(3 * np.mean((draws - 1) ** 2))
    assert fp.load("draws.nc").params == pytest.approx({"sigma": expected}, rel=0.005)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit draws.toml --out draws.csv --force", "is an input"),
        ("fit draws.toml --set x=size", "Unknown column"),
        ("fit draws.toml --set x=who", "line 2"),
        ("fit draws.toml --set kind=sample", "Did you mean 'samples'"),
        ("fit draws.toml --set kind=series", "either t"),
        ("fit draws.toml --set lapse=0.1", "Unknown key in [data] for samples"),
        ("fit draws.toml --set file=gone.csv", "gone.csv"),
        ("fit draws.toml --set free.m=1", "Give (lo, hi)"),
        ("fit draws.toml --set domain=-4,0 --set group=who", "line 2"),
        ("run draws.toml", "fpgpu fit draws.toml"),
    ],
)
def test_bad_commands(command, draws, line, words):
    assert words in command(line, 2) and not Path("draws.nc").exists()


@pytest.mark.parametrize("label", ["ANN", "ann.", "7.0"])
def test_labels_that_may_mean_one_group(command, draws, label):
    with Path("draws.csv").open("a") as file:
        file.write(f"{label},1\n")
    assert (
        "line 62" in (said := command("fit draws.toml --set group=who", 2)) and "one group" in said
    )
