"""Result files: whole round trips, released formats, and what is refused."""

import csv
import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from fpgpu.storage.tabular import as_text

SAMPLES = Path(__file__).with_name("formats")
OU = fp.Problem("-a*x", 1, (-4, 4), fp.Gaussian(1, 0.6), params={"a": 1}, boundary="absorbing")
FLOW = fp.Problem(("y - x", "-x - y"), 1, ((-3, 3), (-3, 3)), fp.Gaussian((0, 1), 0.8))
GRID = {"sigma": [1, 1.2, 1.4], "a": [0.5, 1]}
RESULTS = {
    "one": lambda: fp.solve(OU, [0, 0.5], cells=81, estimate_error=True),
    "grid": lambda: fp.solve(OU, [0.5], cells=81, sweep=GRID, dtype="float32"),
    "table": lambda: fp.solve(OU, [0.2, 0.5], sweep=fp.Members({"sigma": [1, 2], "a": [2, 1]})),
    "steady": lambda: fp.steady_state(fp.Problem(lambda x: -x, 1, (-4, 4))),
    "passage": lambda: fp.first_passage(OU, sweep=GRID),
    "plane": lambda: fp.solve(FLOW, [0.1, 0.2], dt=0.02, cells=(45, 40), sweep={"sigma": [1, 2]}),
    "clash": lambda: fp.steady_state(
        fp.Problem("-mass*x", 1, (-4, 4), params={"mass": 1}), sweep={"mass": [1, 2]}
    ),
}


@pytest.mark.parametrize("ending", [".nc", ".zarr", ".csv"])
@pytest.mark.parametrize("name", RESULTS)
def test_round_trip(tmp_path, name, ending):
    result, path = RESULTS[name](), tmp_path / f"result{ending}"
    result.save(path)
    loaded, expected = fp.load(path), result.to_xarray()
    if ending == ".csv":
        large = ["density", "current", "current_x", "current_y"]
        expected = expected.drop_vars(large, errors="ignore")
    else:
        with xarray.open_dataset(path) as plain:
            xarray.testing.assert_equal(plain, expected)
    xarray.testing.assert_identical(loaded.to_xarray(), expected)
    assert type(loaded) is type(result)
    assert list(loaded.sweep) == list(result.sweep)
    assert [each.name for each in tmp_path.iterdir()] == [path.name]


def test_a_file_carries_its_problem_and_settings(tmp_path):
    RESULTS["grid"]().save(tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as data:
        assert data["density"].dims == ("sigma", "a", "t", "x")
        assert (data.format_version, data.fpgpu_version) == (3, fp.__version__)
        assert json.loads(data.problem)["drift"] == "-a*x"
        assert json.loads(data.settings)["dtype"] == "float32"


def test_currents_follow_from_a_file_that_left_them_out(tmp_path):
    options = {"times": [0.5], "dt": 0.05, "sweep": GRID}
    fp.run_batch(OU, tmp_path / "a.nc", keep="density", **options)
    loaded, expected = fp.load(tmp_path / "a.nc"), fp.solve(OU, **options)
    assert_array_equal(loaded.current, expected.current)
    assert_array_equal(loaded.expectation("a*x"), expected.expectation("a*x"))


@pytest.mark.parametrize("name", ["version-1.nc", "version-1.csv", "version-1.zarr"])
def test_released_formats_open_whole(tmp_path, name):
    """Each holds dX = -X dt + σ dW from N(1, 0.6²) for σ = 1 and for σ = -1, which failed."""
    if name.endswith(".zarr"):
        shutil.unpack_archive(SAMPLES / f"{name}.zip", tmp_path / name)
    loaded = fp.load((tmp_path if name.endswith(".zarr") else SAMPLES) / name)
    assert_array_equal([loaded.sweep["sigma"], loaded.t, loaded.status], [[1, -1], [0, 1], [0, 1]])
    assert_allclose(loaded.mean[0], [1, np.exp(-1)], atol=5e-3)
    assert "negative" in loaded.reasons[1] and np.isnan(loaded.variance[1]).all()
    assert loaded.settings["dt"] == 0.05
    if not name.endswith(".csv"):
        assert_allclose(loaded.expectation(1)[0], 1)
        assert loaded.current.shape == (2, 2, 82)


def test_refuses_a_newer_format(tmp_path):
    path = shutil.copy(SAMPLES / "version-1.nc", tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 4
    with pytest.raises(fp.ProblemError, match=r"format version 4.*Upgrade"):
        fp.load(path)


@pytest.mark.parametrize("name", ["version-1.nc", "version-1.csv"])
def test_refuses_a_file_that_was_cut_short(tmp_path, name):
    (tmp_path / name).write_bytes((SAMPLES / name).read_bytes()[:-300])
    with pytest.raises(fp.ProblemError, match="damaged"):
        fp.load(tmp_path / name)


@pytest.mark.parametrize("ending", [".nc", ".zarr", ".csv"])
def test_overwrites_only_when_asked(tmp_path, ending):
    path = tmp_path / f"a{ending}"
    RESULTS["steady"]().save(path)
    with pytest.raises(fp.ProblemError, match="already exists"):
        RESULTS["passage"]().save(path)
    assert isinstance(fp.load(path), fp.Solution)
    RESULTS["passage"]().save(path, overwrite=True)
    assert isinstance(fp.load(path), fp.FirstPassage)


def test_never_replaces_a_folder_of_other_things(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.tex").touch()
    with pytest.raises(fp.ProblemError, match="holds no result"):
        RESULTS["steady"]().save(tmp_path / "a.zarr", overwrite=True)


def test_csv_text_is_no_formula(tmp_path):
    assert [as_text(each) for each in ("=1+1", " @a", "-x", "x")] == ["'=1+1", "' @a", "'-x", "x"]
    fp.run_batch(OU, tmp_path / "a.csv", times=[0.1], sweep={"sigma": [1, -1]})
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    for cell in cells:
        if cell.startswith(("=", "+", "-", "@")):
            float(cell)
