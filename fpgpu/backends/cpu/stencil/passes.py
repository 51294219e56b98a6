"""Passes over any stencil. Its diagonals lie in groups of rows, so that a pass streams through."""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel, plain, workspace
from fpgpu.backends.cpu.lanes import FLUSH_SUBNORMALS, WIDTH, load, store, swap_float_mode
from fpgpu.flux.banded import Banded
from fpgpu.linalg.explicit.passes import Passes, Recurrence


class _Matrix(NamedTuple):
    """The rest is a CSR matrix of those `rows` that have any. Columns count the padding too."""

    diagonals: Array  # (group, diagonal, lane)
    offsets: Array
    rows: Array
    starts: Array
    columns: Array
    values: Array


@helper
def _rest(out: Array, matrix: _Matrix, now: Array) -> None:
    for row in range(len(matrix.rows)):
        total = 0.0
        for entry in range(matrix.starts[row], matrix.starts[row + 1]):
            total += matrix.values[entry] * now[matrix.columns[entry]]
        out[matrix.rows[row]] = total


@kernel
def stencil_passes(
    now: Array,
    before: Array,
    padding: int,
    matrix: _Matrix,
    rest: Array,
    source: Array,
    sums: Array,
    recurrence: Recurrence,
) -> None:
    """As `Passes.advance`. Each term takes the place of the one before last."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    diagonals = matrix.diagonals
    offsets = matrix.offsets
    for done in range(len(recurrence.damping)):
        latest = before if done % 2 else now
        older = now if done % 2 else before
        _rest(rest, matrix, latest)
        for group in range(len(diagonals)):
            first = group * WIDTH
            product = load(rest, first)
            for k in range(len(offsets)):
                product += load(diagonals, (group, k, 0)) * load(latest, first + offsets[k])
            term = recurrence.scale * product + recurrence.shift * load(latest, padding + first)
            term -= recurrence.damping[done] * load(older, padding + first)
            if len(source):
                term += recurrence.supply[done] * load(source, first)
            store(older, padding + first, term)
            for k in range(len(sums)):
                store(sums, (k, first), load(sums, (k, first)) + recurrence.weights[done, k] * term)
    swap_float_mode(mode)


class NumbaPasses(Passes):
    """Terms are padded with zeros on both sides, so that no load needs a check."""

    def __init__(self, matrix: Banded) -> None:
        super().__init__(matrix)
        self._size = matrix.depths.size
        groups = -(-self._size // WIDTH)
        offsets = matrix.bands.offsets.astype(np.int64)
        self._padding = -(-int(np.abs(offsets).max()) // WIDTH) * WIDTH
        diagonals = workspace((groups, len(offsets)), float)
        whole = self._size // WIDTH
        for k, row in enumerate(matrix.by_rows()):
            diagonals[:whole, k] = row[: whole * WIDTH].reshape(whole, WIDTH)
            diagonals[whole:, k, : self._size % WIDTH] = row[whole * WIDTH :]
        rest = matrix.rest
        rows = np.flatnonzero(np.diff(rest.indptr))
        tables = rows, np.append(rest.indptr[rows], rest.nnz), rest.indices + self._padding
        rows, starts, columns = (plain(each, np.uint32) for each in tables)
        values = plain(rest.data, float)
        self._matrix = _Matrix(diagonals, offsets + self._padding, rows, starts, columns, values)
        self._now, self._before = workspace(
            (2, groups + 2 * self._padding // WIDTH), float
        ).reshape(2, -1)
        self._rest, self._supply, *_ = workspace((2, groups), float).reshape(2, -1)
        self._inner = slice(self._padding, self._padding + self._size)

    def begin(self, first: Array, source: Array | None, weights: Array) -> None:
        self._now[self._inner] = first.ravel()
        self._before[:] = 0
        self._source = self._supply[: 0 if source is None else None]
        if source is not None:
            self._supply[: self._size] = source.ravel()
        self._sums = np.multiply.outer(weights, self._now[self._padding :][: len(self._rest)])

    def advance(self, recurrence: Recurrence) -> None:
        (scale, shift, *by_pass) = recurrence
        tables = (plain(np.asarray(each), float) for each in by_pass)
        recurrence = Recurrence(float(scale), float(shift), *tables)
        terms = [self._now, self._before]
        others = self._matrix, self._rest, self._source, self._sums
        stencil_passes(*terms, self._padding, *others, recurrence)
        self._now, self._before = terms[::-1] if len(recurrence.damping) % 2 else terms

    def latest(self) -> Array:
        return np.asarray(self._now[self._inner].reshape(self.matrix.shape))

    def sums(self) -> Array:
        return np.asarray(self._sums[:, : self._size].reshape(-1, *self.matrix.shape))
