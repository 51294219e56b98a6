"""Tables that are not plain text: gzipped ones, and Excel's workbooks."""

import csv
import datetime
import gzip
import io
import zipfile
import zlib
from typing import Any

from fpgpu.errors import ProblemError

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_OTHERS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"\x93NUMPY": "a NumPy file",
    b"BZh91": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"MATLAB 5": "a MATLAB file",
}
_REMEDY = "Save the table as CSV, or as .xlsx."


def unpacked(data: bytes, path: object, sheet: str | None, most_bytes: int) -> bytes:
    """The text in a file's bytes. One that is too large is cut a byte after `most_bytes`."""
    for mark, kind in _OTHERS.items():
        if data.startswith(mark):
            raise ProblemError(f"{path} is {kind}, and not a text file. {_REMEDY}")
    if data.startswith(_GZIP):
        try:
            return gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ProblemError(f"{path} cannot be unpacked ({error}). Copy it again.") from None
    return _from_workbook(data, path, sheet, most_bytes) if data.startswith(_ZIP) else data


def _from_workbook(data: bytes, path: object, name: str | None, most_bytes: int) -> bytes:
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile as error:
        raise ProblemError(f"{path} cannot be unpacked ({error}). Copy it again.") from None
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        raise ProblemError(f"{path} is a zip archive, and not a text file or a workbook. {_REMEDY}")
    if sum(part.file_size for part in parts) > most_bytes:
        raise ProblemError(f"{path} unpacks to over {most_bytes:,} bytes. Save its table as CSV.")
    try:
        import openpyxl
    except ImportError:
        raise ProblemError(
            f"{path} is an Excel workbook. Install fpgpu with the 'excel' extra, or save it as CSV."
        ) from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {
            sheet.title: _rows(sheet) for sheet in book.worksheets if name in (None, sheet.title)
        }
    except Exception as error:  # The library has many ways to report a damaged file.
        raise ProblemError(f"{path} is a damaged workbook ({error}). Save it again.") from None
    if not sheets:
        raise ProblemError(f"{path} names no sheet. Choose from: {', '.join(book.sheetnames)}.")
    # Notes hold a number here and there, and a table holds rows of them.
    tables = [title for title, rows in sheets.items() if sum(map(_holds_number, rows)) > 1]
    if len(tables) > 1:
        raise ProblemError(
            f"{path} has tables on the sheets {', '.join(tables)}. Name one, as in "
            f"{path}#{tables[0]}."
        )
    text = io.StringIO()
    rows = sheets[tables[0]] if tables else max(sheets.values(), key=len)
    csv.writer(text, delimiter="\t").writerows([map(_as_text, row) for row in rows])
    return text.getvalue().encode()


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, and rows would be lost.
    rows = list(sheet.iter_rows(values_only=True))
    width = max(map(len, rows), default=0)
    return [(*row, *[None] * (width - len(row))) for row in rows]


def _holds_number(row: tuple[Any, ...]) -> bool:
    return any(isinstance(cell, int | float) for cell in row)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
