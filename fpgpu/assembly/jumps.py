"""A problem's jumps on a grid."""

from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.terms import Terms
from fpgpu.errors import ProblemError
from fpgpu.flux.jumps import JumpRates, Relays
from fpgpu.grid.axes import Axis
from fpgpu.model.terms import JumpTerms
from fpgpu.quadrature import landing
from fpgpu.quadrature.landing import Law

_RATE_ADVICE = "It counts jumps in unit time: make it 0 or more."


def rates(terms: Terms, jumps: JumpTerms, times: Array) -> Array:
    """How often mass jumps from each cell."""
    samples = terms.sample(jumps.rate, times, advice=_RATE_ADVICE)
    masses = terms.integrals(jumps.rate, times, samples, keep_mean=True)
    return samples if masses is None else np.maximum(masses / terms.grid.volumes, 0)


def laws(terms: Terms, jumps: JumpTerms, times: Array) -> list[list[list[Law]]]:
    """By time, member and axis. There is one time, or one member, where nothing differs."""
    scope = terms.parameters((1, -1)) | {"t": times[:, None]}
    values = np.stack(np.broadcast_arrays(*(term(scope, 2) for term in jumps.terms[1:])), axis=-1)
    by_axis = values.reshape(*values.shape[:2], terms.grid.ndim, -1)
    for index, ends in enumerate(terms.problem.intervals):
        for wrong, reason in jumps.faults(ends, *np.moveaxis(by_axis[:, :, index], -1, 0)):
            terms.block.refuse(wrong.T, ProblemError, reason)
    return [
        [[Law.of(jumps.shape, *own) for own in member] for member in moment]
        for moment in by_axis.tolist()
    ]


def destinations(terms: Terms, jumps: JumpTerms, times: Array) -> JumpRates:
    """Where the jumps land, with a rate of 1."""
    grid = terms.grid
    found = laws(terms, jumps, times)
    leading = (len(found), len(found[0]))
    members = [each for moment in found for each in moment]
    if terms.scheme.smooth_start:
        widen = partial(landing.widened, is_reset=jumps.is_reset)
        reported = (terms.scheme.report_grid or grid).axes
        members = [list(map(widen, grid.axes, reported, each)) for each in members]
    if jumps.is_reset:
        cells, shares = map(
            np.array, zip(*(_reset(grid.axes, each) for each in members), strict=True)
        )
        shares = shares.reshape(*leading, -1, *[1] * grid.ndim)
        own: dict[str, object] = {"landing": cells.reshape(*leading, *grid.shape)}
    else:
        routes, by_cell = zip(*(_relays(grid.axes[0], each[0]) for each in members), strict=True)
        shares = np.reshape(by_cell, (*leading, -1, grid.size))
        own = {"relays": tuple(zip(*[iter(routes)] * leading[1], strict=True))}
    past = [shares[:, :, 1 + at] if wall.vanishes else None for at, wall in enumerate(grid.walls)]
    return JumpRates(np.ones(1), shares[:, :, 0], tuple(past), **own)  # type: ignore[arg-type]


@lru_cache(maxsize=4)  # Each block of a sweep asks again.
def _relays(axis: Axis, law: Law) -> tuple[Relays, Array]:
    return landing.relays(axis, law)


def _reset(axes: tuple[Axis, ...], law: list[Law]) -> tuple[Array, Array]:
    """The cells' shares in what lands, and the shares inside and on each wall."""
    lines = list(map(landing.landing, axes, law))
    inside = np.array([line[:-2].sum() for line in lines])
    so_far = np.cumprod([1, *inside])
    walls = [share * line[-2:] for share, line in zip(so_far, lines, strict=False)]
    # Where nothing lands, any shares will do.
    cells = [
        a[:-2] / b if b else 0 * a[:-2] + 1 / len(a[:-2])
        for a, b in zip(lines, inside, strict=True)
    ]
    return typed(reduce(np.multiply.outer, cells)), np.concatenate([so_far[-1:], *walls])


def as_diffusion(terms: Terms, times: Array, scope: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The drift and the diffusion that jumps by an amount add on large scales, and the reset rate.

    `scope` holds the places. The jumps are those of the first of `times`.
    """
    ndim = terms.grid.ndim + 2
    drift = diffusion = resets = np.zeros((1,) * ndim)
    for jumps in terms.problem.jump_terms:
        rate = jumps.rate(scope, ndim)
        if jumps.is_reset:
            resets = resets + rate
            continue
        amounts = [each[0] for each in laws(terms, jumps, times)[0]]
        drift = drift + rate * np.array([[each.mean] for each in amounts])
        diffusion = diffusion + rate * np.array([[a.mean**2 + a.variance] for a in amounts]) / 2
    return drift, diffusion, resets
