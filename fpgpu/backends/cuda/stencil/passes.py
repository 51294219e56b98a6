"""Passes over any stencil on the device. Each is one launch, and none waits for another."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.backends.cuda import structs
from fpgpu.backends.cuda.modules import Modules
from fpgpu.backends.cuda.parcel import Parcel
from fpgpu.backends.cuda.resident import Resident, on_device
from fpgpu.flux.banded import Banded
from fpgpu.linalg.explicit.passes import Passes, Recurrence

_DOUBLE = np.dtype(float)
_THREADS = 128  # Free: small blocks spread even a modest grid over all multiprocessors.


class CudaPasses(Passes):
    """The matrix is uploaded once, in one piece."""

    def __init__(self, cupy: Any, modules: Modules, matrix: Banded) -> None:
        super().__init__(matrix)
        self._cupy = cupy
        self._kernel = modules.function("stencil_pass", _DOUBLE)
        rest = matrix.rest
        offsets = matrix.bands.offsets
        tables = offsets, matrix.by_rows(), rest.indptr, rest.indices, rest.data
        self._parcel = Parcel(cupy)
        located = structs.located(
            structs.SparseMatrix(len(offsets), *tables), _DOUBLE, self._parcel
        )
        self._parcel.send()
        self._packed = structs.pack(located, _DOUBLE, self._parcel)

    def place(self, values: Array) -> Array:
        data = on_device(self._cupy, values).astype(float, copy=False)
        return typed(Resident(self._cupy, self._cupy.ascontiguousarray(data)))

    def _bare(self, values: Array) -> Any:
        return on_device(self._cupy, self.place(values))

    def begin(self, first: Array, source: Array | None, weights: Array) -> None:
        self._now = self._bare(first).copy()
        self._before = self._cupy.zeros(first.shape)
        self._source = None if source is None else self._bare(source)
        self._sums = self._cupy.empty((len(weights), *first.shape))
        for at, weight in enumerate(weights.tolist()):
            self._cupy.multiply(self._now, weight, out=self._sums[at])

    def advance(self, recurrence: Recurrence) -> None:
        count = self._now.size
        fixed = np.int64(count), self._packed, *map(np.float64, recurrence[:2])
        flags = np.int32(self._source is not None), np.int32(len(self._sums))
        source = self._sums if self._source is None else self._source
        for damping, supply, weights in zip(*recurrence[2:], strict=True):
            terms = [self._now, self._before]
            numbers = damping, supply, weights[0], weights[-1]
            arguments = (*fixed, *numbers, *flags, source, *terms, self._sums)
            self._kernel((-(-count // _THREADS),), (_THREADS,), arguments)
            self._before, self._now = terms

    def latest(self) -> Array:
        return typed(Resident(self._cupy, self._now))

    def sums(self) -> Array:
        return typed(Resident(self._cupy, self._sums))
