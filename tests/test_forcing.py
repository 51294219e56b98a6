"""A drift that separates into products a(t)·g(x) takes a quicker path to the same answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu.assembly.separable import Separable
from fpgpu.expressions.parser import parse
from fpgpu.expressions.separation import separate

SEPARABLE = [
    "x - x^3 + 0.3*sin(w*t)",
    "w*t",
    "-(1 + w*t)*(x - cos(t))",
    "sin(w*x - w*t + 1) - x/(1 + t)",
    "-cos(2*(t - x))*exp(-x^2)",
]


@pytest.mark.parametrize("text", SEPARABLE)
def test_the_products_add_up_to_the_expression(text):
    tree = parse("drift", text, "xtw")
    scope = dict(zip("xtw", np.random.default_rng(0).uniform(size=(3, 20)), strict=True))
    constant, products = separate(tree, {"t"}, 4)
    assert "t" not in constant.names
    assert all("x" not in a.names and "t" not in g.names for a, g in products)
    assert_allclose(constant(scope) + sum(a(scope) * g(scope) for a, g in products), tree(scope))


@pytest.mark.parametrize(
    "text", ["sin(x*t)", "1/(x + t)", "abs(x - t)", "*".join(["(x + t)"] * 40)]
)
def test_what_does_not_separate(text):
    assert separate(parse("drift", text, "xt"), {"t"}, 4) is None


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
@pytest.mark.parametrize("drift", SEPARABLE)
def test_agrees_with_sampling_every_step(backend, monkeypatch, drift, cycle):
    problem = fp.Problem(
        drift, "1 + x/9", (-2, 2), fp.Gaussian(0, 0.5), params={"w": 1}, boundary="absorbing"
    )
    options = {"dt": 0.01, "cells": 81, "sweep": {"w": [1, 2]}, "estimate_error": False}
    taken, of = [], Separable.of
    monkeypatch.setattr(Separable, "of", lambda each: taken.append(of(each)) or taken[-1])
    found = fp.solve(problem, [0.01, 0.05], backend=backend, cycle=cycle, **options)
    assert taken and all(taken)
    monkeypatch.setattr(Separable, "of", lambda each: None)
    expected = fp.solve(problem, [0.01, 0.05], backend="numpy", cycle=cycle, **options)
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)
    assert_allclose(found.absorbed, expected.absorbed, rtol=0, atol=1e-13)


def test_a_weight_that_is_not_finite_is_named():
    with pytest.raises(fp.ProblemError, match=r"drift is NaN at t = 0\.[45]"):
        fp.solve(fp.Problem("x*sqrt((t - 0.35)*(t - 0.55))", 1, (0, 1), 1), [1], dt=0.1)
