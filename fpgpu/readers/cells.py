"""Cut a text into rows of cells, whatever its separator, quoting and comments."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from fpgpu.errors import ProblemError

# Fortran writes its exponent with a D, or with no letter once it has three digits.
NUMBER = re.compile(
    r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?\d*\.\d+[+-]\d{3}", re.ASCII
)
MISSING = re.compile(
    r"|[-?*]+|\.|n[./]?[adv]\.?|<na>|nat|[-+]?nan(\(\w*\))?|null|none|[-+]?inf(inity)?|#.*", re.I
)
# A spreadsheet's error value starts with "#" too, and its row must not vanish as a comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-ZÀ-Þ/0]+[!?]|#+\s*[,;\t]\s*[-+.\d])|[%!@&]|//)")
_REMARK = re.compile(r"((?:^|[\s,;|])[-+]?[.\d][-+.,\deEdD]*)\s+[#%!]\s.*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_CLOSED_FIELD = re.compile(r'(?:^|(?<=[,;\t| ]))"(?:[^"]|"")*"(?!")')
_RUN_TOGETHER = re.compile(r"(?<=[eEdD][+-]\d\d)(?=-\d*\.)|(?<=\.\d{3})(\d*)(?=-\d*\.\d)")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""})
# In order of trust: a comma may be a decimal mark, and a space may follow any separator.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 20  # Free: from the end of the file, to find its separator
_LONGEST_NOTE = 100  # Free: lines in one quoted cell


class Row(NamedTuple):
    """The cells of one line, and its number from 1."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A file's rows, its comments with their line numbers, and the numbers of its empty lines.

    Of those, the `empty_cells` hold two quotes, as pandas writes a gap in a single column.
    """

    rows: list[Row]
    comments: list[tuple[int, str]]
    separator: str
    blanks: list[int]
    empty_cells: list[int]


def to_float(cell: str) -> float:
    """The value of a cell that matches NUMBER."""
    text = cell.replace(",", ".")
    try:
        return float(text)
    except ValueError:
        return float(re.sub(r"[dD]|(?<=\d)(?=[+-])", "e", text))


def read_sheet(text: str, path: str) -> Sheet:
    """Empty lines are left out. Labels stay as they were typed."""
    body = []
    comments = []
    blanks = []
    typed = text.split("\n")
    lines = enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1)
    for at, line in lines:
        if _COMMENT.match(line):
            comments.append((at, line.strip()))
        elif line.strip(' \t,;|"'):
            line = _with_closed_quotes(line, lines, f"{path}, line {at}")
            has_remark = re.search("[#%!]", line) and '"' not in line
            body.append((at, _REMARK.sub(r"\1", line) if has_remark else line))
        else:
            blanks.append(at)
    if not body and not comments:
        raise ProblemError(f"{path} holds no rows. Add rows of numbers.")
    # If every label starts like a comment, only those lines show the separator.
    has_numbers = any(re.search(r"\d", line) for _, line in body[-_SAMPLED_LINES:][1:])
    separator = _separator([line for _, line in (body if has_numbers else sorted(body + comments))])
    rows = [Row(at, split(line, separator, f"{path}, line {at}")) for at, line in body]
    if separator == " " and body:
        _keep_empty_ends([line for _, line in body], rows)
    for row in () if text.isascii() or separator == " " else rows:
        _restore_labels(row, typed[row.line - 1], separator)
    empty_cells = [at for at in blanks if typed[at - 1].strip() == '""']
    return Sheet(rows, comments, separator, blanks, empty_cells)


def _with_closed_quotes(line: str, lines: Iterator[tuple[int, str]], where: str) -> str:
    """A line, joined to those that a quoted cell runs on into."""
    for count in range(_LONGEST_NOTE + 1):
        if '"' not in line or not _OPEN_QUOTE.search(_CLOSED_FIELD.sub("", line)):
            break
        _, more = next(lines, (0, None))
        numbers = sum(bool(NUMBER.fullmatch(each)) for each in re.split(r"[\s,;|]+", more or ""))
        if more is None or (numbers > 1 and '"' not in more) or count == _LONGEST_NOTE:
            raise ProblemError(f"{where}: a quote is not closed. Close or remove it.")
        line += " " + more
    return line


def _restore_labels(row: Row, typed: str, separator: str) -> None:
    """Only numbers need plain minus signs and spaces."""
    cells = [] if typed.isascii() else split(typed, separator, "A line")
    for at, cell in enumerate(cells if len(cells) == len(row.cells) else ()):
        plain = row.cells[at]
        is_label = not (NUMBER.fullmatch(plain) or MISSING.fullmatch(plain))
        if is_label and plain_text(cell).strip() == plain:
            row.cells[at] = cell.replace("\u200b", "")


def plain_text(text: str) -> str:
    """With plain minus signs and spaces."""
    return text.translate(_TYPOGRAPHY)


def _keep_empty_ends(lines: list[str], rows: list[Row]) -> None:
    """pandas writes one space between cells, so a space at either end stands for an empty one."""
    if any("  " in line for line in lines) or any(line[0] == " " for line in lines[1:]):
        return
    if lines[0][0] == " " and not all(row.cells[0].isdigit() for row in rows[1:]):
        return
    whole = [
        [""] * (line[0] == " ") + row.cells + [""] * (line[-1] == " ")
        for line, row in zip(lines, rows, strict=True)
    ]
    if len({len(cells) for cells in whole}) == 1:
        for row, cells in zip(rows, whole, strict=True):
            row.cells[:] = cells


def _separator(lines: list[str]) -> str:
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-_SAMPLED_LINES:]]
    sample = [line for line in sample if re.search(r"\d", line)][-10:] or sample
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in sample) <= len(sample):
            continue
        if separator != "," and _is_in_notes(separator, lines, sample):
            continue
        if separator != ",":
            return separator
        cells = [cell for line in sample for cell in line.split()]
        numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
        if any("," in cell for cell in cells if not NUMBER.fullmatch(cell)):
            return ","
        if len(numbers) > len(sample) and not any("." in cell for cell in numbers):
            return " "  # "0,5 1,5": spaces between decimal commas
        titles = [line for line in lines[:20] if re.search(r"[a-df-zA-DF-Z]", line)]
        if not titles or "," in titles[-1] or len(numbers) < len(cells):
            return ","
        break  # One title over rows such as "0,5": a single column with decimal commas.
    return ";"


def _is_in_notes(mark: str, lines: list[str], sample: list[str]) -> bool:
    """Whether a mark only occurs in the text of cells, between the commas that the header has."""
    commas = {line.count(",") for line in sample}
    titles = [re.sub(r'"[^"]*"', "a", line) for line in lines[:_SAMPLED_LINES]]
    has_header = any(mark not in line and {line.count(",")} == commas != {0} for line in titles)
    parts = (part.strip() for line in sample for part in line.split(mark))
    return mark != " " and has_header and not any(map(NUMBER.fullmatch, parts))


def split(line: str, separator: str, where: str) -> list[str]:
    """The cells of one line."""
    if separator == " " and '"' not in line:
        # Fixed widths leave no room for a space before a minus sign.
        return _RUN_TOGETHER.sub(r"\1 ", line).split()
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise ProblemError(f"{where}: {error}. Mend the row.") from None
    return [cell.strip() for cell in cells]
