"""The folder that keeps a run's finished chunks until its result is whole.

A chunk is written under another name, flushed, and then renamed. So whatever stops the run,
a chunk file is either whole or absent.
"""

import contextlib
import json
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.storage import files
from fpgpu.storage.header import Chunk, Header

_LOCK, _MANIFEST, _PUBLISHING = "lock", "manifest.json", "publishing"


class Journal:
    """The chunks of one output. Get one from `locked`."""

    def __init__(self, out: Path, header: Header) -> None:
        self._out, self._header, self.folder = out, header, files.journal_of(out)

    def begin(self, identity: dict[str, Any], chunk_size: int, overwrite: bool) -> int:
        """Start or resume a run. Returns the chunk size, which a resumed run must keep."""
        identity = json.loads(json.dumps(identity))
        try:
            stored = json.loads((self.folder / _MANIFEST).read_text("utf-8"))
            differences = list(_differences(stored["identity"], identity, ""))
            stored_size = int(stored["chunk_size"])
        except (OSError, ValueError, KeyError, TypeError):
            differences = ["its record of the settings is damaged"]
        if not differences:
            for leftover in self.folder.glob(".writing-*"):
                shutil.rmtree(leftover)
            return stored_size
        if self._has_chunks() and not overwrite:
            raise ProblemError(
                f"An unfinished run for {self._out} has different settings: "
                f"{'; '.join(differences[:5])}. Restore them to resume it, choose another "
                "output, or start again with --force (in Python, overwrite=True)."
            )
        self.clear()
        with self._replacing(self.folder / _MANIFEST) as file:
            file.write(json.dumps({"identity": identity, "chunk_size": chunk_size}).encode())
        return chunk_size

    def has(self, start: int, stop: int) -> bool:
        """Whether a chunk is done. One that was cut short by a bad copy is not."""
        path, least = (
            self._path(start),
            (stop - start) * self._header.member_bytes(self._header.variables),
        )
        if not path.exists() or path.stat().st_size < least:
            return False
        with path.open("rb") as file:
            file.seek(-1, 2)
            return file.read() == b"}"

    def save(self, chunk: Chunk) -> None:
        """Keep a finished chunk."""
        with self._replacing(self._path(chunk.start)) as file:
            for name in self._header.variables:
                np.save(file, chunk.fields[name])
            file.write(json.dumps(chunk.reasons).encode())

    def save_all(self, chunks: Iterable[Chunk]) -> None:
        """Keep each chunk while the next is being solved, so that no core waits for the disk."""
        with ThreadPoolExecutor(1) as writer:
            saving = None
            for chunk in chunks:
                if saving:
                    saving.result()
                saving = writer.submit(self.save, chunk)
            if saving:
                saving.result()

    def load(self, start: int) -> Chunk:
        """Read a chunk back."""
        with self._path(start).open("rb") as file:
            fields = {name: np.load(file) for name in self._header.variables}
            return Chunk(start, fields, {int(at): text for at, text in json.load(file).items()})

    def mark_publishing(self) -> None:
        """Note that a result may appear before this folder is gone."""
        (self.folder / _PUBLISHING).touch()

    def was_publishing(self) -> bool:
        """Whether the existing result is this run's own, from a try that was stopped."""
        mark = self.folder / _PUBLISHING
        if not (mark.exists() and self._out.exists()):
            return False
        try:
            with files.open_dataset(self._out) as result:
                return bool(result.attrs == self._header.attributes())
        except ProblemError:
            return False

    def clear(self) -> None:
        """Remove what a run has put here, the chunks first."""
        for path in [*self.folder.glob("chunk-*"), *self.folder.glob(".writing*")]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for name in (_PUBLISHING, _MANIFEST):
            (self.folder / name).unlink(missing_ok=True)

    def _has_chunks(self) -> bool:
        return any(self.folder.glob("chunk-*"))

    def _path(self, start: int) -> Path:
        return self.folder / f"chunk-{start:09d}"

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[Any]:
        draft = self.folder / ".writing"
        try:
            with files.writing(self._out):
                with draft.open("wb") as file:
                    yield file
                files.flush(draft)
                draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    @contextlib.contextmanager
    def locked(cls, out: Path, header: Header) -> Iterator["Journal"]:
        """The journal of `out`, for this run alone. The system frees the lock if we die."""
        journal = cls(out, header)
        lock = FileLock(journal.folder / _LOCK, timeout=0)
        try:
            with files.writing(out):
                journal.folder.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(Timeout):
                    lock.acquire()
            if not lock.is_locked:
                raise ProblemError(
                    f"Another run is writing {out}. Wait for it, or choose another name."
                )
            try:
                yield journal
            finally:
                if not journal._has_chunks():
                    journal.clear()
                    shutil.rmtree(journal.folder, ignore_errors=True)
        finally:
            lock.release()


def _differences(old: Any, new: Any, name: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif old != new:
        yield f"{name} was {checks.brief(old)} and is now {checks.brief(new)}"
