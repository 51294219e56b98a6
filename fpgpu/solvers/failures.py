"""Errors that name the members whose linear solves have failed."""

import contextlib
from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ConvergenceError, ProblemError, UnsettledFlux
from fpgpu.job.job import Job
from fpgpu.job.parts import Purpose
from fpgpu.linalg.sparse_direct import Trapped
from fpgpu.model.sweep import Block


def refuse_failed(block: Block, failed: Array) -> None:
    """Raise for members on which the red-black cycle gave up."""
    block.refuse(
        failed,
        ConvergenceError,
        "The red-black cycle diverged or stalled. Use cycle='auto', which falls back on a direct "
        "solve, or try shorter steps, more cells or fp.RedBlack(restriction='mean').",
    )


def refuse_unsettled(job: Job, block: Block, unsettled: Array) -> None:
    """Raise for members whose rates, which follow the density, did not come to rest."""
    block.refuse(
        unsettled & (job.method.purpose is Purpose.ANSWER),
        UnsettledFlux,
        "The iteration for the corrected flux or the correlation did not converge, as happens when "
        "the cells are too wide for the density. Use more cells, or a domain that fits it closely.",
    )


@contextlib.contextmanager
def naming_trapped(block: Block) -> Iterator[None]:
    """Turn a singular system into an error that names its member."""
    try:
        yield
    except Trapped as trapped:
        reason = f"The problem cannot be solved: {trapped}. Add noise."
        raise block.error(np.arange(len(block)) == trapped.row, ProblemError, reason) from None
