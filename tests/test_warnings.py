"""Each warning fires on its trouble, and its own remedy silences it."""

import pytest

import fpgpu as fp

NARROW = fp.Problem("-x", 0.03, (-3, 3))
SWEPT_ALONG = fp.Problem(1, 0.05, (0, 4), fp.Gaussian(1, 0.2))
PRESSED = fp.Problem(-100, 1, (0, 1))
SUDDEN = fp.Problem("-x", 0.5, (-3, 3), fp.Point(1))

TROUBLES = {
    "too coarse": (lambda **more: fp.steady_state(NARROW, **more), {"cells": 2187}),
    "own diffusion": (lambda **more: fp.solve(SWEPT_ALONG, [1], **more), {"cells": 2187}),
    "at a wall": (
        lambda **more: fp.steady_state(PRESSED, **more),
        {"edges": fp.graded_edges((0, 1))},
    ),
    "real repair": (lambda dt=0.1: fp.solve(SUDDEN, [1], dt=dt), {"dt": None}),
}


@pytest.mark.parametrize("words", TROUBLES)
def test_fires(words):
    with pytest.warns(fp.AccuracyWarning, match=words) as caught:
        found = TROUBLES[words][0]()
    assert found.warnings
    assert caught[0].filename == __file__


@pytest.mark.parametrize("words", TROUBLES)
def test_stays_quiet(words):
    call, remedy = TROUBLES[words]
    assert call(**remedy).warnings == 0


def test_one_warning_names_the_members():
    with pytest.warns(fp.AccuracyWarning) as caught:
        found = fp.solve(SUDDEN, [1, 9], sweep={"sigma": [0.5, 0.02, 1.0, 0.01]})
    assert len(caught) == 1
    assert "2 of 4: member 1 (sigma=0.02), member 3 (sigma=0.01)." in str(caught[0].message)
    assert (found.warnings > 0).tolist() == [False, True, False, True]
