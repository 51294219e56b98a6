"""Read text as people save it: any common encoding and line ending."""

import codecs
import os
import re
from pathlib import Path

from fpgpu.errors import ProblemError
from fpgpu.readers.packed import unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def without_sheet(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the sheet that a path such as book.xlsx#Data names."""
    named = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(path), re.I)
    return (Path(named[1]), named[2]) if named else (Path(path), None)


def read_text(path: str | os.PathLike[str], most_bytes: int) -> str:
    """The text of a file of at most `most_bytes`, with \\n for every line ending."""
    source, sheet = without_sheet(path)
    try:
        too_large = source.expanduser().stat().st_size > most_bytes
        with source.expanduser().open("rb") as file:
            data = b"" if too_large else file.read(most_bytes + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProblemError(f"Cannot read {path}: {reason}. Check the path.") from None
    data = unpacked(data, path, sheet, most_bytes)
    if too_large or len(data) > most_bytes:
        raise ProblemError(f"{path} is over the limit of {most_bytes:,} bytes. Shorten it.")
    text = _decode(data)
    if text is None or "\0" in text:
        raise ProblemError(
            f"{path} is not a text file, for it holds zero bytes or others that are no letters. "
            "Save it as plain text or CSV, in UTF-8."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and 4 * data[:200].count(0) > len(data[:200]):
        # UTF-16 with no mark: the zero half of each ASCII letter gives the byte order away.
        little = data[1:200:2].count(0) > data[0:200:2].count(0)
        encodings = ["utf-16-le" if little else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
