"""Find the table in a text file: its header, and its rows. No row of numbers is ever left out."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable

from fpgpu import limits
from fpgpu.errors import ProblemError
from fpgpu.readers import headers
from fpgpu.readers.cells import MISSING, NUMBER, Row, Sheet, read_sheet, to_float
from fpgpu.readers.columns import Columns
from fpgpu.readers.headers import UNIT, filled
from fpgpu.readers.rows import is_spoilt, summaries, with_marked_rows
from fpgpu.readers.textfile import read_text

_INTEGER = re.compile(r"[+-]?\d+")
_PRINTED_FLOAT = re.compile(r".*([.,]0|[.,]\d{5,}|[eE].*)")
_NAME = re.compile(r"[^\W\d]\w*( ?[\[(].*)?")
_MOST_TITLES = 1000  # Free: lines that are no rows, as far as the limit of rows goes
_MOST_SETTINGS = 50  # Free: lines above a header that hold a name and a number
_SAMPLED_ROWS = 200  # Free: from the end of the file, to see which columns hold numbers


def read_columns(
    path: str | os.PathLike[str],
    telling: Callable[[str], object],
    most_rows: int,
    keeps_summaries: bool = False,
) -> Columns:
    """Split a file into a header, if it has one, and rows of equal width.

    Where several lines could be the header, one with a `telling` title is.
    """
    name = str(path)
    text = read_text(path, limits.TABLE_BYTES)
    if text.count("\n") - text.count("\n\n") > most_rows + _MOST_TITLES:
        raise ProblemError(
            f"{path} has more rows than the limit of {most_rows:,}. Use a part of it."
        )
    sheet = with_marked_rows(read_sheet(text, name), name, telling)
    if not sheet.rows:
        raise ProblemError(f"{path} holds no rows. Add rows of numbers.")
    numeric = _numeric_columns(sheet.rows, name)
    first = _first_data_row(sheet.rows, numeric, name)
    above = sheet.rows[:first]
    data = sheet.rows[first:]
    comments = [text for at, text in sheet.comments if at < data[0].line]
    width = Counter(filled(row.cells) for row in data[-_SAMPLED_ROWS:]).most_common(1)[0][0]
    width = max(width, numeric[-1] + 1)

    written = [_fitted(row.cells, data, width, sheet.separator) for row in reversed(above)]
    in_rows = [titles for titles in written if titles]
    in_comments = [headers.titles_in(text, sheet.separator, width) for text in reversed(comments)]
    declared = headers.declared_titles(comments, width)
    candidates = [titles for titles in (declared, *in_rows, *in_comments) if titles]
    if not declared:
        candidates.sort(key=lambda titles: not any(map(telling, titles)))
    header = candidates[0] if candidates else []
    guessed = bool(header) and header is not declared and header not in in_rows

    data = _without_repeats(data, above, numeric, sheet, header, name)
    width = len(header) or max(filled(row.cells) for row in data)
    usual = len(header) or filled(data[0].cells)
    for at, cells in sorted(data, key=lambda row: filled(row.cells) <= usual):  # Too long first
        if filled(cells) > usual or len(cells) < (
            usual if sheet.separator == " " else numeric[-1] + 1
        ):
            raise ProblemError(
                f"{path}, line {at}: {len(cells)} cells where {usual} are expected. Mend the row; "
                "decimal commas need semicolons between the columns."
            )
        cells += [""] * (width - len(cells))
    # Spreadsheets add empty columns where the table does not start in the first.
    used = [
        at for at in range(width) if (header and header[at]) or any(row.cells[at] for row in data)
    ]
    header, *others = [[each[at] for at in used] for each in candidates if len(each) == width] or [
        []
    ]
    rows = [Row(line, [cells[at] for at in used]) for line, cells in data]
    doubted = summaries(rows)
    if doubted and not keeps_summaries:
        raise ProblemError(f"{path}, line {min(doubted)}: {doubted[min(doubted)]}")
    gaps = []
    if len(used) == 1:
        top = above[-1].line if above else 0
        rows = sorted(rows + [Row(at, [""]) for at in sheet.empty_cells if at > top])
        gaps = _gaps(rows, sheet.blanks)
    samplings = headers.samplings(comments, header)
    return Columns(name, header, others, guessed, rows, sheet.separator, samplings, gaps, doubted)


def _gaps(rows: list[Row], blanks: list[int]) -> list[int]:
    """The empty lines inside a single column, unless it is double-spaced."""
    inside = [at for at in blanks if rows[0].line < at < rows[-1].line]
    is_spaced = len({later.line - row.line for row, later in itertools.pairwise(rows)}) == 1
    return [] if is_spaced else inside


def _numeric_columns(rows: list[Row], path: str) -> list[int]:
    """The columns in which at least half of the last rows with any number have one."""
    marks = [
        [at for at, cell in enumerate(row.cells) if NUMBER.fullmatch(cell)]
        for row in rows[-_SAMPLED_ROWS:]
    ]
    marks = [each for each in marks if each]
    if not marks:
        raise ProblemError(f"{path} holds no row of numbers. Separate columns by , or ; or tabs.")
    counts = Counter(at for each in marks for at in each)
    return sorted(
        at for at, count in counts.items() if 2 * count >= min(len(marks), 2 * max(counts.values()))
    )


def _count_numbers(row: Row, columns: list[int]) -> int:
    return sum(bool(NUMBER.fullmatch(row.cells[at])) for at in columns if at < len(row.cells))


def _is_whole(row: Row, numeric: list[int]) -> bool:
    """Whether a row has a number, or a mark for a missing one, wherever the table does."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    fits = all(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell) for cell in cells)
    return fits and len(cells) == len(numeric) and _count_numbers(row, numeric) > 0


def _first_data_row(rows: list[Row], numeric: list[int], path: str) -> int:
    """Below the last line of words that comes before a whole row."""
    if titles := _settings_above(rows, numeric):
        return titles + _first_data_row(rows[titles:], numeric, path)
    with_numbers = [at for at, row in enumerate(rows) if _count_numbers(row, numeric)]
    first = next((at for at in with_numbers if _is_whole(rows[at], numeric)), with_numbers[0])
    while first and (
        _count_numbers(rows[first - 1], numeric)
        or _is_blank(rows[first - 1], numeric, rows[first])
        or is_spoilt(rows, first - 1)
    ):
        first -= 1
    for line, cells in rows[:first]:
        if sum(map(bool, cells)) > 1 and all(NUMBER.fullmatch(cell) for cell in cells if cell):
            raise ProblemError(
                f"{path}, line {line}: a row of numbers stands above the header. Move it into the "
                "table, or put # before it."
            )
    if first == len(rows) - 1 or any(filled(row.cells) >= numeric[-1] for row in rows[:first]):
        return first
    return first + _names_columns_by_number(rows[first], rows[first + 1 :], path)


def _settings_above(rows: list[Row], numeric: list[int]) -> int:
    """How many lines such as "Session,2" stand above a header, and fill fewer cells than it."""
    for at, (_, cells) in enumerate(rows[:_MOST_SETTINGS]):
        words = [cell for cell in cells if not (NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))]
        if len(words) == filled(cells) > numeric[-1] and len(words) > 2:
            are_short = all(sum(map(bool, row.cells)) < len(words) for row in rows[:at])
            return at * (are_short and any(_count_numbers(row, numeric) for row in rows[at:]))
        if not words or not cells[0] or cells[0] != words[0]:
            break
    return 0


def _is_blank(row: Row, numeric: list[int], below: Row) -> bool:
    """Whether all numbers of a row are missing. Empty cells need a date like that `below`."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    forms = (re.sub(r"\d+", "0", each.cells[0]) for each in (row, below))
    is_dated = len(set(forms)) == 1 and len(re.findall(r"\d+", row.cells[0])) > 1
    return (
        len(cells) == len(numeric)
        and all(map(MISSING.fullmatch, cells))
        and (is_dated or not all(map(UNIT.fullmatch, cells)))
    )


def _names_columns_by_number(top: Row, below: list[Row], path: str) -> bool:
    """Whether a first row that holds numbers is a header, as pandas writes for unnamed columns."""
    cells = top.cells[: filled(top.cells)]
    counts_up = [cell for cell in cells if cell] == [str(at) for at in range(sum(map(bool, cells)))]
    if _NAME.fullmatch(cells[0]) and not MISSING.fullmatch(cells[0]):
        return all(NUMBER.fullmatch(row.cells[0]) for row in below)
    if not counts_up:
        return False
    if not cells[0] or len(cells) < len(below[0].cells):  # Beside the row index
        return all(row.cells[0] for row in below)
    first = [to_float(row.cells[0]) for row in below if NUMBER.fullmatch(row.cells[0])]
    spoils_order = 0 in first or (_is_sorted(first) and not _is_sorted([0, *first]))
    # A program that wrote a whole column as floats would have written 0.0 or 1.0 too.
    columns = [[row.cells[at] for row in below if at < len(row.cells)] for at in range(len(cells))]
    floats = [column for column in columns if not any(map(_INTEGER.fullmatch, column))]
    other_style = any(
        column is not columns[0] or any(map(_PRINTED_FLOAT.fullmatch, column)) for column in floats
    )
    if len(cells) > 1 and (spoils_order or other_style):
        raise ProblemError(
            f"{path}, line {top.line}: {', '.join(cells)} may be a row, or pandas' names for the "
            "columns. Remove the line or name the columns, or if it is a row, write 0.0 for its 0."
        )
    return False


def _is_sorted(values: list[float]) -> bool:
    return len({later > earlier for earlier, later in itertools.pairwise(values)}) < 2


def _fitted(cells: list[str], data: list[Row], width: int, separator: str) -> list[str] | None:
    """A row above the table as its header, if it has a title for each column."""
    if all(map(UNIT.fullmatch, cells)):
        return None
    count = filled(cells)
    room = len(data[0].cells)
    if count == width or (count > width and (room >= count or (separator != " " and width > 1))):
        return cells[:count]
    # R, and pandas with spaces, give the row names no title.
    named = (
        len(row) >= width and (row[0].isdigit() or not NUMBER.fullmatch(row[0])) for _, row in data
    )
    if count == width - 1 > 1 and all(named):
        return ["", *cells[:count]]
    if titles := headers.titles_in(" ".join(cells), " ", width) if separator == " " else None:
        return titles
    if len(cells) == 1:  # Another separator than that of the rows
        return headers.titles_in(cells[0], separator, width)
    return None


def _without_repeats(
    data: list[Row],
    above: list[Row],
    numeric: list[int],
    sheet: Sheet,
    header: list[str],
    path: str,
) -> list[Row]:
    """The rows without the header's repeats, as in files that were joined. Its order must hold."""
    known = {tuple(cell.casefold() for cell in row.cells if cell) for row in above}
    rows = [
        row
        for row in data
        if (_count_numbers(row, numeric) and not above)
        or tuple(cell.casefold() for cell in row.cells if cell) not in known
    ]
    within = (
        [
            (at, headers.titles_in(text, sheet.separator, len(header)))
            for at, text in sheet.comments
            if data[0].line < at < data[-1].line
        ]
        if header
        else []
    )
    within += [(row.line, row.cells) for row in rows if not _count_numbers(row, numeric)]
    for at, titles in within:
        if titles and titles != header and sorted(titles) == sorted(header):
            raise ProblemError(
                f"{path}, line {at}: the columns come in another order from here on. Give all "
                "parts of the file the same."
            )
    return rows
