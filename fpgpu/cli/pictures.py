"""fpgpu plot"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from fpgpu import checks, plot
from fpgpu.errors import ProblemError
from fpgpu.model.parameters import constant
from fpgpu.plot.fits import draw_fit, draw_groups
from fpgpu.storage import files, fits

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
    verify: bool = True,
) -> Path:
    """Draw a result file into a picture file, and return its path."""
    matplotlib.use("Agg")
    kind = checks.choice("plot kind", kind, (*plot.KINDS, "animation"))
    if kind == "auto" and out is not None and out.suffix.lower() == ".gif":
        kind = "animation"
    endings = (".gif",) if kind == "animation" else (".png", ".pdf", ".svg", ".jpg")
    picks = {name.strip(): value for name, _, value in (each.partition("=") for each in at)}
    records = fits.read(result)
    if records and (kind != "auto" or over):
        raise ProblemError(f"{result} holds a fit, which has one picture. Drop --kind and --over.")
    out = files.as_path(out) if out else _beside(files.as_path(result), endings[0], force)
    if out.suffix.lower() not in endings:
        raise ProblemError(f"Cannot draw this into {out}. End it in {' or '.join(endings)}.")
    files.refuse_existing(out, force)
    if records:
        _save(_figure_of_fits(records, list(picks.values())), out)
        return out
    values = {name: constant(f"--at {name}", value) for name, value in picks.items()}
    with files.open_dataset(result, verify) as dataset:
        if kind == "animation":
            with files.writing(out):
                out.parent.mkdir(parents=True, exist_ok=True)
                plot.animate(dataset, out, values)
        else:
            _save(plot.draw(dataset, kind, over, values), out)
    return out


def _figure_of_fits(records: fits.Records, picked: list[str]) -> Figure:
    fitted = fits.succeeded(records)
    if picked and picked[0] not in fitted:
        raise checks.unknown("group", picked[0], filter(None, fitted))
    if picked or len(fitted) == 1:
        return draw_fit(fitted[picked[0] if picked else next(iter(fitted))])
    return draw_groups(fitted)


def _save(figure: Figure, out: Path) -> None:
    marked: dict[str, Any] = (
        {"metadata": {"Software": _MARK}} if out.suffix.lower() == ".png" else {}
    )
    with files.writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(out, dpi=120, **marked)
    plt.close(figure)
