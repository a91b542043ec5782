"""Where the names, the units and the data stand among a table's first rows."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsec.recordings.tables.columns import GUARD, kind_of
from torchsec.recordings.tables.table import Table, distinct_names

HEAD_ROWS = 400  # instruments write up to a few hundred lines of settings
CLEAN_ROWS = 3  # this many rows of values in a row are data, not a title
FOOTER_ROWS = 10
_SYMBOL = r"[kMGmµμunch]?(?:s|m|g|V|A|W|J|N|Pa|Hz|K|l|L|bar|rad|mol|Wh|Ohm|Ω)"
_WORD = (
    r"(?i:sec(?:ond)?s?|min(?:ute)?s?|h|hours?|days?|deg(?:rees?)? ?[CF]?|rpm|ppm|psi|volts?|units?"
    r"|amps?|met(?:er|re)s?|counts?|dB|UTC|TS|RN|a\.u\.|[ymdhs]{2,4}(?:[-/.: ][ymdhs]{2,4})+)"
)
_UNIT = rf"(?:{_SYMBOL}|{_WORD}|°[CF]?|[%℃1-])(?:\^?-?[23²³])?"
UNIT = re.compile(rf"[(\[].*[)\]]|{_UNIT}(?:[/*· ]{_UNIT})*")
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
    kinds = {row.line: [kind_of(cell) for cell in row.cells] for row in rows}
    columns = _value_columns(list(kinds.values()))
    if not columns:
        raise ValueError("It has no rows of numbers.")

    def count(row: Row, *wanted: str) -> int:
        return sum(kinds[row.line][k] in wanted for k in columns if k < len(row.cells))

    if header:
        named = next((row for row in rows if row.line == header), None)
        if named is None:
            raise ValueError(f"header is {header}, but that line holds no names.")
    else:
        clean = [count(row, *VALUES) > 0 and not count(row, "text") for row in rows]
        first = next((k for k in range(len(rows)) if all(clean[k : k + CLEAN_ROWS])), 0)
        above = rows[:first] if header is None else []
        # A title fills few of the columns, and a list of settings has values in them.
        wide = [row for row in above if 2 * count(row, "text") + (not row.cells[0]) > len(columns)]
        width = max(row.width for row in rows[first:])
        named = _best_names([row for row in wide if not count(row, *VALUES)] or wide[-1:], width)
        if named is None and above:
            # Some names are numbers, as in time,1,2; or too few, which the reader will refuse.
            full = count(above[-1], "text", *VALUES) == len(columns)
            named = above[-1] if full or count(above[-1], "text") > 1 else None
        if named is None and header is None and _counts_columns(rows[first : first + 2]):
            named = rows[first]
        if named is None:
            return Layout(rows[first].line)
    below = [row for row in rows if row.line > named.line]
    data = [row for row in below if count(row, *VALUES) or not count(row, "text")]
    if below and _is_units(below[0]) and count(below[0], "text") >= count(below[0], *VALUES):
        data = [row for row in data if row is not below[0]]
    if not data:
        raise ValueError("It has no rows of numbers.")
    return Layout(data[0].line, named, [] if data[0] is below[0] else below[0].cells)


def _value_columns(kinds: list[list[str]]) -> list[int]:
    """Those that hold more values than words, in the later rows that hold any."""
    valued = [row for row in kinds if any(kind in VALUES for kind in row)]
    votes: dict[int, int] = {}
    for row in valued[len(valued) // 2 :]:
        for k, kind in enumerate(row):
            votes[k] = votes.get(k, 0) + (kind in VALUES) - (kind == "text")
    return [k for k, vote in votes.items() if vote > 0]


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 2 * sum(bool(UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _best_names(rows: list[Row], width: int) -> Row | None:
    """Of the last adjoining rows of words, the names: groups and units repeat, or have blanks."""
    block = rows[-1:]
    for row in reversed(rows[:-1]):
        if row.line == block[-1].line - 1:
            block.append(row)
    # Names such as s, V and A pass for units. The upper row is then the names.
    names = [row for row in block if not _is_units(row)] or block[-1:]
    return max(names, key=lambda r: (r.width == width, len(set(r.cells) - {""})), default=None)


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
    cells = layout.header.cells if layout.header else []
    names = [GUARD.sub("", " ".join(cell.split())) for cell in cells]
    names += [""] * (frame.shape[1] - len(names))
    kept = [k for k in range(frame.shape[1]) if names[k] or frame[k].notna().any()]
    if cells and not names[0] and 0 in kept:
        counts = ([str(k + first) for k in range(len(frame))] for first in (0, 1))
        kept = kept[frame[0].astype(str).tolist() in counts :]
    table.frame = frame[kept].set_axis(distinct_names(names[k] for k in kept), axis=1)
    for k, name in zip(kept, table.frame.columns, strict=True):
        if k < len(layout.units) and (unit := layout.units[k].strip("[]() -")):
            table.units[name] = unit
    return table
