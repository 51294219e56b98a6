"""The names of columns, as programs write them: in a row, in a comment, or in legends."""

import re
from typing import NamedTuple

from fpgpu.readers.cells import NUMBER, split

UNIT = re.compile(r"-?|\[.*\]|\(.*\)")
_FIELDS = re.compile(r"#!\s*FIELDS\s+(.*)")  # PLUMED
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')  # GROMACS
_AXIS_LABEL = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_LONGEST_COMMENT = 10_000


class Sampling(NamedTuple):
    """What a file says of its first column."""

    periodic: bool = False  # It covers one period, and may leave out the last point.
    binned: bool = False  # Its values are the centres of bins.


def filled(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def declared_titles(comments: list[str], width: int) -> list[str] | None:
    """The titles that PLUMED's or GROMACS's own markup gives."""
    for comment in reversed(comments):
        if (fields := _FIELDS.match(comment)) and len(fields[1].split()) == width:
            return fields[1].split()
    labels = {match[1]: match[2] for match in map(_AXIS_LABEL.match, comments) if match}
    legends = {
        int(match[1] or match[2]): match[3] for match in map(_LEGEND.match, comments) if match
    }
    if not (labels or legends):
        return None
    legends = legends or {0: labels.get("y", "y")}
    return [labels.get("x", "x"), *(legends.get(at, f"s{at}") for at in range(width - 1))]


def titles_in(text: str, separator: str, width: int) -> list[str] | None:
    """The titles in a line of text, if some way of cutting it gives one for each column."""
    text = re.sub(r"(?i)^\s*(#!\s*FIELDS|[#%!/]+\s*(columns?\s*:)?)", "", text[:_LONGEST_COMMENT])
    ways = [split(text.lstrip(" "), each, "A comment") for each in (separator, ",", ";", "\t")]
    words = [match[0] for match in re.finditer(r'"[^"]*"|\S+(\s+(\(.*?\)|\[.*?\]))?', text)]
    for titles in (*ways, [word.strip('"') for word in words], re.split(r"\s\s+", text.strip())):
        names = [each for each in titles if not UNIT.fullmatch(each)]
        if filled(titles) == width and names and not any(map(NUMBER.fullmatch, titles)):
            return titles[:width]
    return None


def sampling(comments: list[str], first_title: str) -> Sampling:
    """From PLUMED's settings, Colvars' grid line, or WHAM's title."""
    if any(
        re.fullmatch(rf"#!\s*SET\s+periodic_{re.escape(first_title)}\s+true", each)
        for each in comments
    ):
        return Sampling(periodic=True)
    words = [each.lstrip("#").split() for each in comments[:2]]
    if len(words) == 2 and words[0] == ["1"] and len(words[1]) == 4:  # Lower end, width, bins, ring
        return Sampling(periodic=words[1][3] == "1", binned=True)
    return Sampling(binned=first_title == "Coor")
