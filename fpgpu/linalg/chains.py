"""One member's generator as a sparse Markov chain, on the host.

Its states are the cells, and after them the relays through which transfers and spreads pass. A
relay holds no mass, so no shift acts on it. Without relays those parts would fill the matrix.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.flux.generator import Generator

_FEW_RELAYS = 400  # Free: so many fill the factors little, even if all are joined.


# Measured: factors take about two seconds if a section through the grid has so many unknowns.
_LARGEST_SECTION = 750


def can_factor(shape: tuple[int, ...], radius: int = 1) -> bool:
    """Whether sparse elimination suits a stencil of this radius.

    Its work is the cube of a section's cells. In the plane that grows slowly with the grid.
    """
    size = math.prod(shape)
    section = size // max(shape)
    return section * section <= size or radius * section <= _LARGEST_SECTION


class Chain(NamedTuple):
    """Entry (i, j) of `jumps` is the rate from state j to state i. `sink` leaves for good."""

    jumps: Any
    sink: Array
    cells: int
    ordering: str  # SuperLU's name for the order of elimination

    @classmethod
    def of(cls, system: Generator) -> "Chain":
        """That of the system's only member."""
        from scipy import sparse

        size = system.sink.size
        cells = np.arange(size, dtype=np.int32).reshape(system.sink.shape)
        targets = [np.roll(cells, shift, axis) for shift in (1, -1) for axis in system.cell_axes]
        rates = np.stack([*system.down, *system.up], axis=-1, dtype=np.float64).ravel()
        rows = np.stack(targets, axis=-1).ravel()
        entries = [(rates, rows, np.repeat(cells.ravel(), len(targets)))]
        states = size
        pace = max(float(rates.max()), float(system.sink.max()))  # Of relays. Any would do.
        for into, (shares, cell, relay), count in _relays(system):
            entries += [(into[0], states + into[1], into[2]), (pace * shares, cell, states + relay)]
            states += count
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        jumps = sparse.csc_array((values, (rows, columns)), (states, states))
        jumps.eliminate_zeros()
        sink = np.zeros(states)
        sink[:size] = (system.sink if system.final_sink is None else system.final_sink).ravel()
        ordering = "MMD_AT_PLUS_A"  # It takes the square of the cells that a relay joins.
        if len(system.up) == 1 and size < states <= size + max(size // 2, _FEW_RELAYS):
            ordering = "NATURAL"
        elif len(system.up) == 1 and system.spreads and not system.transfers:
            ordering = "COLAMD"
        return cls(jumps, sink, size, ordering)

    def factors(self, matrix: Any, states: Array | None = None) -> Any:
        """The LU factors of a matrix of this chain's pattern, on all its states or on some."""
        if self.ordering != "NATURAL":
            return sparse_lu(matrix, self.ordering)
        # Along a line, each relay goes right after the last cell that it joins.
        places = np.arange(len(self.sink), dtype=float)
        rows, columns = self.jumps.tocoo().coords
        cell = np.minimum(rows, columns)
        places[self.cells :] = 0
        np.maximum.at(places, np.maximum(rows, columns), cell + 0.5)
        places[: self.cells] = np.arange(self.cells)
        order = np.argsort(places if states is None else places[states])
        return Permuted(sparse_lu(matrix[order][:, order], self.ordering), order)

    def matrix(self) -> Any:
        """−L. A relay that nothing passes through is left on its own."""
        from scipy import sparse

        diagonal = self.sink + self.jumps.sum(axis=0)
        diagonal[self.cells :] += diagonal[self.cells :] == 0
        return (sparse.diags_array(diagonal) - self.jumps).tocsc()

    def padded(self, values: Array) -> Array:
        """Values in the cells, along the first axis, with zeros in the relays."""
        zeros = np.zeros((len(self.sink) - self.cells, *values.shape[1:]), values.dtype)
        return np.concatenate([values, zeros]) if len(zeros) else values

    def inverse(self, shift: complex, response: Any = None) -> Callable[..., Array]:
        """(shift − L − response)⁻¹ by plain LU, for vectors in rows. It takes "T" to transpose."""
        from scipy import sparse

        matrix = self.matrix() + sparse.diags_array(self.padded(np.full(self.cells, shift)))
        factors = self.factors((matrix if response is None else matrix - response).tocsc())
        return lambda rows, how="N": factors.solve(self.padded(rows.T), how)[: self.cells].T


class Permuted(NamedTuple):
    """The factors of a matrix whose states were put in another `order`."""

    factors: Any
    order: Array

    def solve(self, rhs: Array, how: str = "N") -> Array:
        """As SuperLU's own."""
        solved = self.factors.solve(rhs[self.order], how)
        x = np.empty_like(solved)
        x[self.order] = solved
        return np.asarray(x)


def _relays(system: Generator) -> list[tuple[tuple[Array, ...], tuple[Array, ...], int]]:
    """For each part: the entries into its relays, those out of them, and how many it has."""
    cells = np.arange(system.sink.size)
    parts: list[tuple[tuple[Array, ...], tuple[Array, ...], int]] = [
        ((each.rates.ravel(), 0 * cells, cells), (each.landing.ravel(), cells, 0 * cells), 1)
        for each in system.transfers
    ]
    for rates, _, (relays,) in system.spreads:
        into, out = (each.tocoo() for each in relays)
        entries = into.data * rates.ravel()[into.col], into.row, into.col
        parts.append((entries, (out.data, out.row, out.col), into.shape[0]))
    return parts


def count_traps(system: Generator) -> int:
    """The number of separate sets of cells that mass can never leave."""
    from scipy.sparse.csgraph import connected_components

    chain = Chain.of(system)
    jumps = chain.jumps.tocoo()
    count, labels = connected_components(jumps, connection="strong")
    leaky = np.zeros(count, bool)
    leaky[labels[jumps.col[labels[jumps.col] != labels[jumps.row]]]] = True
    leaky[labels[chain.sink > 0]] = True
    leaky[np.setdiff1d(labels, labels[: chain.cells])] = True  # Relays that are never used
    return int(count - leaky.sum())


def sparse_lu(matrix: Any, ordering: str) -> Any:
    """SuperLU's factors of an M-matrix."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    # Diagonal pivots keep the signs of an M-matrix, so substitution never subtracts.
    options = {"permc_spec": ordering, "diag_pivot_thresh": 0.0}
    try:
        return splu(matrix, **options, options={"SymmetricMode": True})
    except MemoryError:
        raise ProblemError(
            f"A direct solve on {matrix.shape[0]:,} cells has run out of memory. Use fewer cells, "
            "or cycle='red-black'."
        ) from None
    except RuntimeError:
        # Exactly singular. A slight leak gives factors good enough to find the well to pin.
        return splu((matrix + sparse.diags_array(1e-12 * matrix.diagonal())).tocsc(), **options)
