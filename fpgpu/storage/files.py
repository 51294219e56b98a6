"""Result files by extension. A result appears under its name only once it is whole."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fpgpu.errors import BackendError, ProblemError
from fpgpu.imports import FIRST_USE
from fpgpu.storage import checksums, gridded, tabular
from fpgpu.storage.header import Chunk, Header, check_format

if TYPE_CHECKING:
    import xarray

_WRITERS = {
    ".nc": gridded.write_netcdf,
    ".nc4": gridded.write_netcdf,
    ".zarr": gridded.write_zarr,
    ".csv": tabular.write_csv,
}


def kind_of(path: Path) -> str:
    """The extension that decides the format."""
    if path.suffix.lower() not in _WRITERS:
        raise ProblemError(f"Cannot tell the format of {path}. End it in .nc, .zarr or .csv.")
    return path.suffix.lower()


def journal_of(path: Path) -> Path:
    """The folder that holds a batch's chunks until its result is whole."""
    return path.with_name(path.name + ".partial")


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Overwrite nothing unasked."""
    if path.exists() and not overwrite:
        raise ProblemError(
            f"{path} already exists. Choose another name, or replace it with --force "
            "(in Python, overwrite=True)."
        )


def as_path(given: str | os.PathLike[str]) -> Path:
    """A path as a shell would read it, with ~ for the home folder."""
    return Path(os.path.expanduser(given))


def refuse_inputs(path: Path, inputs: Iterable[Path]) -> None:
    """No output replaces a file that its run reads, even if it may overwrite."""
    for source in inputs if path.exists() else ():
        if source.exists() and (path.samefile(source) or source.is_relative_to(path.resolve())):
            raise ProblemError(
                f"{path} is an input of this run, and the output would replace it. "
                "Choose another name."
            )


def check_target(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse a path that cannot be written, or that holds something to keep."""
    refuse_inputs(path, inputs)
    if kind_of(path) == ".zarr":
        gridded.import_zarr()
    refuse_existing(path, overwrite)
    if path.is_dir() and not any((path / mark).exists() for mark in (".zgroup", "zarr.json")):
        raise ProblemError(f"{path} is a folder that holds no result. Choose another name.")


def flush(path: Path) -> None:
    """Make sure that a file, or all in a folder, would survive a power cut."""
    for each in path.rglob("*") if path.is_dir() else [path]:
        if each.is_file():
            with each.open("rb+") as file:
                os.fsync(file.fileno())


def write(
    path: str | os.PathLike[str],
    header: Header,
    chunks: Iterable[Chunk],
    overwrite: bool,
    scratch: Path | None = None,
) -> None:
    """Write the chunks, in order, in a folder inside `scratch`, and then move the file."""
    path = as_path(path)
    with drafting(path, header.inputs, overwrite, scratch) as draft:
        _WRITERS[kind_of(path)](draft, header, chunks)


@contextlib.contextmanager
def drafting(
    path: Path, inputs: Sequence[Path], overwrite: bool, scratch: Path | None = None
) -> Iterator[Path]:
    """Where to write what will become `path`, once it is whole."""
    check_target(path, inputs, overwrite)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # After an interrupt, Zarr's own thread may still be writing while the draft is removed.
        with tempfile.TemporaryDirectory(
            prefix=".writing-", dir=scratch or path.parent, ignore_cleanup_errors=True
        ) as folder:
            yield (draft := Path(folder, "draft"))
            flush(draft)
            check_target(path, inputs, overwrite)
            if path.exists() and (path.is_dir() or draft.is_dir()):
                path.rename(Path(folder, "replaced"))  # A folder cannot be replaced in one move.
            draft.replace(path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Say which output an OSError concerns, and what to do."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        failure = OSError(f"Cannot write {path}: {cause}. Check free space and permissions.")
        failure.errno = error.errno
        raise failure from error


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a missing or a damaged file into an error that says so."""
    if not path.exists():
        if journal_of(path).exists():
            raise ProblemError(f"{path} is unfinished. Run the same command again to resume it.")
        raise ProblemError(f"{path} does not exist. Check the path.")
    try:
        yield
    except (ProblemError, MemoryError):
        raise
    except ImportError as error:
        raise BackendError(
            f"A library that reads {path} cannot be loaded ({error}). The file itself may be "
            "sound: install that library again."
        ) from error
    except PermissionError:
        raise ProblemError(f"{path} may not be read. Check its permissions.") from None
    except checksums.Damaged as error:
        raise ProblemError(
            f"{path} is damaged: {error}. Restore it, or run the job again."
        ) from None
    except Exception as error:  # Each library has its own ways to report a damaged file.
        raise ProblemError(
            f"{path} is damaged, or is not an fpgpu result ({type(error).__name__}: {error}). "
            "Restore it, or run the job again."
        ) from error


@contextlib.contextmanager
def open_dataset(path: str | os.PathLike[str], verify: bool = False) -> Iterator["xarray.Dataset"]:
    """A result in any format. Its large arrays are read only when they are used, or to `verify`."""
    path = as_path(path)
    kind = kind_of(path)
    with contextlib.ExitStack() as stack:
        with reading(path):
            if kind == ".csv":
                dataset = gridded.to_dataset(*tabular.read_csv(path))
            else:
                if kind == ".zarr":
                    gridded.import_zarr()
                else:
                    stack.enter_context(gridded.NETCDF_LOCK)
                dataset = stack.enter_context(
                    _opened(path, "zarr" if kind == ".zarr" else "netcdf4")
                )
                check_format(path, dataset.attrs)
                gridded.check_chunks(path)
            for name in dataset.variables if verify else ():
                checksums.check(name, dataset[name])
        yield dataset


def _opened(path: Path, engine: str) -> "xarray.Dataset":
    with FIRST_USE:
        import xarray

        return xarray.open_dataset(path, engine=engine)


def read(path: str | os.PathLike[str]) -> tuple[Header, Chunk]:
    """A whole result, in memory."""
    with open_dataset(path) as dataset, reading(as_path(path)):
        return gridded.from_dataset(dataset)
