"""fpgpu run"""

import warnings
from collections.abc import Mapping
from pathlib import Path

import click

from fpgpu.batch import cluster
from fpgpu.batch.run import run_batch
from fpgpu.batch.runfile import read_run_file
from fpgpu.cli.summary import show_report
from fpgpu.errors import AccuracyWarning
from fpgpu.model.sweep import Members
from fpgpu.readers.columns import Origin
from fpgpu.storage import files

SOME_FAILED = 3


def run_file(
    file: str,
    out: Path | None,
    overrides: tuple[str, ...],
    workers: int | None,
    gpus: str | None,
    scheduler: str | None,
    plot: bool,
    force: bool,
    **flags: str | None,
) -> int:
    """Run, summarise and draw. Returns the exit code."""
    if gpus is not None:
        flags["backend"] = flags["backend"] or "cupy"
    sections = {"task": "solve", "backend": "solve", "keep": "output", "memory": "output"}
    flagged = [
        f"{sections[name]}.{name}={value}" for name, value in flags.items() if value is not None
    ]
    spec = read_run_file(file, [*overrides, *flagged])
    out = files.as_path(out) if out else Path(f"{Path(file).stem}.nc")
    origins = dict(spec.problem.origins)
    if isinstance(spec.sweep, Members) and spec.sweep.origin:
        origins["sweep"] = spec.sweep.origin
    guard_inputs(out, spec.path, origins, plot)

    with (
        cluster.connect(workers, gpus, scheduler) as client,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", AccuracyWarning)  # The summary has them.
        report = run_batch(
            spec.problem,
            out,
            task=spec.task,
            sweep=spec.sweep,
            overwrite=force,
            client=client,
            progress=True,
            **spec.options,
        )
    show_report(report, spec.problem)
    if plot and len(report.failures) < report.members:
        draw_beside(out, force)
    return SOME_FAILED if report.failures else 0


def guard_inputs(out: Path, file: Path | None, origins: Mapping[str, Origin], plot: bool) -> None:
    """Say what was read, once it is clear that neither the result nor its picture replaces it."""
    files.kind_of(out)
    inputs = [origin.path for origin in origins.values()] + ([file.resolve()] if file else [])
    for path in (out, out.with_suffix(".png"))[: 1 + plot]:
        files.refuse_inputs(path, inputs)
    for what, origin in origins.items():
        click.echo(f"Read {what} from {origin.path.name}: {origin.taken}.")


def draw_beside(out: Path, force: bool) -> None:
    """A picture that is in the way is no reason to refuse a night's work, or to lose it."""
    picture = out.with_suffix(".png")
    if picture.exists() and not force:
        click.echo(f"No plot: {picture} exists. Replace it with: fpgpu plot {out} --force")
        return
    from fpgpu.cli.pictures import plot_result

    click.echo(f"Plot: {plot_result(out, out=picture, force=force, verify=False)}")
