"""Which lines are rows of data: some that look like comments or titles are, and totals are not."""

import re
from collections import Counter
from collections.abc import Callable

from fpgpu.errors import ProblemError
from fpgpu.readers.cells import MISSING, NUMBER, Row, Sheet, split, to_float
from fpgpu.readers.headers import UNIT, filled

_LABEL_TITLE = re.compile(
    r"(.*[_ ])?(id|label|name|run|member|sample|subj(ect)?|participant|group|trial|block)(_?\w+)?",
    re.I,
)
# A mark with a space and a word after it starts a remark, or a row that was put aside.
_PUT_ASIDE = re.compile(r"([#%!@&]+|//)\s+\D.*")
_MARK = re.compile(r"[#%!@&]+|//")
_A_NUMBER = re.compile(r"(?<![\w^/.,+-])[+-]?\d+([.,]\d+)?(?![\d/^])")
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum(me)?|gesamt(ergebnis)?|somme|σ)", re.I)
_AVERAGE = re.compile(
    r"((overall|grand) )?(average|avg\.?|mean|mittelwert|durchschnitt|moyenne)", re.I
)
_STATISTIC = re.compile(
    r"overall|median|s\.?d\.?|sem?|std\.?|st(d|andard)? ?dev(iation)?|variance|min|max|count|n",
    re.I,
)
_RARE = 0.2  # Free: a word in less than this share of the rows is no level of a factor.
_FEWEST_TO_SUM = 5  # Free: of fewer rows, the last may be their sum by chance.
_SAMPLED_ROWS = 200  # Free


def with_marked_rows(sheet: Sheet, path: str, telling: Callable[[str], object]) -> Sheet:
    """A line that starts like a comment is a row, if it is one in all but its first character."""
    marked = [Row(at, split(text, sheet.separator, "A comment")) for at, text in sheet.comments]
    marked = [row for row in marked if any(map(NUMBER.fullmatch, row.cells[1:]))]
    if not marked:
        return sheet
    data = [row for row in sheet.rows if any(map(NUMBER.fullmatch, row.cells))][-_SAMPLED_ROWS:]
    shape = Counter(_shape(row) for row in data or marked).most_common(1)[0][0]
    titles = [row for row in sheet.rows if not any(map(NUMBER.fullmatch, row.cells))]
    titles = [row for row in titles if filled(row.cells) == len(shape) + 1]
    header = titles[0] if titles else Row(0, [""])
    if not (data or titles):
        return sheet
    firsts = [row.cells[0] for row in data]
    is_numbered = 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in firsts) > len(firsts)
    rows = []
    for row in marked:
        first = row.cells[0]
        is_bare = sheet.separator == " " and _MARK.match(first) and not re.search(r"\w", first)
        if (
            row.line < header.line
            or is_bare
            or _PUT_ASIDE.fullmatch(first)
            or not _fits(row, shape)
        ):
            continue
        if is_numbered and not _LABEL_TITLE.fullmatch(header.cells[0]):
            is_value = not header.cells[0] or telling(header.cells[0])
            if is_value or not all(cell.isdigit() for cell in firsts):
                continue  # A row of numbers that was put aside
            raise ProblemError(
                f"{path}, line {row.line}: {first!r} may be a label, or start a comment. Put the "
                "label in quotes, or remove the line."
            )
        rows.append(row)
    taken = {row.line for row in rows}
    comments = [each for each in sheet.comments if each[0] not in taken]
    return sheet._replace(rows=sorted(sheet.rows + rows), comments=comments)


def _shape(row: Row) -> tuple[bool, ...]:
    return tuple(bool(NUMBER.fullmatch(cell)) for cell in row.cells[1 : filled(row.cells)])


def _fits(row: Row, shape: tuple[bool, ...]) -> bool:
    cells = row.cells[1:]
    if len(cells) < len(shape):
        return False
    pairs = zip(cells, shape, strict=False)
    return all(NUMBER.fullmatch(c) or MISSING.fullmatch(c) for c, is_number in pairs if is_number)


def is_spoilt(rows: list[Row], at: int) -> bool:
    """Whether a line below a header is a row of the table, though none of its numbers is clean."""
    cells = [cell for cell in rows[at].cells if not UNIT.fullmatch(cell)]
    width = filled(rows[at].cells)
    is_below_header = at > 0 and filled(rows[at - 1].cells) == width
    if not (is_below_header and any(map(_A_NUMBER.search, cells))):
        return False
    # In a single column a title looks like a header. There, a header such as "Run 3" has no
    # decimals, and starts with its word.
    return width > 1 or not re.fullmatch(r"[^\W\d][\w ]*(\s[\[(].*)?", cells[0])


def summaries(rows: list[Row]) -> dict[int, str]:
    """By its line, each row that may be a total or an average, and not one more observation."""
    found: dict[int, str] = {}
    if len(rows) < 3:
        return found
    for column in range(len(rows[0].cells)):
        counts = Counter(row.cells[column] for row in rows)
        rare = {cell for cell, count in counts.items() if count <= max(_RARE * len(rows), 1)}
        words = {cell: cell.rstrip(": ") for cell in rare if not NUMBER.fullmatch(cell)}
        suspects = [row for row in rows if _TOTAL.fullmatch(words.get(row.cells[column], ""))]
        trailing = []
        for row in reversed(rows):
            word = words.get(row.cells[column], "")
            if _AVERAGE.fullmatch(word):
                suspects.append(row)
            if not any(each.fullmatch(word) for each in (_TOTAL, _AVERAGE, _STATISTIC)):
                break
            trailing.append(row)
        if suspects:
            suspects += trailing
        for line, cells in suspects:
            found[line] = (
                f"{cells[column]!r} may sum up the rows, or be one of them. Remove the row, or "
                "give it another label."
            )
    if not found and len(rows) > _FEWEST_TO_SUM and _sums_up(rows[-1], rows[:-1]):
        found[rows[-1].line] = "this row is the total or the average of those above. Remove it."
    return found


def _sums_up(last: Row, rows: list[Row]) -> bool:
    """Whether a row with no label holds a column's sum, or its mean beside a cell left empty."""
    has_gap = any(
        not cell and all(row.cells[at] for row in rows) for at, cell in enumerate(last.cells)
    )
    for at, cell in enumerate(last.cells):
        if not (NUMBER.fullmatch(cell) and NUMBER.fullmatch(rows[0].cells[at])):
            continue
        if not has_gap and abs(to_float(cell)) <= _FEWEST_TO_SUM * abs(to_float(rows[0].cells[at])):
            continue
        values = [to_float(row.cells[at]) for row in rows if NUMBER.fullmatch(row.cells[at])]
        rounding = 0.51 * 10.0 ** -len(re.split("[.,]", cell + ".")[1])
        stands_out = abs(to_float(cell)) > _FEWEST_TO_SUM * max(map(abs, values))
        if abs(sum(values) - to_float(cell)) <= rounding and (has_gap or stands_out):
            return True
        if (
            abs(sum(values) / len(values) - to_float(cell)) <= rounding
            and has_gap
            and len(set(values)) > 1
        ):
            return True
    return False
