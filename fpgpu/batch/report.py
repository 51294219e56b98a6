"""What a batch tells its caller."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fpgpu.arrays import Array
from fpgpu.storage.header import Chunk

_LARGEST = ("mass_error", "error_estimate", "steps", "cycles", "direct", "wall_mass")
EXTREMES = (*_LARGEST, "least_density")


@dataclass
class BatchReport:
    """A summary of a finished batch. Its numbers are in the file: see `load`.

    Attributes
    ----------
    path : pathlib.Path
    backend : str
    members : int
    resumed : int
        Members that an earlier run had already finished.
    seconds : float
    on_cpu : tuple of str
        What ran on the CPU, as for any result.
    failures : dict of int to str
        Each failed member's name and reason, by flat index.
    warnings : list of str
        The paragraphs of the run's `AccuracyWarning`.
    worst : dict of str to ndarray
        Over all solved members and times: the least ``least_density``, and the largest
        ``mass_error``, ``error_estimate``, ``steps``, ``cycles``, ``direct`` and ``wall_mass``.
    """

    path: Path
    backend: str
    members: int
    resumed: int = 0
    seconds: float = 0.0
    failures: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    worst: dict[str, Array] = field(default_factory=dict)
    on_cpu: tuple[str, ...] = ()


def note_extremes(worst: dict[str, Array], chunk: Chunk) -> None:
    """Fold a chunk into `BatchReport.worst`."""
    for name in set(EXTREMES) & set(chunk.fields):
        values = chunk.fields[name]
        pick = np.fmax if name in _LARGEST else np.fmin
        extreme = pick.reduce(
            values.reshape(-1, values.shape[-1]) if name == "wall_mass" else values
        )
        worst[name] = pick(worst[name], extreme) if name in worst else extreme
