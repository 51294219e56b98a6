"""Read text as people save it: any common encoding and line ending."""

import codecs
import os
from pathlib import Path

from fpgpu.errors import ProblemError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], most_bytes: int) -> str:
    """The text of a file of at most `most_bytes`, with \\n for every line ending."""
    try:
        too_large = Path(path).expanduser().stat().st_size > most_bytes
        with Path(path).expanduser().open("rb") as file:
            data = b"" if too_large else file.read(most_bytes + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProblemError(f"Cannot read {path}: {reason}. Check the path.") from None
    if too_large or len(data) > most_bytes:
        raise ProblemError(f"{path} is over the limit of {most_bytes:,} bytes. Shorten it.")
    text = _decode(data)
    if text is None or "\0" in text:
        raise ProblemError(f"{path} is not a text file. Save it as plain text or CSV, in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        # UTF-16 with no mark: the zero half of each ASCII letter gives the byte order away.
        little = data[1:200:2].count(0) > data[0:200:2].count(0)
        encodings = ["utf-16-le" if little else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
