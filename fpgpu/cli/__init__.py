"""The fpgpu command. Each subcommand imports what it needs when it runs, so help is instant."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from fpgpu.cli.signals import signal_behind, stopping_on_signals
from fpgpu.errors import FpgpuError, ProblemError
from fpgpu.version import __version__

FAILED = 1
BAD_INPUT = 2
_PATH = click.Path(path_type=Path)
_force = click.option("--force", is_flag=True, help="Replace existing output, and start afresh.")
_backend = click.option("--backend", metavar="NAME", help="auto, cupy, numba or numpy.")
_out = click.option(
    "--out", "-o", type=_PATH, help="Result: .nc, .zarr or .csv. [default: NAME.nc]"
)
_set = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override the file."
)
_plot = click.option(
    "--plot/--no-plot", default=True, help="Draw a PNG beside the result. [default: plot]"
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="fpgpu")
def commands() -> None:
    """Solve Fokker-Planck equations. Try: fpgpu run double-well"""


@commands.command()
@click.argument("file")
@_out
@_set
@click.option(
    "--task",
    metavar="NAME",
    help="solve, steady-state, first-passage, relaxation-rates, modes or backward.",
)
@_backend
@click.option("--keep", metavar="WHAT", help="all, density (no currents) or moments.")
@click.option("--memory", metavar="SIZE", help="Budget for arrays, such as 500MB. [default: 1GB]")
@click.option("--workers", type=int, metavar="N", help="Start N local Dask workers.")
@click.option("--gpus", metavar="0,1", help="Start one Dask worker for each device.")
@click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster.")
@_plot
@_force
def run(**arguments: Any) -> int:
    """Solve a run file, or a bundled example. The same command resumes a stopped run."""
    from fpgpu.cli.running import run_file

    return run_file(**arguments)


@commands.command()
@click.argument("file", type=_PATH)
@_out
@_set
@_backend
@_plot
@_force
def fit(**arguments: Any) -> int:
    """Fit the model in a run file to the CSV file that it names, or to each group of its rows."""
    from fpgpu.cli.fitting import fit_file

    return fit_file(**arguments)


@commands.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the bundled examples, or print one to start from."""
    from fpgpu import checks
    from fpgpu.batch import runfile

    texts = runfile.examples()
    if name is not None:
        click.echo(texts[checks.choice("example", name, texts)], nl=False)
        return
    for each, text in texts.items():
        click.echo(f"{each:<17}{text.splitlines()[0].lstrip('# ')}")


@commands.command()
@click.argument("result", type=_PATH)
@click.option(
    "--kind",
    default="auto",
    metavar="KIND",
    help="density, heatmap, moments, outflow or animation.",
)
@click.option("--over", metavar="NAME", help="The swept parameter to plot against.")
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Pick a time, a value or a group.")
@click.option("--out", "-o", type=_PATH, help="The picture. [default: beside the result]")
@_force
def plot(**arguments: Any) -> None:
    """Draw a result."""
    from fpgpu.cli.pictures import plot_result

    click.echo(f"Wrote {plot_result(**arguments)}")


@commands.command()
@click.argument("result", type=_PATH)
def info(result: Path) -> None:
    """Summarise a result."""
    from fpgpu.cli.summary import show_result

    show_result(result)


@commands.command()
@click.option("--report", type=_PATH, help="Also write the report to this file.")
@_force
def doctor(report: Path | None, force: bool) -> int:
    """Show which backends work, how to mend the others, and when a card wins."""
    from fpgpu.cli.checkup import examine

    return 0 if examine(report, force) else FAILED


@commands.command()
@click.option("--out", "-o", type=_PATH, default="paper", show_default=True, help="Output folder.")
@_backend
@_force
def paper(out: Path, backend: str | None, force: bool) -> None:
    """Recompute the tables and figures of Butt's paper."""
    from fpgpu.paper import reproduce

    reproduce(out, backend or "auto", force, click.echo)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console may have no σ.
            stream.reconfigure(errors="replace")
    try:
        with stopping_on_signals():
            return int(commands.main(arguments, "fpgpu", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt) as stop:
        resumes = list(sys.argv[1:] if arguments is None else arguments)[:1] in (["run"], ["fit"])
        kept = " Finished chunks are kept: the same command, without --force, resumes a run."
        click.echo("Stopped." + kept * resumes, err=True)
        return 128 + signal_behind(stop.__cause__ or stop)
    except (FpgpuError, OSError, MemoryError) as error:
        cause = "Out of memory. Lower --memory." if isinstance(error, MemoryError) else error
        click.echo(f"Error: {cause}", err=True)
        return BAD_INPUT if isinstance(error, ProblemError) else FAILED
