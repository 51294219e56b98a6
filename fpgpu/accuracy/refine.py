"""The one loop that refines: steps, grids and the likelihoods of fits."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

import numpy as np

from fpgpu.arrays import Array

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)


class Rung(Protocol[Result_co]):
    """A solve of some members, which has been compared with the coarser ones before it."""

    def verdict(self) -> tuple[Array, Result_co | None]:
        """Which members go on to the next rung, and the result of the others if there are any."""

    def pieces(self, going: Array) -> Iterable[Array]:
        """The rows that are `going`, in groups that can be refined at once."""

    def finer(self, rows: Array) -> "Rung[Result_co]":
        """The next rung, for some of the rows."""


def refine(rung: Rung[Result], members: int) -> Iterator[tuple[Array, Result]]:
    """Each member climbs until its rung says that it is done. Yields rows, with their result.

    It goes depth first, and lets go of a rung once its last piece has left it.
    """
    rows = np.arange(members)
    waiting: list[tuple[Rung[Result], Array, Array]] = []
    while True:
        going, result = rung.verdict()
        if result is not None:
            yield rows[~going], result
        if result is None or going.any():
            waiting += [(rung, piece, rows[piece]) for piece in rung.pieces(going)][::-1]
        if not waiting:
            return
        rung, piece, rows = waiting.pop()
        rung = rung.finer(piece)
