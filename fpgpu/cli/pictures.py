"""fpgpu plot"""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

from fpgpu import checks, plot
from fpgpu.errors import ProblemError
from fpgpu.model.problem import constant
from fpgpu.storage import files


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
        out = out or result.with_suffix(endings[0])
        if out.suffix.lower() not in endings:
            raise ProblemError(f"Cannot draw this into {out}. End it in {' or '.join(endings)}.")
        files.refuse_existing(out, force)
        with files.writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
            if kind == "animation":
                plot.animate(dataset, out, picks)
            else:
                figure = plot.draw(dataset, kind, over, picks)
                figure.savefig(out, dpi=120)
                plt.close(figure)
    return out
