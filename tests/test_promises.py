"""Programs written against the release still run, and what it stored still opens."""

import json
import pickle

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from tests.released import record

RELEASED, PRESENT = json.loads((record.FOLDER / "interface.json").read_text()), record.interface()
# These say how an answer was checked, and a later release may check it better.
DIAGNOSTICS = {"warnings", "reason", "error_estimate"}


def test_names_attributes_and_flags_remain():
    assert set(RELEASED["names"]) <= set(PRESENT["names"])
    for kind in ("attributes", "flags"):
        for owner, names in RELEASED[kind].items():
            assert set(names) <= set(PRESENT[kind][owner]), owner


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_calls_remain_valid(name):
    then, now = RELEASED["calls"][name], PRESENT["calls"][name]
    positional = [each[0] for each in then if each[1].startswith("POSITIONAL")]
    assert [each[0] for each in now[: len(positional)]] == positional
    by_name = {each[0]: each for each in now}
    for parameter, kind, optional in then:
        assert by_name[parameter][1] in (kind, "POSITIONAL_OR_KEYWORD")
        assert by_name.pop(parameter)[2] >= optional
    assert all(optional or kind.startswith("VAR") for _, kind, optional in by_name.values())


@pytest.mark.parametrize("name", record.JOBS)
def test_stored_results_open_whole_and_are_solved_alike(name, tmp_path):
    stored = fp.load(record.FOLDER / name).to_xarray()
    if name.endswith(".nc"):
        with xarray.open_dataset(record.FOLDER / name) as raw:
            xarray.testing.assert_equal(stored, raw)
    record.run(name, tmp_path / name, flux="chang-cooper")
    # Another iteration solves the plane's steps now, to the same residual of 1e-8.
    effort, gap = ({"cycles"}, 1e-7) if name == "plane.nc" else (set(), 1e-12)
    solved = fp.load(tmp_path / name).to_xarray()
    for field in {*stored.variables} - DIAGNOSTICS - effort:
        assert solved[field].dims == stored[field].dims
        assert_allclose(solved[field], stored[field], rtol=0, atol=gap, err_msg=field)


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
