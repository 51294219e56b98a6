"""The names of columns, as programs write them: in a row, in a comment, or in legends."""

import re
from itertools import takewhile
from typing import NamedTuple

from fpgpu.readers.cells import NUMBER, split

UNIT = re.compile(r"-?|\[.*\]|\(.*\)")
_FIELDS = re.compile(r"#!\s*FIELDS\s+(.*)")  # PLUMED
_SETTING = re.compile(r"#!\s*SET\s+(\S+)\s+(\S+)\s*")
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')  # GROMACS
_AXIS_LABEL = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_LONGEST_COMMENT = 10_000


class Sampling(NamedTuple):
    """What a file says of a column of positions."""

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


def samplings(comments: list[str], titles: list[str]) -> list[Sampling]:
    """For each column of positions: from PLUMED's settings, Colvars' grid, or WHAM's title."""
    settings = {match[1]: match[2] for match in map(_SETTING.fullmatch, comments) if match}
    axes = takewhile(lambda title: {f"min_{title}", f"periodic_{title}"} & set(settings), titles)
    if found := [Sampling(settings.get(f"periodic_{title}") == "true") for title in axes]:
        return found
    (count, *lines) = [each.lstrip("#").split() for each in comments[:4]] or [[]]
    if count in (["1"], ["2"], ["3"]):
        lines = [each for each in lines[: int(count[0])] if len(each) == 4]
        if len(lines) == int(count[0]):  # Lower end, width, bins, ring
            return [Sampling(periodic=each[3] == "1", binned=True) for each in lines]
    return [Sampling(binned=titles[:1] == ["Coor"])]
