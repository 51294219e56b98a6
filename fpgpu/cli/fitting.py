"""fpgpu fit"""

import warnings
from pathlib import Path

import click

from fpgpu.cli.running import SOME_FAILED, draw_beside, guard_inputs
from fpgpu.cli.summary import show_fits
from fpgpu.errors import AccuracyWarning, ConvergenceError, ProblemError
from fpgpu.fitting.api import fit
from fpgpu.fitting.data.runfile import FitFile, Group, read_fit_file
from fpgpu.fitting.journal import FitJournal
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
    journal = FitJournal(out, spec)
    files.check_target(out, (), force or files.journal_of(out).exists())
    with journal.opened(force) as may_replace:
        files.check_target(out, (), may_replace)
        try:
            records = _fitted(spec, journal)
        except ProblemError:  # No group has anything to keep.
            journal.clear()
            raise
        show_fits(records, spec.title)
        fits.write(out, records, may_replace, spec.title)
        journal.clear()
    click.echo(f"Result: {out}")
    if plot:
        draw_beside(out, force)
    return SOME_FAILED if len(fits.succeeded(records)) < len(records) else 0


def _fitted(spec: FitFile, journal: FitJournal) -> fits.Records:
    """A group that cannot be fitted gets the reason, and does not stop the others."""
    records: dict[str | None, fits.FitRecord | str] = {}
    for count, (label, group) in enumerate(spec.groups.items(), 1):
        kept = None if isinstance(group, str) or label is None else journal.kept(group)
        records[label] = record = group if isinstance(group, str) else kept or _one(spec, group)
        if label is None:
            continue
        if not (kept or isinstance(record, str) or isinstance(group, str)):
            journal.keep(group, record)
        said = "failed" if isinstance(record, str) else record.headline + " (resumed)" * bool(kept)
        click.echo(f"{spec.title} {label} ({count} of {len(spec.groups)}): {said}", err=True)
    if not fits.succeeded(records):
        raise ProblemError(str(next(iter(records.values()), "No row is left to fit.")))
    return records


def _one(spec: FitFile, group: Group) -> fits.FitRecord | str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # The summary has them.
            fitted = fit(
                spec.problem, group.sets, spec.free, by=group.by, progress=True, **spec.options
            )
        for name in fitted.params if spec.intervals else ():
            fitted.interval(name)
        return record_of(fitted)
    except (ProblemError, ConvergenceError) as error:
        return str(error)
