"""Every reported quantity has its own error, and a negligible one raises no alarm."""

import json
import pickle
import warnings

import numpy as np
import pytest
from pytest import approx

import fpgpu as fp
from tests.released import record

SPRING = fp.Problem("-x", 1, (-5, 5), fp.Point(1))


def test_each_error_is_near_the_true_one():
    solution = fp.solve(SPRING, [1], sweep={"sigma": [0.5, 1]})
    spread = np.array([0.5, 1]) * np.sqrt(-np.expm1(-2) / 2)
    true = np.abs(np.sqrt(solution.variance[:, 0]) / spread - 1)
    assert (true < 2 * solution.errors["variance"]).all()
    assert (solution.errors["variance"] < 3 * true).all()
    assert (solution.errors["density"] == solution.error_estimate).all()
    assert set(solution.errors) == {
        *("density", "mass", "mean", "variance", "absorbed", "outflow", "lost", "added")
    }
    assert not fp.solve(SPRING, [1], estimate_error=False).errors


@pytest.mark.parametrize("ending", ["nc", "csv", "zarr"])
def test_errors_are_stored(tmp_path, ending):
    passage = fp.first_passage(SPRING.replace(boundary="absorbing"), sweep={"sigma": [2, 3]})
    passage.save(tmp_path / f"a.{ending}")
    loaded = fp.load(tmp_path / f"a.{ending}")
    assert list(loaded.errors) == ["lost", "mean_time", "probability"]
    assert (loaded.errors["mean_time"] == passage.errors["mean_time"]).all()
    loaded.save(tmp_path / "again.nc")


def test_a_released_file_has_errors_by_group():
    stored = fp.load(record.FOLDER / "eb372d3" / "automatic-window.nc")
    assert stored.errors["mean"] == approx(stored.moment_error)
    assert stored.errors["density"] == approx(stored.error_estimate)


def test_a_batch_from_before_the_errors_resumes(tmp_path, monkeypatch):
    from fpgpu.batch.journal import Journal
    from fpgpu.run import catalogue

    def without_errors(*arguments, whole=catalogue.header_for):
        header = whole(*arguments)
        header.keep_only([name for name in header.variables if name != "errors"])
        return header

    options = {"times": [1], "dt": 0.01, "sweep": {"sigma": [1, 2]}}
    with monkeypatch.context() as patch:
        patch.setattr(catalogue, "header_for", without_errors)
        patch.setattr(Journal, "mark_publishing", lambda self: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            fp.run_batch(SPRING, tmp_path / "a.nc", **options)
    (manifest,) = tmp_path.rglob("manifest.json")
    kept = {k: v for k, v in json.loads(manifest.read_text()).items() if k != "variables"}
    manifest.write_text(json.dumps(kept))
    assert fp.run_batch(SPRING, tmp_path / "a.nc", **options).resumed == 2
    assert fp.load(tmp_path / "a.nc").errors["mean"].shape == (2,)


def test_rates_are_an_array_with_errors():
    rates = fp.relaxation_rates(SPRING, 3)
    true = np.abs(rates / [1, 2, 3] - 1).max()
    assert true / 2 < rates.errors["rates"] < 3 * true
    for made in (rates + 1, rates[:2], pickle.loads(pickle.dumps(rates))):
        assert type(made) is np.ndarray
    assert type(rates.sum()) is np.float64


def test_a_warning_names_the_quantity():
    with pytest.warns(fp.AccuracyWarning, match="too coarse for mean_time"):
        fp.first_passage(
            fp.Problem("x - x^3", 0.3, (-2, 2), fp.Point(-1), boundary="absorbing"), cells=27
        )


def test_a_coarse_picture_has_its_own_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = fp.steady_state(SPRING.replace(sigma=0.005))
    assert [each.category for each in caught] == [fp.ResolutionWarning]
    assert solution.variance == approx(0.005**2 / 2, rel=1e-2)


def test_an_outflow_that_is_negligible_raises_no_alarm():
    ages = fp.Problem(1, 0, (0, 120), loss="1e-4*exp(0.09*x)", boundary=(fp.Inflow(1), "absorbing"))
    solution = fp.steady_state(ages)
    survival = np.exp(-1e-4 / 0.09 * np.expm1(0.09 * solution.x))
    assert solution.density == approx(survival, abs=5e-3)


def test_a_wall_that_nothing_reaches_raises_no_alarm():
    box = ((-1.2, 1.2),) * 2
    disc = fp.Problem(
        (0, 0), 1, box, fp.Point(0, 0), loss="1e4*(x^2+y^2 > 1)", boundary="absorbing"
    )
    assert fp.first_passage(disc, cells=81, accuracy=2e-2).mean_time == approx(0.50715, rel=2e-2)


@pytest.mark.parametrize("source", ["a*sin(x)", "a*(x + 0.5)*(abs(x + 0.5) < 1)", "a*cos(5*pi*t)"])
def test_a_source_that_sums_to_zero_is_measured_against_its_parts(source):
    problem = fp.Problem(
        "a*x - x^3",
        0.7,
        (-2.5, 2.5),
        fp.Gaussian(0.2, 0.3),
        source=source,
        loss="a",
        params={"a": 1},
    )
    solution = fp.solve(problem, [0.2, 0.4], sweep={"a": np.linspace(0.6, 1.2, 40)})
    assert solution.errors["added"].max() < 1e-4
    assert solution.refinement.max() <= (source != "a*sin(x)")  # The variance may need a level.
    assert solution.added == approx(0, abs=1e-4)


def test_no_current_at_equilibrium_causes_no_refining():
    # The gradient of −2 cos x − cos(x − 2y + 1) − sin y
    drift = ("-2*sin(x) - sin(x - 2*y + 1)", "2*sin(x - 2*y + 1) + cos(y)")
    torus = fp.Problem(drift, 1.2, ((0, 2 * np.pi),) * 2, boundary="periodic")
    solution = fp.steady_state(torus, cells=81, accuracy=5e-3)
    assert solution.refinement == 0
    assert solution.errors["current"] < 5e-3
