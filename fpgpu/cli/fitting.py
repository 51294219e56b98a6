"""fpgpu fit"""

import warnings
from pathlib import Path

import click

from fpgpu.cli.running import SOME_FAILED, draw_beside, guard_inputs
from fpgpu.cli.summary import show_fits
from fpgpu.errors import AccuracyWarning, ProblemError
from fpgpu.fitting.api import fit
from fpgpu.fitting.data.runfile import FitFile, naming_lines, read_fit_file
from fpgpu.results.fit import record_of
from fpgpu.storage import files, fits


def fit_file(
    file: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    backend: str | None,
    plot: bool,
    force: bool,
) -> int:
    """Fit, summarise and draw. Returns the exit code."""
    file = files.as_path(file)
    spec = read_fit_file(file, [*overrides, *[f"fit.backend={backend}"] * (backend is not None)])
    out = files.as_path(out) if out else Path(f"{file.stem}.nc")
    origins = {**spec.problem.origins, "data": spec.origin}
    guard_inputs(out, file, origins, plot)
    files.check_target(out, (), force)
    records = _fitted(spec)
    show_fits(records, spec.title)
    fits.write(out, records, force, spec.title)
    click.echo(f"Result: {out}")
    if plot:
        draw_beside(out, force)
    return SOME_FAILED if len(fits.succeeded(records)) < len(records) else 0


def _fitted(spec: FitFile) -> fits.Records:
    """A group that cannot be fitted gets the reason, and does not stop the others."""
    records: dict[str | None, fits.FitRecord | str] = {}
    for count, (label, (data, columns)) in enumerate(spec.groups.items(), 1):
        try:
            with warnings.catch_warnings(), naming_lines(columns):
                warnings.simplefilter("ignore", AccuracyWarning)  # The summary has them.
                fitted = fit(spec.problem, data, spec.free, progress=True, **spec.options)
            record = record_of(fitted)
            records[label] = record
            said = record.headline
        except ProblemError as error:
            records[label] = str(error)
            said = "failed"
        if label is not None:
            click.echo(f"{spec.title} {label} ({count} of {len(spec.groups)}): {said}", err=True)
    if not fits.succeeded(records):
        raise ProblemError(str(next(iter(records.values()))))
    return records
