"""An operator as one sparse matrix over all cells of all members, whatever its stencil.

Nearly all entries lie on a few diagonals, so a pass needs no indices for them. The rest are those
beside walls, across the seam of a ring, and of mass that lands again.
"""

import math
from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, at, typed
from fpgpu.flux.generator import Generator


class Banded(NamedTuple):
    """L is the sum of `bands` and `rest`, which are SciPy's DIA and CSR arrays.

    `depths` and `heights` are shaped (member, *cells). Their largest values bound the spectrum:
    its real parts lie from −depth to `growth`, and its imaginary parts within ±height.
    """

    bands: Any
    rest: Any
    depths: Array
    heights: Array
    growth: float = 0.0

    @classmethod
    def of(cls, system: Generator, volumes: Array | float = 1.0) -> "Banded":
        """That of a generator on the host that has no transfers."""
        from scipy import sparse

        assert not system.transfers
        shape = system.sink.shape
        diagonal = system.diagonal().astype(float)
        cells = np.arange(diagonal.size).reshape(shape)
        bands = defaultdict[int, Array](partial(np.zeros, shape), {0: -diagonal})
        rest = sparse.csr_array((cells.size, cells.size))
        heights = np.zeros(shape)
        room = np.ones(1) if system.room is None else system.room
        roots = np.sqrt(room * volumes + np.zeros(shape))
        for down, up, position in zip(system.down, system.up, system.cell_axes, strict=True):
            # Scaled by these roots, diffusion is symmetric, and the rest makes modes turn.
            above = np.roll(roots, -1, position)
            ratios = np.divide(roots, above, 0 * roots, where=above > 0)
            back = np.divide(np.roll(down, -1, position), ratios, 0 * roots, where=ratios > 0)
            skew = np.abs(up * ratios - back) / 2
            heights += skew + np.roll(skew, 1, position)
            for rates, step, end in ((down, -1, 0), (up, 1, -1)):
                # No mass gets into a cell that is left out, so it need pass none on.
                inner = np.array(rates * (room > 0), float, order="C")
                if (seam := inner[at(position, end)]).any():
                    ends = cells[at(position, -1 - end)].ravel(), cells[at(position, end)].ravel()
                    rest = rest + sparse.csr_array((seam.ravel(), ends), rest.shape)
                    seam[...] = 0
                bands[-step * stride(shape, position)] += inner
        for rates, _, relays in system.spreads:
            landings = [each.onward @ each.collect for each in relays] * (shape[0] // len(relays))
            rest = rest + sparse.block_diag(landings, "csr") @ sparse.diags_array(rates.ravel())
        depths = 2 * np.maximum(diagonal, diagonal - system.sink) - np.maximum(system.sink, 0)
        depths += sum(2 * each.landed for each in system.spreads)
        return cls(as_bands(bands), rest, depths, heights, max(-float(system.sink.min()), 0.0))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the masses."""
        return self.depths.shape

    def __matmul__(self, values: Array) -> Array:
        flat = values.ravel()
        return typed((self.bands @ flat + self.rest @ flat).reshape(values.shape))

    def transposed(self) -> "Banded":
        """The operator of the backward equation."""
        return self._replace(bands=self.bands.T, rest=self.rest.T.tocsr())

    def whole(self) -> Any:
        """All entries, as a CSC array."""
        return (self.bands.tocsc() + self.rest).tocsc()

    def mixed(self, own: float, other: "Banded", theirs: float) -> "Banded":
        """own·L + theirs·other, for two operators of one stencil."""
        bands = self.bands.copy()
        bands.data = own * bands.data + theirs * other.bands.data
        depths = abs(own) * self.depths + abs(theirs) * other.depths
        heights = abs(own) * self.heights + abs(theirs) * other.heights
        growth = abs(own) * self.growth + abs(theirs) * other.growth
        rest = own * self.rest + theirs * other.rest
        return Banded(bands, rest, depths, heights, growth)

    def slowed(self, clock: Array) -> "Banded":
        """L·diag(clock): the same process, with each cell's rates times a factor of its own."""
        bands = self.bands.copy()
        bands.data *= clock.ravel()
        rest = self.rest.copy()
        rest.data *= clock.ravel()[rest.indices]
        growth = self.growth * float(clock.max())
        return Banded(bands, rest, self.depths * clock, self.heights * clock, growth)

    def by_rows(self) -> Array:
        """The diagonals, with entry i of each in row i. SciPy keeps it in column i."""
        size = self.depths.size
        rows = np.zeros((len(self.bands.offsets), size))
        for row, offset, values in zip(rows, self.bands.offsets, self.bands.data, strict=True):
            row[max(-offset, 0) : max(size - offset, 0)] = values[max(offset, 0) : size + offset]
        return rows


class Flow(NamedTuple):
    """A way out of the cells: its column among the flows, and its rates from some of them."""

    column: int
    cells: tuple[Any, ...]
    rates: Array


class LinearSystem(NamedTuple):
    """dm/dt = L m + source. The flows' rates are those of `flows`, plus those that are `given`."""

    matrix: Banded
    source: Array | None
    flows: tuple[Flow, ...]
    given: Array  # (member, flow)

    def flow_rates(self, masses: Array, share: float = 1.0) -> Array:
        """As (member, flow), on the host. The rates that are given count with this `share`."""
        rates = share * self.given
        for column, cells, own in self.flows:
            taken = (masses[cells] * own).reshape(len(masses), -1).sum(axis=1)
            rates[:, column] += np.asarray(taken)
        return rates


def stride(shape: tuple[int, ...], position: int) -> int:
    """How far apart neighbours along one axis lie, among all cells in a row."""
    return math.prod(shape[position:][1:])


def as_bands(by_offset: dict[int, Array]) -> Any:
    """A DIA array. Each offset is a column less its row, and its entries go by their columns."""
    from scipy import sparse

    offsets = sorted(by_offset)
    data = np.stack([by_offset.pop(offset).ravel() for offset in offsets])
    return sparse.dia_array((data, offsets), (data.shape[1],) * 2)
