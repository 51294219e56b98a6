"""The experiments of M. M. Butt, "Numerical solution for Fokker-Planck equation using a
two-level scheme", recomputed with its red-black cycle."""

import warnings
from collections.abc import Callable
from pathlib import Path

from fpgpu import backends
from fpgpu.errors import AccuracyWarning
from fpgpu.paper import figures, tables
from fpgpu.storage import files


def reproduce(folder: Path, backend: str, overwrite: bool, say: Callable[[str], None]) -> None:
    """Write tables.md and the three figures into `folder`, and `say` each table."""
    if (name := backends.check_name(backend)) != "auto":
        backends.load(name)  # One that is missing should say so before anything is written.
    report = folder / "tables.md"
    for path in (report, *(folder / name for name in figures.FIGURES)):
        files.refuse_existing(path, overwrite)
    with files.writing(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The paper's coarse grids are meant.
        folder.mkdir(parents=True, exist_ok=True)
        parts = []
        for part in tables.all_tables(backend):
            say(part + "\n")
            parts.append(part)
        report.write_text("\n\n".join(parts) + "\n", "utf-8")
        for name, draw in figures.FIGURES.items():
            draw(backend).savefig(folder / name, dpi=110)
    say(f"Wrote {report} and {len(figures.FIGURES)} figures.")
