"""A finished chunk on disk: each field's rows, then notes as JSON, their length and a CRC-32.

The checksum starts from the run's own seed and the chunk's range, so a file from another run or
under another name fails it too.
"""

import json
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from fpgpu.storage.header import Chunk, Header

_TRAILER = struct.Struct("<QI")
_BUFFER = 2**20  # Free


def _seeded(seed: str, start: int, stop: int) -> int:
    return zlib.crc32(f"{seed} {start} {stop}".encode())


def write(file: IO[bytes], header: Header, chunk: Chunk, seed: str, notes: dict[str, Any]) -> None:
    """Write a chunk, with `notes` beside its reasons."""
    checksum = _seeded(seed, chunk.start, chunk.start + len(chunk))
    text = json.dumps(notes | {"reasons": chunk.reasons}).encode()
    rows: list[Any] = [np.ascontiguousarray(chunk.fields[name]).data for name in header.variables]
    for part in (*rows, text):
        file.write(part)
        checksum = zlib.crc32(part, checksum)
    file.write(_TRAILER.pack(len(text), checksum))


def verified_notes(path: Path, header: Header, seed: str, start: int, stop: int) -> Any:
    """A chunk's notes, or None if it is damaged."""
    size = (stop - start) * header.member_bytes(header.variables)
    checksum = _seeded(seed, start, stop)
    try:
        with path.open("rb") as file:
            file.seek(-_TRAILER.size, 2)
            length, expected = _TRAILER.unpack(file.read())
            if file.tell() != size + length + _TRAILER.size:
                return None
            file.seek(0)
            for done in range(0, size, _BUFFER):
                checksum = zlib.crc32(file.read(min(_BUFFER, size - done)), checksum)
            text = file.read(length)
    except OSError:
        return None
    return json.loads(text) if zlib.crc32(text, checksum) == expected else None


def read(path: Path, header: Header, start: int, stop: int, size: int) -> Iterator[Chunk]:
    """A verified chunk in pieces of at most `size` members."""
    with path.open("rb") as file:
        file.seek((stop - start) * header.member_bytes(header.variables))
        reasons = {
            int(at): why for at, why in json.loads(file.read()[: -_TRAILER.size])["reasons"].items()
        }
        for first in range(start, stop, size):
            piece = header.empty_chunk(first, min(first + size, stop), header.variables)
            offset = 0
            for name, values in piece.fields.items():
                row = header.member_bytes([name])
                file.seek(offset + (first - start) * row)
                file.readinto(values.data)
                offset += (stop - start) * row
            piece.reasons = {at: why for at, why in reasons.items() if first <= at < first + size}
            yield piece
