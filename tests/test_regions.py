"""Regions that are cut out of a domain, against closed forms."""

import numpy as np
import pytest
from numpy import inf, pi
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special

import fpgpu as fp

SQUARE = ((-1, 1), (-1, 1))
OUTSIDE = fp.Region("hypot(x, y) > 1")
RIM = fp.Region("hypot(x, y) > 1", "reflecting")
HOLE = fp.Region("hypot(x, y) < 0.25")
DISC = fp.Problem((2, 0), 1, SQUARE, fp.Point(0, 0), regions=OUTSIDE)
RING = fp.Problem((0, 0), 1, SQUARE, fp.Point(0.6, 0), regions={"hole": HOLE, "rim": RIM})


def test_the_known_answers():
    assert fp.first_passage(DISC).mean_time == approx(0.348887, rel=3e-4)
    assert fp.first_passage(RING).mean_time == approx(0.726719, rel=3e-4)
    both = fp.first_passage(RING.replace(regions={"hole": HOLE, "rim": OUTSIDE}))
    assert both.walls == ("left", "right", "bottom", "top", "hole", "rim")
    assert both.probability == approx([0, 0, 0, 0, 0.368483, 0.631517], abs=1e-4)


@pytest.mark.parametrize("wall", ["absorbing", "reflecting"])
def test_a_curved_edge_is_of_second_order(wall):
    zero = special.jn_zeros(0, 1) if wall == "absorbing" else special.jnp_zeros(1, 1)
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, (2, 4))
    region = fp.Region("hypot(x - a, y - b) > 0.85", wall)
    problem = fp.Problem((0, 0), 1, SQUARE, params={"a": 0, "b": 0}, regions=region)
    sweep = fp.Members({"a": shifts[0], "b": shifts[1]})
    errors = [
        np.abs(
            fp.relaxation_rates(problem, 1, cells=cells, sweep=sweep, estimate_error=False)
            - (zero / 0.85) ** 2 / 2
        ).mean()
        for cells in (20, 40, 80)
    ]
    assert -np.polyfit([0, 1, 2], np.log2(errors), 1)[0] == approx(2, abs=0.25)


def test_the_mass_that_survives_in_a_disc():
    found = fp.solve(DISC.replace(drift=(0, 0), initial=1), [0, 0.3], cells=81, accuracy=5e-3)
    zeros = special.jn_zeros(0, 20)
    left = (4 / zeros**2 * np.exp(-(zeros**2) * 0.15)).sum()
    assert found.mass[1] == approx(left, rel=2 * found.errors["mass"])
    assert_allclose(found.mass + found.absorbed.sum(axis=1), 1, atol=1e-12)
    assert found.absorbed[1, 4] == approx(1 - left, rel=5e-3)


@pytest.mark.parametrize("options", [{}, {"dt": 1e-3}, {"dt": 1e-3, "cycle": "exact"}])
def test_every_integrator_and_backend_agrees(options, backend):
    fixed = {"cells": 21, "estimate_error": False}
    found = fp.solve(RING, [0.2], backend=backend, **fixed, **options)
    reference = fp.solve(RING, [0.2], backend="numpy", **fixed)
    assert_allclose(found.absorbed, reference.absorbed, atol=1e-4)
    assert_allclose(found.density, reference.density, atol=1e-3)


def test_boltzmanns_density_inside_a_reflecting_disc():
    found = fp.steady_state(fp.Problem(fp.Potential("(x^2 + y^2)/2"), 1, SQUARE, regions=RIM))
    assert found.variance == approx((1 - 2 / np.e) / (1 - 1 / np.e) / 2, rel=1e-4)
    assert found.density[0, 0] == 0 and np.abs(found.current[0]).max() < 1e-9


def test_a_triangle_from_a_callable():
    height = 3**0.5 / 2

    def outside(x, y):
        return y > 2 * height * np.minimum(x, 1 - x)

    start = fp.Point(0.5, height / 3)
    walls = ("reflecting", ("absorbing", "reflecting"))
    problem = fp.Problem(
        (0, 0), 1, ((0, 1), (0, 1)), start, boundary=walls, regions=fp.Region(outside)
    )
    found = fp.first_passage(problem)
    assert found.mean_time == approx(1 / 18, rel=1e-3)
    assert found.probability[[2, 4]] == approx([1 / 3, 2 / 3], rel=1e-3)


def test_a_term_need_not_be_defined_inside_a_region():
    problem = DISC.replace(drift=(0, 0), sigma="1 + 0*sqrt(1 - x^2 - y^2)")
    assert fp.first_passage(problem, cells=81).mean_time == approx(0.5, rel=2e-3)


def test_a_disc_on_the_whole_plane_and_across_a_seam():
    assert fp.first_passage(DISC.replace(domain=((-inf, inf),) * 2)).mean_time == approx(
        0.348887, rel=5e-3
    )
    wrapped = fp.Region("hypot(mod(x + 1.5, 3) - 1.5, y) > 1")
    ring = DISC.replace(
        domain=((0, 3), (-1, 1)), boundary=("periodic", "reflecting"), regions=wrapped
    )
    assert fp.first_passage(ring).mean_time == approx(0.348887, rel=1e-3)


def test_a_swept_radius():
    problem = DISC.replace(drift=(0, 0), params={"r": 1}, regions=fp.Region("hypot(x, y) > r"))
    found = fp.first_passage(problem, sweep={"r": [0.5, 0.9]}, cells=81, accuracy=5e-3)
    assert found.mean_time == approx([0.125, 0.405], rel=2e-3)


def test_a_source_feeds_only_the_domain():
    found = fp.steady_state(DISC.replace(drift=(0, 0), source=1), cells=81)
    assert found.added == approx(pi, rel=1e-4) and found.mass == approx(pi / 4, rel=2e-3)


def test_resets_beside_an_obstacle_and_a_target():
    problem = RING.replace(jumps=fp.Jumps(1e-9, to=fp.Gaussian((0.9, 0), 0.2)))
    assert fp.first_passage(problem, cells=81).mean_time == approx(0.726719, rel=2e-3)


def test_the_ball():
    ball = fp.Region("x^2 + y^2 + z^2 > 1")
    found = fp.first_passage(fp.Problem((0,) * 3, 1, ((-1, 1),) * 3, fp.Point(0), regions=ball))
    assert abs(3 * found.mean_time - 1) < found.errors["mean_time"] < 5e-3


def test_values_from_every_start():
    found = fp.backward(RING, running=1, cells=81, accuracy=0.05)
    radii = np.array([0.27, 0.6, 0.99])
    assert found.at(radii, 0) == approx(np.log(4 * radii) - (radii**2 - 1 / 16) / 2, rel=1e-2)
    assert found.value[40, 40] == 0 and np.isnan(found.value[0, 0])


def test_a_payoff_is_taken_on_the_edge():
    found = fp.backward(DISC.replace(drift=(0, 0)), exits={"region": "2 + x^2 - y^2"}, cells=81)
    assert found.at(0.6, 0.3) == approx(2.27, abs=1e-4)


def test_a_committor_between_wells():
    targets = {"A": fp.Region("hypot(x + 1, y) < 0.25"), "B": fp.Region("hypot(x - 1, y) < 0.25")}
    box = ((-2, 2), (-1.5, 1.5))
    wells = fp.Problem(
        fp.Potential("(x^2 - 1)^2 + y^2"), 0.7, box, fp.Point(0.2, 0), regions=targets
    )
    found = fp.backward(wells, exits={"B": 1})
    assert found.at([-1, 0, 1], 0) == approx([0, 0.5, 1], abs=1e-9)
    assert found.at(0.2, 0) == approx(fp.first_passage(wells).probability[5], rel=5e-4)


@pytest.mark.parametrize(
    "region",
    [
        fp.Region("hypot(x - 0.3123, y - 0.2217) < 1e-4"),
        fp.Region("abs(x + 0.3*y - 0.4) < 0.002 and y < 0.7", "reflecting"),
    ],
)
def test_a_region_that_the_cells_cannot_show_is_no_silent_error(region):
    problem = fp.Problem((0, 0), 1, SQUARE, fp.Point(0, 0), boundary="absorbing", regions=region)
    with pytest.warns(fp.AccuracyWarning):
        fp.first_passage(problem, cells=81)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_a_file_keeps_the_regions(tmp_path, suffix):
    found = fp.solve(RING, [0.1], cells=15, estimate_error=False)
    found.save(tmp_path / f"ring{suffix}")
    again = fp.load(tmp_path / f"ring{suffix}")
    assert again.walls == found.walls and "absorbed_hole" in found.to_dataframe()
    assert_allclose(again.absorbed, found.absorbed)


def test_a_run_file(command, tmp_path):
    (tmp_path / "disc.toml").write_text(
        '[solve]\ntask = "first-passage"\n[problem]\ndrift = [2, 0]\nsigma = 1\n'
        "domain = [[-1, 1], [-1, 1]]\ninitial = { point = [0, 0] }\n"
        'regions = { Rim = { condition = "hypot(x, y) > 1" } }\n'
    )
    printed = command("run disc.toml --out disc.nc")
    assert "probability, Rim" in printed and "0.3488" in printed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions": "x > 0"}, "Give fp.Region"),
        ({"regions": fp.Region("x + y")}, "no condition"),
        ({"regions": fp.Region("x > t")}, "cannot move"),
        ({"regions": {"left": OUTSIDE}}, "no name of a wall"),
        ({"regions": fp.Region("hypot(x, y) < 2")}, "cover the whole domain"),
        ({"regions": HOLE}, "start lies in a region"),
        ({"correlation": 0.5}, "correlated noises"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(fp.ProblemError, match=message):
        fp.first_passage(DISC.replace(**changes), cells=27)


def test_separate_rooms_have_no_single_steady_state():
    wall = fp.Region("abs(x) < 0.2", "reflecting")
    with pytest.raises(fp.ProblemError, match="no single steady state"):
        fp.steady_state(fp.Problem((0, 0), 1, SQUARE, regions=wall), cells=27)
