"""Bad input names its cause, and input past a limit is refused before memory is taken."""

import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu.expressions.parser import parse

X = np.linspace(0.1, 0.9, 5)


def solve(drift="-x", sigma=1, domain=(-4, 4), initial=None, times=(0.1,), problem=None, **options):
    start = fp.Gaussian(0, 0.5) if initial is None else initial
    return fp.solve(fp.Problem(drift, sigma, domain, start, **(problem or {})), times, **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + 1", X**2 + 1),
        ("-x^2", -(X**2)),
        ("2^x^2", 2 ** (X**2)),
        ("x − x³", X - X**3),
        ("where(x > 0.5, 1, -x)", np.where(X > 0.5, 1, -X)),
        ("(0.2 < x < 0.8) * pi", ((X > 0.2) & (X < 0.8)) * np.pi),
        ("(x > 0.2) - (x > 0.6)", 1.0 * (X > 0.2) - (X > 0.6)),
        ("SIN(x) / e", np.sin(X) / np.e),
        ("erf(x) + 1/2", [math.erf(x) + 0.5 for x in X]),
    ],
)
def test_expressions(text, expected):
    assert_allclose(parse("drift", text, ["x"])({"x": X}), expected)


@pytest.mark.parametrize(
    "text",
    ["open('{}', 'w')", "__import__('os').mkdir('{}')", "x.real", "[x][0]", "(lambda: x)()", "'a'"],
)
def test_text_is_never_executed(text, tmp_path):
    with pytest.raises(fp.ProblemError):
        solve(text.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"drift": "sqrt(x)"}, r"drift.*x = -3\.9"),
        ({"drift": lambda x: np.where(x > 1, np.inf, 0)}, r"drift.*x = 1\.0"),
        ({"drift": lambda x, t: 1 if x > t else 0}, "np.where"),
        ({"drift": lambda x, z: z}, "argument of drift: 'z'"),
        ({"drift": "sine(x)"}, "Did you mean 'sin'"),
        ({"drift": "2x"}, r"2\*x"),
        ({"drift": "alpah*x", "problem": {"params": {"alpha": 1}}}, "Did you mean 'alpha'"),
        ({"drift": "0,5*x"}, "decimals with a point"),
        ({"drift": fp.Table([-1, 1], [0, 1])}, "does not cover"),
        ({"sigma": -1}, "negative"),
        ({"sweep": {"sigma": [1, -1]}}, r"negative.*member 1"),
        ({"sweep": {"sigm": [1]}}, "Did you mean 'sigma'"),
        ({"sweep": {"sigma": []}}, "not empty"),
        ({"sweep": {"sigma": [1, np.nan]}}, "position 1"),
        ({"sigma": "1 + x^2", "sweep": {"sigma": [1]}}, "Put a parameter in it"),
        ({"domain": (1, 1)}, "empty"),
        ({"times": [1, 0.5]}, "rising order"),
        ({"times": [-1, 1]}, "starts at 0"),
        ({"initial": fp.Point(5)}, "outside"),
        ({"initial": "-1"}, "negative"),
        ({"initial": np.ones(10), "cells": 27}, "10"),
        ({"problem": {"boundary": "absorbin"}}, "Did you mean 'absorbing'"),
        ({"problem": {"boundary": ("periodic", "absorbing")}}, "both"),
        ({"cycle": "red-black", "cells": 100}, "99 or 102"),
        ({"edges": [-4, 1, 0, 4]}, "rising"),
        ({"backend": "gpu"}, "cupy"),
        ({"dt": 0}, "positive"),
        ({"dtype": "float16"}, "float32"),
    ],
)
def test_bad_input_names_its_cause(given, words):
    with pytest.raises(fp.ProblemError, match=words):
        solve(**given)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"drift": "9**9**9"}, "inf"),
        ({"drift": "x+" * 10_000 + "x"}, "limit"),
        ({"drift": "(" * 300 + "x" + ")" * 300}, "limit"),
        ({"drift": "-" * 5000 + "x"}, "limit"),
        ({"cells": 10**12}, "limit"),
        ({"dt": 1e-12}, "limit"),
        ({"sweep": {"sigma": range(10**12)}}, "limit"),
        ({"times": range(1, 10**9)}, "limit"),
        ({"sweep": {"sigma": np.ones(10**5)}, "times": np.arange(1, 10**5)}, "too large"),
    ],
)
def test_limits_are_refused_before_allocating(given, words):
    solve()
    tracemalloc.start()
    try:
        with pytest.raises(fp.ProblemError, match=words):
            solve(**given)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_all_forms_of_a_coefficient_agree():
    expected = solve("-2*x", dt=0.01).density
    for drift in (lambda x: -2 * x, lambda x, a: -a * x, "-a*x", fp.Table([4, -4], [-8, 8])):
        found = solve(drift, problem={"params": {"a": 2}}, dt=0.01)
        assert_allclose(found.density, expected, rtol=0, atol=1e-13)


def test_shapes_follow_the_sweep():
    sweep = {"a": [1, 2, 3], "sigma": [1, 1.5]}
    found = solve("-a*x", times=[0, 0.1], problem={"params": {"a": 1}}, sweep=sweep)
    assert found.density.shape == (3, 2, 2, 243)
    assert found.current.shape == (3, 2, 2, 244)
    assert found.absorbed.shape == (3, 2, 2, 2)
    assert_allclose(found.expectation("x^2"), found.variance + found.mean**2)
    assert_allclose(found.expectation(lambda a, t: a + t)[:, 0, 1], [1.1, 2.1, 3.1])
    assert "a: 3, sigma: 2, t: 2, x: 243" in repr(found)


def test_the_environment_picks_the_backend(monkeypatch):
    monkeypatch.setenv("FPGPU_BACKEND", "NumPy")
    assert (solve().backend, solve(backend="numba").backend) == ("numpy", "numba")
