"""Results that are averaged over parameters which vary from path to path."""

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import fpgpu as fp

LINE = (-inf, inf)
CHOICE = fp.Problem(
    "v",
    1,
    (-1, 1),
    fp.Point(0),
    boundary="absorbing",
    params={"m": 1, "s": 1},
    varying={"v": fp.Gaussian("m", "s")},
)
SPRINGS = fp.Problem("-k*x", 1, LINE, fp.Point(1), varying={"k": fp.Uniform(1, 3)})


def test_the_known_answers(backend):
    passage = fp.first_passage(CHOICE, backend=backend)
    assert passage.probability[0] == approx(0.224800, rel=1e-4)
    assert passage.mean_time == approx(0.724778, rel=1e-4)
    assert fp.solve(CHOICE, [0.5], backend=backend).outflow[0, 0] == approx(0.205367, rel=1e-3)


def test_a_mixture_at_rest():
    found = fp.steady_state(SPRINGS, accuracy=1e-7)
    assert found.variance == approx(np.log(3) / 4, rel=2e-7)
    assert found.pdf(0) == approx((3**1.5 - 1) / 3 / np.pi**0.5, rel=1e-6)


@pytest.mark.parametrize("spread", [0, 0.3, 0.8])
def test_the_density_is_within_its_estimate(spread):
    problem = CHOICE.replace(domain=LINE, sigma=0.3, s=spread)
    found = fp.solve(problem, [0, 1])
    law = stats.norm(1, np.hypot(0.3, spread))
    error = np.abs(found.density[1] - law.pdf(found.x)) @ np.diff(found.edges)
    assert error < 1.5 * found.error_estimate < 1e-2
    assert found.variance[1] == approx(law.var(), rel=5e-3)
    assert found.current[1] == approx(
        law.pdf(found.edges) * (1 + (found.edges - 1) * (1 - 0.045 / law.var())), abs=2e-2
    )


def test_a_sweep_in_a_batch_and_in_a_file(tmp_path):
    sweep = {"m": [0, 1], "s": [0, 1]}
    fp.run_batch(CHOICE, tmp_path / "all.nc", times=[0.5], sweep=sweep, keep="density")
    found = fp.load(tmp_path / "all.nc")
    plain = fp.solve(CHOICE.replace(varying=None, drift="m"), [0.5], sweep={"m": [0, 1]})
    assert_allclose(found.absorbed[:, 0], plain.absorbed, rtol=1e-3)
    assert found.outflow[1, 1, 0, 0] == approx(0.205367, rel=1e-3)
    with pytest.raises(AttributeError, match="must be kept"):
        _ = found.current


def test_walls_noise_and_start_vary_together():
    laws = {"B": fp.Uniform(1, 2), "sigma": fp.Uniform(1, 2), "z": fp.Uniform(0, 0.5)}
    problem = fp.Problem(0, 1, ("-B", "B"), fp.Point("z"), boundary="absorbing", varying=laws)
    found = fp.first_passage(problem)
    assert found.mean_time == approx((7 / 3 - 1 / 12) / 2, rel=1e-3)
    assert found.probability[1] == approx(0.5 + np.log(2) / 8, rel=1e-3)


def test_backward_values():
    found = fp.backward(CHOICE, exits={"left": 1})
    assert found.at(0) == approx(0.224800, rel=1e-4)


def test_the_plane_gains_a_covariance():
    problem = fp.Problem(("v - x", "v - y"), 1, ((-6, 6),) * 2, varying={"v": fp.Uniform(-1, 1)})
    found = fp.steady_state(problem, cells=45, estimate_error=False)
    assert_allclose(found.covariance, np.eye(2) / 2 + 1 / 3, atol=1e-4)


def test_a_run_file(command, tmp_path):
    (tmp_path / "mixed.toml").write_text(
        '[problem]\ndrift = "-k*x"\nsigma = 1\ndomain = [-inf, inf]\n'
        'varying = { k = { uniform = { lo = 1, hi = 3 } } }\n[solve]\ntask = "steady-state"\n'
    )
    assert "0.27465" in command("run mixed.toml --no-plot")


def test_a_law_that_no_nodes_resolve_warns():
    problem = CHOICE.replace(drift="where(v > 1.234, 9, -9)")
    with pytest.warns(fp.AccuracyWarning):
        fp.first_passage(problem, accuracy=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: CHOICE.replace(varying={"v": 3}), "Give fp.Gaussian"),
        (lambda: CHOICE.replace(s=-1), "width of -1"),
        (lambda: CHOICE.replace(drift="v + mean(x)"), "ignore each other"),
        (lambda: fp.solve(CHOICE, [1], sweep={"v": [1, 2]}), "Unknown sweep name"),
        (lambda: fp.modes(CHOICE, 1), "no average"),
        (lambda: fp.steady_state(CHOICE, surviving=True), "no average"),
        (lambda: fp.first_passage(CHOICE.replace(sigma="sqrt(v + 1)")), "at v = -.*Narrow"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fp.ProblemError, match=words):
        call()
