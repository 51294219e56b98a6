"""Expressions and tables on the device."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends
from fpgpu.assembly.programs.program import Op
from fpgpu.backends.cuda.formulas import CudaSampler, Program
from fpgpu.backends.cuda.modules import source_for
from fpgpu.expressions.functions import FUNCTIONS
from fpgpu.model.coefficient import coefficient
from tests.conftest import CUPY, available
from tests.cuda import nvrtc

VALUES = np.array([-np.inf, -7.5, -2, -1, -0.3, 0, 0.1, 0.5, 1, 2, 3, 6.5, np.inf, np.nan])
SCOPE = {"x": VALUES[None, None], "a": VALUES[None, :, None], "b": np.float64(1.5)}
FORMULAS = [
    *(f"{name}({', '.join('xab'[:count])})" for name, (_, count) in FUNCTIONS.items()),
    *(f"x {sign} a" for sign in ("+", "-", "*", "/", "^", "%", "<", "<=", ">", ">=", "==", "!=")),
    *("-x", "x // b", "not x > a", "x < a < b", "x > 0 or a > 0 or b < 0", "a if x > 0 else 2"),
]
# All of them in one kernel, which `k` picks from
ALL = " ".join(f"({formula}) if k == {k} else" for k, formula in enumerate(FORMULAS)) + " 0"


@pytest.fixture(params=[CUPY])
def sampler(request, monkeypatch):
    monkeypatch.setattr(CudaSampler, "fewest_values", 0)
    return backends.load(available(request)).sampler


def test_every_function_is_as_in_numpy(sampler):
    term = coefficient("f", ALL, [*SCOPE, "k"])
    scope = SCOPE | {"k": np.arange(len(FORMULAS))[:, None, None] * 1.0}
    found = sampler.evaluate(term, scope, 3)
    assert not isinstance(found, np.ndarray)
    for formula, ours, theirs in zip(FORMULAS, np.asarray(found), term(scope, 3), strict=True):
        finite = np.isfinite(VALUES) if "//" in formula else slice(None)
        assert_allclose(ours[:, finite], theirs[:, finite], rtol=1e-14, err_msg=formula)


def test_a_table(sampler):
    term = coefficient("f", fp.Table([-2, -1, 0.2, 3], [1, 5, -2, 0]), ["x"])
    found = sampler.evaluate(term, SCOPE, 3)
    assert not isinstance(found, np.ndarray)
    assert_allclose(found, term(SCOPE, 3), rtol=1e-15)


def test_no_text_or_number_of_the_users_reaches_the_source():
    def source(text, name):
        scope = {"x": VALUES, name: np.float64(0.4321)}
        return Program(coefficient("f", text, list(scope)), scope).source

    assert source("1.25*sin(x) - __syncthreads", "__syncthreads") == source("7*SIN(x) - μ", "μ")


@pytest.mark.parametrize("architecture", [70, 120])
def test_generated_code_compiles(architecture):
    pytest.importorskip("cuda.core", reason="NVRTC comes with the dev extra on Linux")
    for given in (ALL, fp.Table([0, 1], [0, 1])):
        source = Program(coefficient("f", given, [*SCOPE, "k"]), SCOPE | {"k": VALUES}).source
        assert nvrtc.compile_instances("evaluate", ["evaluate<double>"], architecture, source)[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": "tanh(w*t - x) - x"},
        {"sigma": "0.8 + 0.3*sin(x*w + t)"},
        {"source": "exp(-(x - w*t)^2)", "loss": "w*x^2/10", "boundary": "absorbing"},
        {"drift": "where(x > w*t, -2, 1)", "initial": "exp(-w*x^2)"},
    ],
)
def test_a_checked_sweep_agrees_with_numpy(sampler, changes):
    problem = fp.Problem("-x", 1, (-3, 3), fp.Gaussian(0, 0.5), params={"w": 1}).replace(**changes)
    options = {"dt": 0.01, "cells": 81, "sweep": {"w": [1, 2, 3]}}
    found, expected = (fp.solve(problem, [0, 0.2], backend=b, **options) for b in ("cupy", "numpy"))
    assert_allclose(found.density, expected.density, atol=1e-11)
    assert_allclose(found.error_estimate, expected.error_estimate, rtol=1e-6)


def test_a_bad_value_is_named(sampler):
    problem = fp.Problem("-x", "sqrt(1 - w*x*t)", (-3, 3), fp.Point(0), params={"w": 1})
    with pytest.raises(fp.ProblemError, match=r"sigma is NaN .* t = .*member 1 \(w=2\)"):
        fp.solve(problem, [0.3], dt=0.1, sweep={"w": [0, 2]}, backend="cupy")


def test_the_kernel_numbers_a_programs_operations_as_python_does():
    text = source_for("coupled_steps")
    names = re.findall(r"\w+", re.search(r"enum \{\s*(MASSES.*?)\}", text, re.S)[1])
    assert [name.removesuffix("_OF") for name in names] == [each.name for each in Op]
