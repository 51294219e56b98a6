"""Programs written against a release still run, and what it stored still opens."""

import json
import pickle
import shutil

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from tests.released import record

RELEASES = {
    release: json.loads((record.FOLDER / release / "interface.json").read_text())
    for release in record.JOBS
}
CALLS = [(release, name) for release, then in RELEASES.items() for name in then["calls"]]
FILES = [(release, name) for release, jobs in record.JOBS.items() for name in jobs]
# These say how an answer was checked, and a later release may check it better.
DIAGNOSTICS = {"warnings", "reason", "error_estimate", "moment_error", "flow_error", "tail_floor"}
EFFORT = {"cycles", "steps", "refinement"}


@pytest.fixture(scope="module")
def present():
    return record.interface()


def stored_file(release, name, tmp_path):
    if not name.endswith(".zarr"):
        return record.FOLDER / release / name
    shutil.unpack_archive(record.FOLDER / release / f"{name}.zip", tmp_path / f"stored-{name}")
    return tmp_path / f"stored-{name}"


@pytest.mark.parametrize("release", RELEASES)
def test_names_attributes_and_flags_remain(release, present):
    assert set(RELEASES[release]["names"]) <= set(present["names"])
    for kind in ("attributes", "flags"):
        for owner, names in RELEASES[release][kind].items():
            assert set(names) <= set(present[kind][owner]), owner


@pytest.mark.parametrize(("release", "name"), CALLS)
def test_calls_remain_valid(release, name, present):
    then = RELEASES[release]["calls"][name]
    now = present["calls"][name]
    positional = [each[0] for each in then if each[1].startswith("POSITIONAL")]
    assert [each[0] for each in now[: len(positional)]] == positional
    by_name = {each[0]: each for each in now}
    for parameter, kind, optional in then:
        assert by_name[parameter][1] in (kind, "POSITIONAL_OR_KEYWORD")
        assert by_name.pop(parameter)[2] >= optional
    assert all(optional or kind.startswith("VAR") for _, kind, optional in by_name.values())


def allowed_change(name, settings):
    """The fields that may differ freely, and by how much the others may."""
    if name.startswith("automatic"):
        return DIAGNOSTICS | EFFORT, settings["accuracy"] or settings["tol"]
    if name == "plane.nc":  # Another iteration solves these steps now, to the same residual.
        return DIAGNOSTICS | {"cycles"}, 1e-7
    if name.endswith("-rates.csv"):  # Eigensolvers differ by rounding times the quickest rate.
        return DIAGNOSTICS, 1e-10
    return DIAGNOSTICS, 1e-6 if settings["dtype"] == "float32" else 1e-12


@pytest.mark.parametrize(("release", "name"), FILES)
def test_stored_results_open_whole_and_are_solved_alike(release, name, tmp_path):
    path = stored_file(release, name, tmp_path)
    loaded = fp.load(path)
    stored = loaded.to_xarray()
    if not name.endswith(".csv"):
        with xarray.open_dataset(path) as raw:
            xarray.testing.assert_equal(stored, raw)
    record.run(release, name, tmp_path / name)
    solved = fp.load(tmp_path / name).to_xarray()
    free, gap = allowed_change(name, {"accuracy": None} | loaded.settings)
    for field in stored.variables:
        assert solved[field].dims == stored[field].dims
        if field == "density" and name.startswith("automatic"):
            # An automatic density is promised in the L1 norm, however tall it is.
            moved = abs(solved[field].values - stored[field].values)
            for edges in ("y_edge", "x_edge"):
                moved = moved @ np.diff(stored[edges]) if edges in stored else moved
            assert moved.max() <= gap
        elif field not in free:
            # A current is a difference of two densities over a cell's width. That magnifies their
            # rounding, which differs between processors.
            gain = 1 / np.diff(loaded.edges).min() if field == "current" and gap == 1e-6 else 1
            assert_allclose(solved[field], stored[field], rtol=0, atol=gap * gain, err_msg=field)


@pytest.mark.parametrize("name", record.FITS)
def test_stored_fits_open_whole_and_are_fitted_alike(name, tmp_path):
    stored = fp.load(stored_file("eb372d3", name, tmp_path))
    fitted = fp.fit(*record.FITS[name])
    assert stored.log_likelihood == pytest.approx(fitted.log_likelihood, abs=0.05)
    assert stored.stderr == pytest.approx(fitted.stderr, rel=0.05)
    for parameter, value in stored.params.items():
        assert abs(value - fitted.params[parameter]) < 0.05 * stored.stderr[parameter]
        assert stored.problem.values[parameter] == value
    assert stored.summary().splitlines()[0] == fitted.summary().splitlines()[0]
    assert name.endswith(".csv") or stored.plot().axes


def test_params_are_read_only_and_replace_changes_them():
    problem = fp.Problem("-k*x", 1, (-6, 6), params={"k": 1})
    for change in (
        lambda params: params.__setitem__("k", 4),
        lambda params: params.update(k=4),
        lambda params: params.pop("k"),
    ):
        with pytest.raises(TypeError, match="replace"):
            change(problem.params)
    stiffer = pickle.loads(pickle.dumps(problem.replace(k=4, sigma=2)))
    assert (json.dumps(problem.params), stiffer.params) == ('{"k": 1.0}', {"k": 4})
    assert fp.steady_state(stiffer).variance == pytest.approx(0.5)
    assert not problem.replace(source=1).normalize
    with pytest.raises(fp.ProblemError, match="Did you mean 'sigma'"):
        problem.replace(sigm=1)


def test_fields_do_not_depend_on_the_order_of_reading():
    early, late = (fp.solve(record.WELL, [0.5]) for _ in range(2))
    names = ("mass", "mean", "variance", "wall_mass", "current")
    expected = [getattr(early, name).copy() for name in names]
    late.density *= np.arange(243)
    late.edges[:] = 0
    for name, values in zip(names[:-1], expected, strict=False):
        assert_array_equal(getattr(late, name), values)
    again = fp.solve(record.WELL, [0.5])
    again.density[:] = 0
    assert_array_equal(again.current, expected[-1])
