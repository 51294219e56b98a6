"""The folder that keeps the fits of finished groups until the result is whole."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu.batch.journal import acquire
from fpgpu.fitting.data.runfile import FitFile, Group
from fpgpu.model.spec import problem_to_spec
from fpgpu.storage import files, fits
from fpgpu.version import __version__

_ENDING = ".fit.json"
_REPLACES = f"replaces{_ENDING}"


class FitJournal:
    """Each fit's file is named after all that decides it, so an outdated one is never taken."""

    def __init__(self, out: Path, spec: FitFile) -> None:
        self._out = out
        self._folder = files.journal_of(out)
        shared = problem_to_spec(spec.problem), spec.free, spec.options, spec.intervals
        self._shared = json.dumps([__version__, *shared], default=str)

    @contextlib.contextmanager
    def opened(self, force: bool) -> Iterator[bool]:
        """For this run alone. Yields whether it may replace the result, as it may on resuming."""
        with files.writing(self._out):
            self._folder.mkdir(parents=True, exist_ok=True)
            lock = acquire(self._folder, self._out)
        try:
            stamp = self._out.stat().st_mtime_ns if self._out.exists() else None
            if force:
                self.clear()
                self._write(_REPLACES, stamp)
            yield force or (stamp is not None and self._read(_REPLACES) == stamp)
        finally:
            lock.release()
            if {each.name for each in self._folder.iterdir()} <= {Path(lock.lock_file).name}:
                with contextlib.suppress(OSError):
                    Path(lock.lock_file).unlink(missing_ok=True)
                    self._folder.rmdir()

    def clear(self) -> None:
        """Forget all fits."""
        for path in self._folder.glob(f"*{_ENDING}*"):
            path.unlink()

    def _name(self, group: Group) -> str:
        digest = hashlib.sha256(self._shared.encode())
        with np.printoptions(threshold=np.inf, floatmode="unique"):  # type: ignore[arg-type]
            for data in group.sets:
                public = {name: each for name, each in vars(data).items() if name[0] != "_"}
                digest.update(repr([public, data._file]).encode())
            digest.update(repr(group.by).encode())
        return digest.hexdigest()[:32] + _ENDING

    def kept(self, group: Group) -> fits.FitRecord | None:
        """The fit that an earlier run has left, if it is whole."""
        fields = self._read(self._name(group))
        return fits.restored(fields) if fields else None

    def keep(self, group: Group, record: fits.FitRecord) -> None:
        """Write a group's fit."""
        self._write(self._name(group), dataclasses.asdict(record))

    def _read(self, name: str) -> Any:
        with contextlib.suppress(OSError, ValueError):
            checksum, text = (self._folder / name).read_bytes().split(b"\n", 1)
            if checksum.decode() == hashlib.sha256(text).hexdigest():
                return json.loads(text)
        return None

    def _write(self, name: str, value: Any) -> None:
        text = json.dumps(value).encode()
        with files.writing(self._out):
            (self._folder / name).write_bytes(
                hashlib.sha256(text).hexdigest().encode() + b"\n" + text
            )
            files.flush(self._folder / name)
