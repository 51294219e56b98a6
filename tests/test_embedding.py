"""A problem agrees, within the measured errors, with itself in other forms."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy import inf

import fpgpu as fp

TIME = 0.8
# An estimate is a best guess and no bound, and below the last number it says nothing.
SLACK = 3
ROUNDING = 2e-5


class Form(NamedTuple):
    """The variables X = unit·x + shift and T = clock·t."""

    unit: float = 1.0
    shift: float = 0.0
    clock: float = 1.0
    idle_axes: int = 0
    by_region: bool = False
    extra: str = ""
    far: float = inf


FORMS = {
    "other units": Form(unit=3e-7, clock=4e4),
    "shifted": Form(shift=37.0),
    "mirrored": Form(unit=-1.0),
    "an idle axis": Form(idle_axes=1),
    "two idle axes": Form(idle_axes=2, far=4.0),
    "a region": Form(by_region=True, far=4.0),
    "a region and an idle axis": Form(by_region=True, far=4.0, idle_axes=1),
    "an idle mean": Form(extra=" + 0*mean(x)"),
    "a wide box": Form(far=9.0),
}


def posed(seed, form, exits=False):
    rng = np.random.default_rng(seed)
    tilt, wave, phase, start = rng.uniform(-1, 1, 4).round(2)
    noise, ripple = rng.uniform([0.6, 0], [1.2, 0.3]).round(2)
    x = f"((x - {form.shift})/{form.unit})"
    drift = f"{form.unit / form.clock}*({tilt} + {wave}*sin(2*{x} + {phase}) - {x}^3){form.extra}"
    sigma = f"{abs(form.unit) / form.clock**0.5}*{noise}*(1 + {ripple}*cos({x}))"
    ends = form.unit * np.array([-form.far, 1.5 if exits else form.far]) + form.shift
    walls = ["reflecting", "absorbing" if exits else "reflecting"]
    order = slice(None, None, int(np.sign(form.unit)))
    place = form.unit * start + form.shift
    spread = 0.2 * abs(form.unit)
    regions = None
    if form.by_region:  # It takes the place of the upper wall.
        regions = fp.Region(f"x > {ends[1]}", walls[1])
        ends[1] += 0.437
    if idle := form.idle_axes:
        initial = fp.Gaussian((place, *[0.5] * idle), (spread, *[10] * idle))
        domain = (tuple(ends), *[(0, 1)] * idle)
        options = {"boundary": (tuple(walls), *["reflecting"] * idle), "regions": regions}
        return fp.Problem((drift, *[0] * idle), (sigma, *[3] * idle), domain, initial, **options)
    options = {"boundary": tuple(walls[order]), "regions": regions}
    return fp.Problem(drift, sigma, tuple(ends[order]), fp.Gaussian(place, spread), **options)


def moments(solution, form):
    """Each number, with its absolute error."""
    mean = (np.ravel(solution.mean)[0] - form.shift) / form.unit
    spread = np.sqrt(np.ravel(solution.variance)[0]) / abs(form.unit)
    errors = solution.errors
    return [(mean, errors["mean"] * spread), (spread, errors["variance"] * spread)]


def numbers(task, seed, form):
    options = {}
    if form.idle_axes == 1:
        options = {"cells": (243, 27), "accuracy": 5e-3}
    elif form.idle_axes == 2:
        options = {"cells": (243, 12, 12)}
    if task == "solve":
        solution = fp.solve(posed(seed, form, True), [TIME * form.clock], **options)
        taken = solution.absorbed.sum()
        return [*moments(solution, form), (taken, taken * solution.errors["absorbed"])]
    if task == "steady_state":
        return moments(fp.steady_state(posed(seed, form), **options), form)
    if task == "first_passage":
        passage = fp.first_passage(posed(seed, form, True), **options)
        time = passage.mean_time / form.clock
        return [(time, time * passage.errors["mean_time"])]
    rates = fp.relaxation_rates(posed(seed, form), 2, **options)
    return [(rate, rate * rates.errors["rates"]) for rate in rates * form.clock]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("task", "name"),
    [
        (task, name)
        for task in ("solve", "steady_state", "first_passage", "relaxation_rates")
        for name in FORMS
        if name != "an idle mean" or task in ("solve", "steady_state")
    ],
)
def test_another_form_agrees(task, name, seed):
    pairs = zip(numbers(task, seed, Form()), numbers(task, seed, FORMS[name]), strict=True)
    for (plain, its_error), (other, error) in pairs:
        assert abs(other - plain) <= SLACK * (its_error + error) + ROUNDING * abs(plain)
