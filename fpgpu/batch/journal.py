"""The folder that keeps a run's finished chunks until its result is whole.

A chunk is written under another name, flushed, and then renamed. So whatever stops the run,
a chunk file is either whole or absent. What damages it later fails its checksum.
"""

import contextlib
import errno
import json
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from fpgpu.batch import chunkfile
from fpgpu.batch.identity import VERSION_KEY, differences
from fpgpu.errors import ProblemError
from fpgpu.storage import files
from fpgpu.storage.header import Chunk, Header

_LOCK = "lock"
_SOFT_LOCK = "soft-lock"
_MANIFEST = "manifest.json"
_PUBLISHING = "publishing"
_LATER_VARIABLES = ("errors", "window_error", "on_cpu")
_NO_LOCKING = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_MOST_NAMED = 5  # Free: differences in a message

Range: TypeAlias = tuple[int, int]
# What the problem's callables give for a range of members
Fingerprint: TypeAlias = Callable[[int, int], dict[str, str]]


class Journal:
    """The chunks of one output. Get one from `locked`."""

    def __init__(self, out: Path, header: Header, fingerprint: Fingerprint) -> None:
        self._out = out
        self._header = header
        self.folder = files.journal_of(out)
        self._fingerprint = fingerprint
        self._seed = ""
        self._done: set[Range] = set()

    def begin(self, identity: dict[str, Any], overwrite: bool) -> None:
        """Resume the run that is here, or start one: afresh, if it may `overwrite`."""
        identity = json.loads(json.dumps(identity))
        stored = self._manifest()
        if self._has_chunks() and not overwrite:
            self._refuse_if_different(stored, identity)
            self._seed = stored["seed"]
            # A run that does not list its variables is from before they included the errors.
            earlier = [name for name in self._header.variables if name not in _LATER_VARIABLES]
            self._header.keep_only(stored.get("variables", earlier))
            for leftover in self.folder.glob(".writing-*"):
                shutil.rmtree(leftover, ignore_errors=True)
            self.verify(compare=True)
            return
        replaces = _stamp(self._out) if overwrite else stored.get("replaces")
        self.clear()
        self._seed = uuid.uuid4().hex
        with self._replacing(self.folder / _MANIFEST) as file:
            manifest = {"identity": identity, "seed": self._seed, "replaces": replaces}
            manifest["variables"] = list(self._header.variables)
            file.write(json.dumps(manifest).encode())

    def may_replace_result(self) -> bool:
        """Whether the existing result is one that this run was told to replace, or is its own."""
        if not self._out.exists():
            return False
        if self._manifest().get("replaces") == _stamp(self._out):
            return True
        if not (self.folder / _PUBLISHING).exists():
            return False
        try:
            with files.open_dataset(self._out) as result:
                return bool(result.attrs == self._header.attributes())
        except ProblemError:
            return False

    def _manifest(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / _MANIFEST).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def _refuse_if_different(self, stored: dict[str, Any], identity: dict[str, Any]) -> None:
        old = stored.get("identity")
        if isinstance(old, dict) and old.get(VERSION_KEY) != identity[VERSION_KEY]:
            raise ProblemError(
                f"The unfinished run for {self._out} is from another release of fpgpu "
                f"({old.get(VERSION_KEY, 'an earlier one')}), whose numbers may differ. Finish it "
                "with that release, choose another output, or start again with --force (in "
                "Python, overwrite=True)."
            )
        if not isinstance(old, dict) or "seed" not in stored:
            raise ProblemError(
                f"The unfinished run for {self._out} cannot be resumed, for its {_MANIFEST} is "
                "damaged. Choose another output, or start again with --force (in Python, "
                "overwrite=True)."
            )
        self._refuse(differences(old, identity))

    def _refuse(self, changes: Iterable[str]) -> None:
        if named := list(changes)[:_MOST_NAMED]:
            raise ProblemError(
                f"An unfinished run for {self._out} has different settings: {'; '.join(named)}. "
                "Restore them to resume it, choose another output, or start again with --force "
                "(in Python, overwrite=True)."
            )

    def verify(self, compare: bool = False) -> None:
        """Forget the chunks that are damaged. With `compare`, refuse those of other callables."""
        self._done = set()
        reached = 0
        spoilt = []
        for path in sorted(self.folder.glob("chunk-*")):
            match = re.fullmatch(r"chunk-(\d+)-(\d+)", path.name)
            start, stop = map(int, match.groups()) if match else (-1, -1)
            notes = start >= reached and chunkfile.verified_notes(
                path, self._header, self._seed, start, stop
            )
            if not notes:
                spoilt.append(path)
                continue
            now = self._fingerprint(start, stop) if compare else notes["callables"]
            self._refuse(
                f"the values of the callable.{name} have changed "
                f"among members {start:,} to {stop - 1:,}"
                for name in now
                if now[name] != notes["callables"].get(name)
            )
            self._done.add((start, stop))
            reached = stop
        for path in spoilt:
            path.unlink()

    def missing(self, members: int, size: int) -> list[Range]:
        """What is left to solve, in chunks of at most `size`."""
        ranges = []
        reached = 0
        for start, stop in [*sorted(self._done), (members, members)]:
            ranges += [(first, min(first + size, start)) for first in range(reached, start, size)]
            reached = stop
        return ranges

    def save_all(self, chunks: Iterable[Chunk]) -> None:
        """Keep each chunk while the next is being solved, so that no core waits for the disk."""
        with ThreadPoolExecutor(1) as writer:
            saving = None
            for chunk in chunks:
                notes = {"callables": self._fingerprint(chunk.start, chunk.start + len(chunk))}
                if saving:
                    saving.result()
                saving = writer.submit(self._save, chunk, notes)
            if saving:
                saving.result()

    def _save(self, chunk: Chunk, notes: dict[str, Any]) -> None:
        with self._replacing(self._path(chunk.start, chunk.start + len(chunk))) as file:
            chunkfile.write(file, self._header, chunk, self._seed, notes)

    def chunks(self, size: int) -> Iterator[Chunk]:
        """All that was verified, in order, at most `size` members at a time."""
        for start, stop in sorted(self._done):
            yield from chunkfile.read(self._path(start, stop), self._header, start, stop, size)

    def mark_publishing(self) -> None:
        """Note that a result may appear before this folder is gone."""
        (self.folder / _PUBLISHING).touch()

    def clear(self) -> None:
        """Remove what a run has put here, the chunks first."""
        for path in [*self.folder.glob("chunk-*"), *self.folder.glob(".writing*")]:
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
        for name in (_PUBLISHING, _MANIFEST):
            (self.folder / name).unlink(missing_ok=True)

    def _has_chunks(self) -> bool:
        return any(self.folder.glob("chunk-*"))

    def _path(self, start: int, stop: int) -> Path:
        return self.folder / f"chunk-{start:09d}-{stop:09d}"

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
    def locked(cls, out: Path, header: Header, fingerprint: Fingerprint) -> Iterator["Journal"]:
        """The journal of `out`, for this run alone."""
        journal = cls(out, header, fingerprint)
        with files.writing(out):
            journal.folder.mkdir(parents=True, exist_ok=True)
            lock = acquire(journal.folder, out)
        try:
            yield journal
        finally:
            # A run that replaces a result keeps its leave to do so, even before its first chunk.
            finished = not journal._has_chunks() and not journal._manifest().get("replaces")
            if finished:
                journal.clear()
                with contextlib.suppress(OSError):  # Windows removes it on release instead.
                    (journal.folder / _LOCK).unlink()
            lock.release()
            if finished:
                with contextlib.suppress(OSError):  # What else is in the folder is not ours.
                    journal.folder.rmdir()


def acquire(folder: Path, out: Path) -> BaseFileLock:
    """The system's lock, which it frees if we die, or a plain file where it has none."""
    lock: BaseFileLock = FileLock(folder / _LOCK, timeout=0)
    try:
        try:
            lock.acquire()
        except Timeout:
            raise
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKING:
                raise
            lock = SoftFileLock(folder / _SOFT_LOCK, timeout=0)
            lock.acquire()
    except Timeout:
        raise ProblemError(
            f"Another run is writing {out}. Wait for it, or choose another name. If no machine is "
            f"running it any more, the lock is stale: delete {lock.lock_file} and run again."
        ) from None
    return lock


def _stamp(path: Path) -> list[int] | None:
    """What tells this file from a later one of the same name."""
    return [path.stat().st_mtime_ns, path.stat().st_ino] if path.exists() else None
