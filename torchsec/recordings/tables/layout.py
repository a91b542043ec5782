"""Where the names, the units and the data stand among a table's first rows."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsec.recordings.tables.columns import GUARD, kind_of
from torchsec.recordings.tables.table import Table, distinct_names
from torchsec.recordings.timekeeping import SECONDS

HEAD_ROWS = 400  # instruments write up to a few hundred lines of settings
CLEAN_ROWS = 3  # this many rows of values in a row are data, not a title
FOOTER_ROWS = 10
_SYMBOL = r"[kMGmµμunch]?(?:s|m|g|V|A|W|J|N|Pa|Hz|K|l|L|bar|rad|mol|Wh|Ohm|Ω)"
_WORD = (
    r"(?i:sec(?:ond)?s?|min(?:ute)?s?|h|hours|days|deg(?:rees?)? ?[CF]?|rpm|ppm|psi|volts?|units?"
    r"|amp(?:ere)?s?|watts?|newtons?|celsius|kelvin|percent|sequence|[mun]sec"
    r"|met(?:er|re)s?|counts|dB|UTC|TS|RN|a\.u\.|[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+)"
)
_UNIT = rf"(?:{_SYMBOL}|{_WORD}|°[CF]?|[%℃1-])(?:\^?-?[23²³])?"
_FACTOR = rf"(?:{_UNIT}|\([^()]*\)(?:\^?-?[23²³])?)"
UNIT = re.compile(rf"[(\[].*[)\]]|{_FACTOR}(?:[/*· ]{_FACTOR})*")
# The setting that names the channels, where a list of settings has a cell for each.
CHANNEL_NAMES = re.compile(r"(?:trace|channel|signal)[ _]?(?:name|title)s?\W*", re.I)
CHANNEL_UNITS = re.compile(r"(?:v|vertical|y|channel)?[ _]?unit(?:s|[ _]?names?)?\W*", re.I)
VALUES = ("number", "date", "clock")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=1)


@dataclass
class Layout:
    start: int  # the line at which the data begin
    header: Row | None = None
    units: list[str] = field(default_factory=list)


def find_layout(rows: list[Row], header: int | None) -> Layout:
    """`rows` are the first that are not empty. `header` is the names' line, or 0 for none."""
    words, values, width = _tally(rows)
    if header:
        named = next((k for k, row in enumerate(rows) if row.line == header), None)
        if named is None:
            raise ValueError(f"header is {header}, but that line holds no names.")
    else:
        first = _first_data(rows, words, values, width)
        named = None if header == 0 else _names_above(first, rows, words, values, width)
        if named is None:
            while first and values[first - 1] and rows[first - 1].width == rows[first].width:
                first -= 1
            return Layout(rows[first].line)
    start = named + 1
    if CHANNEL_NAMES.fullmatch(rows[named].cells[0]) and kind_of(rows[-1].cells[0]) != "text":
        return _under_settings(rows, named)
    if start < len(rows) and (words[start] or not values[start]):
        # Among units, 1 and - are no values.
        start += all(UNIT.fullmatch(cell) for cell in rows[start].cells if cell)
    while start < len(rows) and words[start] and not values[start]:
        start += 1
    if start == len(rows):
        raise ValueError("It has no rows of numbers.")
    return Layout(rows[start].line, rows[named], rows[named + 1].cells if start > named + 1 else [])


def _under_settings(rows: list[Row], named: int) -> Layout:
    """The names are one of a list of settings, each with its key in the first cell."""
    units: list[str] = []
    for row in rows[named + 1 :]:
        if kind_of(row.cells[0]) != "text":
            return Layout(row.line, rows[named], units)
        if CHANNEL_UNITS.fullmatch(row.cells[0]):
            units = ["", *row.cells[1:]]
    raise ValueError("It has no rows of numbers.")


def _tally(rows: list[Row]) -> tuple[list[int], list[int], int]:
    """Each row's words and values in the columns of values, and how many those columns are.

    They are the ones with more values than words, in the later rows that hold any.
    """
    kinds = [[kind_of(cell) for cell in row.cells] for row in rows]
    valued = [row for row in kinds if any(kind in VALUES for kind in row)]
    votes: dict[int, int] = {}
    for row in valued[len(valued) // 2 :]:
        for k, kind in enumerate(row):
            votes[k] = votes.get(k, 0) + (kind in VALUES) - (kind == "text")
    if not (columns := [k for k, vote in votes.items() if vote > 0]):
        raise ValueError("It has no rows of numbers.")
    kinds = [[row[k] for k in columns if k < len(row)] for row in kinds]
    values = [sum(kind in VALUES for kind in row) for row in kinds]
    return [row.count("text") for row in kinds], values, len(columns)


def _first_data(rows: list[Row], words: list[int], values: list[int], width: int) -> int:
    clean = [count > 0 and not text for text, count in zip(words, values, strict=True)]
    # Names under an empty line begin the table, whatever figures a short summary has above.
    after = 0
    for k in range(1, (len(rows) + 1) // 2):
        cells = [cell for cell in rows[k].cells if cell]
        names = words[k] == width and len(set(cells)) == len(cells)
        if names and rows[k].line > rows[k - 1].line + 1:
            after = after if any(row.cells == rows[k].cells for row in rows[:k]) else k
    return next((k for k in range(after, len(rows)) if all(clean[k : k + CLEAN_ROWS])), after)


def _names_above(
    first: int, rows: list[Row], words: list[int], values: list[int], width: int
) -> int | None:
    # A title fills few of the columns, and a list of settings has values in them.
    wide = [k for k in range(first) if 2 * words[k] + (not rows[k].cells[0]) > width]
    if pure := [rows[k] for k in wide if not values[k]]:
        best = rows.index(_best_names(pure, max(row.width for row in rows[first:])))
        cells = [cell for cell in rows[best].cells if cell]
        if _is_units(rows[best]) or len(set(cells)) < len(cells):
            keyed = (k for k in range(first) if CHANNEL_NAMES.fullmatch(rows[k].cells[0]))
            return next(keyed, best - _numbers_channels(rows[: best + 1]))
        return best
    if first == 0:
        return 0 if _counts_columns(rows[:2]) else None
    # Some names are numbers, as in time,1,2; or too few, which the reader will refuse.
    last = first - 1
    among_data = last and not words[last - 1] and values[last - 1] == width
    full = words[last] and rows[last].width >= rows[first].width
    return last if (full or words[last] > 1) and not among_data else None


def _numbers_channels(rows: list[Row]) -> bool:
    """Whether the last row holds units under names such as x-axis,1,2, which are no setting."""
    if len(rows) < 2 or not _is_units(rows[-1]) or rows[-2].width != rows[-1].width:
        return False
    names = rows[-2].cells[: rows[-2].width]
    among_settings = len(rows) > 2 and rows[-3].line == rows[-2].line - 1 and rows[-3].width > 1
    channels = [int(cell) for cell in names[1:] if cell.isdecimal()]
    worded = sum(kind_of(cell) == "text" for cell in names)
    in_order = channels == sorted(set(channels)) and worded + len(channels) == len(names)
    return bool(channels) and in_order and not among_settings


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 2 * sum(bool(UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _best_names(rows: list[Row], width: int) -> Row:
    """Of the last adjoining rows of words, the names: groups and units repeat, or have gaps."""
    block = rows[-1:]
    for row in reversed(rows[:-1]):
        if row.line == block[-1].line - 1:
            block.append(row)

    def merit(row: Row) -> tuple[bool, float, int]:
        # Names such as s, V and A pass for units. Of two such rows, the upper is the names.
        units, distinct = _is_units(row), len(set(row.cells) - {""})
        # Under the time's name stands a unit that we know, whatever the others are.
        doubt = 1.5 if units else 0.5 * (_bare(row.cells[0]).lower() in (*SECONDS, "ts"))
        doubt += 0.25 * (not units and sum(bool(UNIT.fullmatch(x)) for x in row.cells) > 1)
        # A column of remarks may have a name, and neither a unit nor a value.
        fits = row.width == width or (row.width > width and _is_units(block[0]))
        return fits, distinct - doubt, -row.line if units else row.line

    return max(block, key=merit)


def _bare(unit: str) -> str:
    """Without brackets that enclose it all, which those of (m/s)^2 do not."""
    enclosed = re.fullmatch(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)", unit)
    return (unit[1:-1] if enclosed else unit).strip(" -")


def _counts_columns(rows: list[Row]) -> bool:
    """Whether the first row is the 0,1,2 that pandas writes for columns without names."""
    if len(rows) < 2:
        return False
    cells = rows[0].cells[not rows[0].cells[0] :]
    counting = cells == [str(k) for k in range(len(cells))]
    return counting and not any(cell.isdigit() for cell in rows[1].cells[-len(cells) :])


def footer_rows(rows: list[Row]) -> int:
    """How many of these last rows are a total or a sign-off: words under a column of values."""
    kinds = [kind_of(row.cells[0]) for row in reversed(rows)]
    count = next((k for k, kind in enumerate(kinds) if kind != "text"), 0)
    if count and count <= FOOTER_ROWS and kinds[count] in VALUES and "text" not in kinds[count:]:
        return count
    worded = ({kind_of(cell) for cell in row.cells} - {"missing"} == {"text"} for row in rows[::-1])
    return next((k for k, words in enumerate(worded) if not words), 0)


def label(table: Table, layout: Layout) -> Table:
    """Name the columns, in place. Those without a name go if they are empty or count the rows."""
    frame = table.frame
    if layout.header and layout.header.line > 1:
        table.notes.append(f"The names are those of line {layout.header.line}.")
    if table.lines is not None and len(gaps := np.flatnonzero(np.diff(table.lines) > 1)):
        first = table.lines[gaps[0]] + 1
        table.notes.append(f"Lines among the rows that hold no data were skipped, from {first}.")
    cells = layout.header.cells if layout.header else []
    names = [GUARD.sub("", " ".join(cell.split())) for cell in cells]
    names += [""] * (frame.shape[1] - len(names))
    kept = [k for k in range(frame.shape[1]) if names[k] or frame[k].notna().any()]
    if cells and not names[0] and 0 in kept:
        counts = ([str(k + first) for k in range(len(frame))] for first in (0, 1))
        kept = kept[frame[0].astype(str).tolist() in counts :]
    table.frame = frame[kept].set_axis(distinct_names(names[k] for k in kept), axis=1)
    for k, name in zip(kept, table.frame.columns, strict=True):
        if k < len(layout.units) and (unit := _bare(layout.units[k])):
            table.units[name] = unit
    return table
