"""fpgpu plot"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt

from fpgpu import checks, plot
from fpgpu.errors import ProblemError
from fpgpu.model.problem import constant
from fpgpu.storage import files

_MARK = "fpgpu"


def _beside(result: Path, ending: str, force: bool) -> Path:
    """The result's own name. If `run` has drawn a picture there already, the next that is free."""
    path = result.with_suffix(ending)
    if force or not path.is_file() or f"Software\0{_MARK}".encode() not in path.read_bytes()[:200]:
        return path
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in names if not name.exists())


def plot_result(
    result: Path,
    kind: str = "auto",
    over: str | None = None,
    at: Sequence[str] = (),
    out: Path | None = None,
    force: bool = False,
) -> Path:
    """Draw a result file into a picture file, and return its path."""
    matplotlib.use("Agg")
    kind = checks.choice("plot kind", kind, (*plot.KINDS, "animation"))
    if kind == "auto" and out is not None and out.suffix.lower() == ".gif":
        kind = "animation"
    endings = (".gif",) if kind == "animation" else (".png", ".pdf", ".svg", ".jpg")
    picks = {}
    for name, _, value in (each.partition("=") for each in at):
        picks[name.strip()] = constant(f"--at {name}", value)

    with files.open_dataset(result) as dataset:
        out = files.as_path(out) if out else _beside(files.as_path(result), endings[0], force)
        if out.suffix.lower() not in endings:
            raise ProblemError(f"Cannot draw this into {out}. End it in {' or '.join(endings)}.")
        files.refuse_existing(out, force)
        with files.writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
            if kind == "animation":
                plot.animate(dataset, out, picks)
            else:
                figure = plot.draw(dataset, kind, over, picks)
                marked: dict[str, Any] = (
                    {"metadata": {"Software": _MARK}} if out.suffix.lower() == ".png" else {}
                )
                figure.savefig(out, dpi=120, **marked)
                plt.close(figure)
    return out
