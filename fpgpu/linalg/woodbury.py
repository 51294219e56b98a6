"""Transfers of rank one, on top of any solver for the stencil alone.

Let y solve the system in which transferred mass is simply lost, and let z_j be its response to
a unit flux at the landing of transfer j. Then x = y + Σ J_j z_j, where the fluxes J solve

    J_i = rates_i·y + Σ_j (rates_i·z_j) J_j.

That is Woodbury's formula (Hager, SIAM Review 31, 1989). The small system is again one of jumps,
from transfer to transfer, so it too is eliminated without a subtraction.
"""

from collections.abc import Callable

from fpgpu.arrays import Array, total, weighted_total
from fpgpu.flux.generator import Generator


def _transposed(table: list[list[Array]]) -> list[list[Array]]:
    return list(map(list, zip(*table, strict=True)))


class Woodbury:
    """Completes the solves of a stencil, or its `transpose`. `solve` may overwrite its argument."""

    def __init__(
        self, generator: Generator, solve: Callable[[Array], Array], transpose: bool = False
    ) -> None:
        rates, landings = zip(*generator.transfers, strict=True)
        self._readings, given = (landings, rates) if transpose else (rates, landings)
        self._responses = [solve(each.copy("K")) for each in given]
        count = len(given)
        # Of the mass that lands from j, so much next leaves by i, and so much is sunk for good.
        self._onward = [[total(i * z) for z in self._responses] for i in self._readings]
        assert generator.final_sink is not None
        if transpose:
            self._onward = _transposed(self._onward)
            sinks = solve(generator.final_sink.copy("K"))
            sunk = [total(each * sinks) for each in landings]
        else:
            sunk = [total(generator.final_sink * z) for z in self._responses]
        self._pivots = []
        for j in range(count):
            later = range(j + 1, count)
            pivot = sum((self._onward[i][j] for i in later), sunk[j])
            self._pivots.append(pivot)
            for k in later:
                share = self._onward[j][k] / pivot
                sunk[k] = sunk[k] + sunk[j] * share
                for i in later:
                    self._onward[i][k] = self._onward[i][k] + self._onward[i][j] * share
        if transpose:
            self._onward = _transposed(self._onward)

    def complete(self, masses: Array) -> None:
        """Turn the stencil's solution into the whole one, in place."""
        count = len(self._readings)
        fluxes = [weighted_total(each, masses) for each in self._readings]
        for j in range(count):
            for i in range(j + 1, count):
                fluxes[i] = fluxes[i] + self._onward[i][j] * (fluxes[j] / self._pivots[j])
        for j in reversed(range(count)):
            arriving = (self._onward[j][k] * fluxes[k] for k in range(j + 1, count))
            fluxes[j] = sum(arriving, fluxes[j]) / self._pivots[j]
            masses += fluxes[j] * self._responses[j]
