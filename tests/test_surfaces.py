"""Tables on a grid of points, and the files of PLUMED and Colvars."""

import numpy as np
import pytest
import xarray
from numpy import pi
from numpy.testing import assert_allclose
from pytest import approx

import fpgpu as fp

TORUS = ((-pi, pi),) * 2


def energy(a, b):
    return 3 * np.cos(a + 0.4) + 2 * np.sin(2 * b) + np.cos(a - b)


def rows(a, b, first_is_quickest):
    pairs = [(x, y) for y in b for x in a] if first_is_quickest else [(x, y) for x in a for y in b]
    return [f"{x:.9f} {y:.9f} {energy(x, y):.9f}" for x, y in pairs]


def plumed(count=24):
    turn = np.linspace(-pi, pi, count, endpoint=False)
    settings = [
        f"#! SET {key}_{name} {value}"
        for name in "ab"
        for key, value in (("min", "-pi"), ("max", "pi"), ("periodic", "true"))
    ]
    lines = [each + " 0 0" for each in rows(turn, turn, True)]
    blocks = ["\n".join(lines[at : at + count]) for at in range(0, len(lines), count)]
    return "\n".join(["#! FIELDS a b file.free der_a der_b", *settings, "\n\n".join(blocks)])


def colvars(count=24):
    centres = -pi + 2 * pi * (np.arange(count) + 0.5) / count
    return "\n".join(
        ["# 2", *[f"# {-pi} {2 * pi / count} {count} 1"] * 2, "", *rows(centres, centres, False)]
    )


def plain():
    lines = rows(np.linspace(-pi, pi, 25), np.linspace(-pi, pi, 31), True)
    shuffled = np.random.default_rng(0).permutation(lines)
    return "\n".join(["y,x,U", *("{1},{0},{2}".format(*each.split()) for each in shuffled)])


@pytest.mark.parametrize("write", [plumed, colvars, plain])
def test_a_free_energy_on_a_torus(tmp_path, write):
    (tmp_path / "fes.dat").write_text(write())
    table = fp.Table.from_csv(tmp_path / "fes.dat")
    problem = fp.Problem(fp.Potential(table, kT=2.5), 2**0.5, TORUS, boundary="periodic")
    found = fp.steady_state(problem, cells=81, accuracy=5e-3)
    true = np.exp(-energy(found.x[:, None], found.y) / 2.5)
    assert np.abs(found.density / found.density.sum() - true / true.sum()).sum() < 3e-4


def test_a_torus_may_begin_anywhere(tmp_path):
    (tmp_path / "fes.dat").write_text(plumed())
    energies = fp.Potential(fp.Table.from_csv(tmp_path / "fes.dat", "file.free"), kT=2.5)
    problem = fp.Problem(energies, 1, ((0, 2 * pi), (-5, 2 * pi - 5)), boundary="periodic")
    found = fp.steady_state(problem, cells=45, estimate_error=False)
    assert np.ptp(2.5 * np.log(found.density) + energy(found.x[:, None], found.y)) < 0.01


def test_a_missing_row_is_refused(tmp_path):
    (tmp_path / "fes.dat").write_text(colvars().rsplit("\n", 1)[0])
    with pytest.raises(fp.ProblemError, match="one row for each point"):
        fp.Table.from_csv(tmp_path / "fes.dat")


@pytest.mark.parametrize("labelled", [False, True])
def test_tables_give_a_drift_and_survive_a_file(tmp_path, labelled):
    x, y = np.linspace(5, -5, 7), np.linspace(-4, 4, 5)
    values = [2 * y - x[:, None], -y - 2 * x[:, None]]
    tables = [fp.Table((x, y), each) for each in values]
    if labelled:
        tables = [xarray.DataArray(each.T, {"y": y, "x": x}) for each in values]
    options = {"cells": 27, "estimate_error": False}
    problem = fp.Problem(tuple(tables), 1, ((-5, 5), (-4, 4)))
    found = fp.steady_state(problem, keep="density", **options)
    true = fp.steady_state(problem.replace(drift=("2*y - x", "-y - 2*x")), **options)
    found.save(tmp_path / "rest.nc")
    assert_allclose(found.density, true.density, atol=1e-9)
    assert_allclose(fp.load(tmp_path / "rest.nc").current[0], true.current[0], atol=1e-8)


def test_a_capped_surface_gets_no_well_of_its_own():
    x = np.linspace(-1, 1, 21)
    steps = 200.0 * (np.hypot(x[:, None], x) > 0.7)
    problem = fp.Problem(fp.Potential(fp.Table((x, x), steps), kT=1), 1, ((-1, 1),) * 2)
    found = fp.steady_state(problem, cells=81, estimate_error=False)
    assert found.density.max() == approx(found.density[40, 40], rel=1e-4)


def test_a_table_on_three_axes():
    x = np.linspace(-4, 4, 17)
    squares = x[:, None, None] ** 2 + 2 * x[:, None] ** 2 + x**2
    problem = fp.Problem(fp.Potential(fp.Table((x, x, x), squares), kT=1), 1, ((-4, 4),) * 3)
    found = fp.steady_state(problem, cells=27, estimate_error=False)
    assert found.variance == approx([0.5, 0.25, 0.5], rel=1e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: fp.Table(([0, 1], [0, 1, 2]), np.zeros((3, 2))), "have the shape"),
        (lambda: fp.Table(([0, 1], [0, 0.5]), np.zeros((2, 2))), "does not cover"),
        (lambda: fp.Table(([0, 1], [0, 1]), [[0, 1], [np.inf, 1]]), r"infinite at \(1, 0\)"),
        (lambda: fp.Table([0, 1], [0, 1]), "is on a line"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(fp.ProblemError, match=message):
        fp.Problem(fp.Potential(table()), 1, ((0, 1), (0, 1)))
