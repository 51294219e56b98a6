"""An array on the device gives NumPy's answers, and stays there where it can."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpgpu import backends
from fpgpu.backends.cuda import resident

HOST = np.array([[0.5, -2.0, 3.0], [1.5, np.nan, 0.25]])


def _assigned(a):
    b = a.copy()
    b[np.array([False, True])] = HOST[:1]
    b[:, 0] += HOST[:, 2]
    b[b > 2.5] = 7
    return b


STAYING = [
    *(
        lambda a, name=name: getattr(np, name)(*[a, HOST[0]][: getattr(np, name).nin])
        for name in sorted(resident.UFUNCS - {"invert", "bitwise_and", "bitwise_or"})
    ),
    *(
        lambda a, name=name: getattr(a[:1], name)(axis=1)
        for name in ("sum", "max", "min", "mean", "argmin", "argmax", "cumsum")
    ),
    *(lambda a, name=name: getattr(np, name)([a, HOST]) for name in sorted(resident.JOINS)),
    lambda a: ~(a > 1) & (HOST > 0) | (a < 0),
    lambda a: (a > 1).any(axis=0) * np.int8(3) + (a > 0).all(),
    lambda a: np.where(HOST > 1, 0, a) + np.where(np.True_, a, HOST),
    lambda a: np.clip(np.nan_to_num(a, nan=9, posinf=2), 0, HOST[0] ** 2),
    lambda a: np.fmax.reduce(a, axis=1, initial=0.0) + a[:, 3:].max(axis=1, initial=1),
    lambda a: np.vecdot(HOST[0], a) + np.roll(a, 1, -1).take(np.array([2]), 1).ravel(),
    lambda a: np.broadcast_arrays(a[:1], HOST)[0].T.swapaxes(0, 1).reshape(-1).astype("float32"),
    lambda a: np.zeros_like(a, int, shape=3) + np.broadcast_to(HOST[0], (2, 3)) * a[[1, 0]],
    _assigned,
]
LEAVING = [
    lambda a: np.sort(a) + np.sin(a) + np.prod(a),
    lambda a: np.maximum.accumulate(a, axis=1) @ HOST[0],
    lambda a: np.add(a, 1, out=a.copy(), where=HOST > 1),
    lambda a: np.add(a, 1, out=np.empty((2, 3))),
]


def all_cases():
    place = backends.load("cupy").place
    with np.errstate(all="ignore"):
        return [np.asarray(case(place(HOST))) for case in (*STAYING, *LEAVING)]


def test_the_answers_are_numpys(card):
    with np.errstate(all="ignore"):
        for found, case in zip(all_cases(), (*STAYING, *LEAVING), strict=True):
            assert found.dtype == case(HOST).dtype
            assert_allclose(found, case(HOST))


@pytest.mark.parametrize("case", STAYING)
def test_it_stays_on_the_device(card, case):
    assert isinstance(case(backends.load("cupy").place(HOST)), resident.Resident)


@pytest.mark.parametrize(
    "write",
    [
        lambda a: np.clip(a, 0, 1, out=a),
        lambda a: a.fill(7),
        lambda a: np.copyto(a, 5),
        lambda a: np.add.at(a, [0], 9),
        lambda a: np.moveaxis(a, 0, 0).__setitem__(0, 9),
        lambda a: np.put(a, [0], 9),
        lambda a: np.cumsum(a, axis=0, out=a),
        lambda a: a.sum(axis=0, out=a[0]),
        lambda a: a[np.array([2])],
        lambda a: a.__setitem__((0, [3]), 1),
    ],
)
def test_what_cannot_be_done_on_the_device_is_refused_and_not_lost(card, write):
    with pytest.raises((TypeError, ValueError, AttributeError, IndexError)):
        write(backends.load("cupy").place(HOST))
