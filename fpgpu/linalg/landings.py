"""The mass that lands again, on top of any solver for the stencil alone.

Transfers go by Woodbury's formula. Spreads go by Neumann's series, in which term k is the mass that
has jumped k times. Where that would take long, the whole system is factored instead.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.flux.jumps import Spread
from fpgpu.linalg.direct import Device, Direct
from fpgpu.linalg.woodbury import Woodbury

# From a right-hand side, and perhaps a guess, to the solution. It may overwrite both.
Solve = Callable[..., Array]

_LEFT_OUT = 1e-15  # Derived: the share of the mass that the series may miss is that of rounding.
_TERM = (60.0, 0.05)  # Measured: the microseconds of one term, for each call and for each cell
_FACTORING = (1500.0, 6.0)  # Measured: the same for sparse factors,
_FACTORED_SOLVE = (30.0, 0.1)  # Measured: and for a solve with them
_FEW_RELAYS = 300  # Free: more than these fill the factors, as the root of their number.


def with_landings(
    kernels: Device,
    system: Generator,
    factor_stencil: Callable[[Generator], Solve],
    uses: int,
    transpose: bool = False,
) -> Solve:
    """The solver of −`system` x = b or its transpose, for about so many `uses`."""
    terms = _terms(system)
    if terms and (len(system.up) > 1 or _factoring_pays(system, terms, uses)):
        return directly(kernels, system, transpose)
    solve = factor_stencil(system.stencil())
    if system.transfers:
        # To one term of the series, mass that spreads is gone.
        assert system.final_sink is not None
        gone = sum((each.landed for each in system.spreads), system.final_sink)
        woodbury = Woodbury(dataclasses.replace(system, final_sink=gone), solve, transpose)
        solve = partial(_completed, solve, woodbury)
    return partial(_summed, solve, system.spreads, int(terms), transpose) if terms else solve


def directly(kernels: Device, system: Generator, transpose: bool) -> Solve:
    """The same by sparse elimination, member by member."""
    direct = Direct(kernels)
    rows = list(range(len(system.sink)))
    for row in rows:
        direct.factor(system, row)
    return lambda rhs, guess=None: direct.solve(rhs, rows, rhs, transpose)


def _terms(system: Generator) -> float:
    """How many the series needs. Each is smaller by the chance of jumping before being sunk."""
    if not system.spreads:
        return 0
    assert system.final_sink is not None
    rate = float(sum(each.rates.max() for each in system.spreads))
    sink = float(system.final_sink.min())
    if not rate:
        return 0
    return math.log(_LEFT_OUT) // -math.log1p(sink / rate) + 1 if sink > 0 else math.inf


def _factoring_pays(system: Generator, terms: float, uses: int) -> bool:
    """The series takes all members in each call, and the factors one."""
    members, cells = system.sink.shape
    relays = sum(each.relays[0].collect.shape[0] for each in system.spreads)
    filled = cells * math.sqrt(max(relays / _FEW_RELAYS, 1))
    by_series = uses * terms * (_TERM[0] / members + _TERM[1] * cells)
    solving = uses * (_FACTORED_SOLVE[0] + _FACTORED_SOLVE[1] * filled)
    return bool(_FACTORING[0] + _FACTORING[1] * filled + solving < by_series)


def _completed(solve: Solve, woodbury: Woodbury, rhs: Array, guess: Array | None = None) -> Array:
    x = solve(rhs, guess)
    woodbury.complete(x)
    return x


def _summed(
    solve: Solve,
    spreads: tuple[Spread, ...],
    terms: int,
    transpose: bool,
    rhs: Array,
    guess: Array | None = None,
) -> Array:
    term = solve(rhs, guess)
    x = np.copy(term)
    for _ in range(terms):
        landed = [each.gains(term) if transpose else each.arrivals(term) for each in spreads]
        term = solve(sum(landed[1:], landed[0]))
        x += term
    return x
