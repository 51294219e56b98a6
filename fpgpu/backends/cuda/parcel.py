"""The host's arrays that one launch needs, sent to the device in one piece."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.backends.cuda.resident import Resident

_ALIGNMENT = 16  # Derived: bytes, of the widest load


class Located(NamedTuple):
    """An array as a kernel sees it. Its address is `offset` in the parcel, if that is not None."""

    array: Any
    offset: int | None


class Parcel:
    """Takes arrays wherever they are, and then gives their addresses on the device."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._contents: list[Located] = []
        self._size = 0
        self._sent: Any = None

    def add(self, values: Any, element: np.dtype[Any]) -> Located:
        """Arrays of the solvers take the type `element`. A bare CuPy array must have it."""
        if isinstance(values, Resident):
            data = values.data.astype(element, copy=False)
            return Located(self._cupy.ascontiguousarray(data), None)
        if not isinstance(values, np.ndarray):
            return Located(values, None)
        located = Located(np.ascontiguousarray(values, element), self._size)
        self._contents.append(located)
        self._size += located.array.nbytes + -located.array.nbytes % _ALIGNMENT
        return located

    def send(self) -> None:
        """Upload all that was added."""
        if not self._size:
            return
        whole = np.empty(self._size, np.uint8)
        for array, offset in self._contents:
            whole[offset:][: array.nbytes] = array.reshape(-1).view(np.uint8)
        self._sent = self._cupy.asarray(whole)

    def address(self, located: Located) -> int:
        """That of an array, once the parcel is sent. One with no elements has none."""
        if not located.array.size:
            return 0
        if located.offset is None:
            return int(located.array.data.ptr)
        return int(self._sent.data.ptr + located.offset)
