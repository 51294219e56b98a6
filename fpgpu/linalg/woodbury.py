"""Transfers of rank one, on top of any solver for the stencil alone.

Let y solve the system in which transferred mass is simply lost, and let z_j be its response to
a unit flux at the landing of transfer j. Then x = y + Σ J_j z_j, where the fluxes J solve

    J_i = rates_i·y + Σ_j (rates_i·z_j) J_j.

That is Woodbury's formula (Hager, SIAM Review 31, 1989). The small system is again one of jumps,
from transfer to transfer, so it too is eliminated without a subtraction.
"""

from collections.abc import Callable

from fpgpu.arrays import Array, total
from fpgpu.flux.generator import Generator


class Woodbury:
    """Completes the solves of a stencil. `solve` may overwrite its argument."""

    def __init__(self, generator: Generator, solve: Callable[[Array], Array]) -> None:
        self._transfers = generator.transfers
        self._responses = [solve(each.landing.copy("K")) for each in self._transfers]
        count = len(self._transfers)
        # Of the mass that lands from j, so much next leaves by i, and so much is sunk for good.
        self._onward = [[total(i.rates * z) for z in self._responses] for i in self._transfers]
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

    def complete(self, masses: Array) -> None:
        """Turn the stencil's solution into the whole one, in place."""
        count = len(self._transfers)
        fluxes = [total(each.rates * masses) for each in self._transfers]
        for j in range(count):
            for i in range(j + 1, count):
                fluxes[i] = fluxes[i] + self._onward[i][j] * (fluxes[j] / self._pivots[j])
        for j in reversed(range(count)):
            arriving = (self._onward[j][k] * fluxes[k] for k in range(j + 1, count))
            fluxes[j] = sum(arriving, fluxes[j]) / self._pivots[j]
            masses += fluxes[j] * self._responses[j]
