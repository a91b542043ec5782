"""An instrument's settings, above, beside or between the rows, and the step that they state."""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass, field

import pandas as pd

from torchsec.recordings.tables.columns import kind_of
from torchsec.recordings.tables.layout import VALUES, Row
from torchsec.recordings.tables.numbers import to_numbers
from torchsec.recordings.tables.table import AmbiguousColumn, Table
from torchsec.recordings.timekeeping import SECONDS, rounded

_OF_SAMPLES = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|acquisition|data)[ _]?"
_INTERVAL = (
    rf"{_OF_SAMPLES}(?:interval|period)|(?:time|x)[ _]?(?:step|increment|interval)|interval"
    r"|increment|delta[ _]?[xt]|dt|tinc|hresolution"
)
STATEMENT = re.compile(
    rf"(?:^|[\t,;]|  )[\s#%/*]*(?:(?P<interval>{_INTERVAL})|{_OF_SAMPLES}(?:rate|freq\w*)|fs)"
    r"\s*(?:[(\[](?P<before>[^)\]]+)[)\]])?[\s:=]+(?P<value>\d[\d.,:]*(?<![,:])(?:e[-+]?\d+)?)"
    r"(?:[ \t]*(?P<after>[^\W\d][\w/]*)(?![\w ]*[:=]))?",
    re.I,
)
RATE_UNIT = re.compile(r"([kKMGm]?)(?i:hz|sa?/s|sps|samples/s(?:ec(?:ond)?)?)")
PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
START = re.compile(r"start|x0|t0", re.I)
SETTING = "text", "number"
TITLE_ROWS = 10
SIDE = 3  # settings beside the data have a name, a value and a unit


@dataclass
class Settings:
    """What is taken out of a table's rows. Each of `lines` has its cells between tabs."""

    lines: list[str] = field(default_factory=list)
    start: str | None = None  # the time of sample 0, as it is written
    names: list[str] = field(default_factory=list)  # of columns, where no line names them
    units: list[str] = field(default_factory=list)


def take_from_rows(rows: list[Row]) -> tuple[Settings, list[Row]]:
    """The settings that share these first rows with the table, and those rows without them."""
    return _under_names(rows) or _beside_data(rows) or (Settings(), [])


def _under_names(rows: list[Row]) -> tuple[Settings, list[Row]] | None:
    """Rigol's `X,CH1,Start,Increment` over `Sequence,Volt,-1e-3,2e-6`: a setting is a column whose
    only number stands in the row of units."""
    for k in range(min(len(rows) - 2, TITLE_ROWS + 1)):
        names, units, first = ([*map(kind_of, row.cells)] for row in rows[k : k + 3])
        own = [j for j, kinds in enumerate(zip(names, units, strict=False)) if kinds == SETTING]
        filled = (row.cells[j] for row in rows[k + 2 :] for j in own if j < len(row.cells))
        if not own or SETTING not in zip(units, first, strict=False) or any(filled):
            continue
        pairs = {rows[k].cells[j]: rows[k + 1].cells[j] for j in own}
        start = next((value for key, value in pairs.items() if START.fullmatch(key)), None)
        settings = Settings([f"{key}\t{value}" for key, value in pairs.items()], start)
        return settings, [_without(row, own) for row in rows[k : k + 2]]
    return None


def _without(row: Row, columns: Container[int]) -> Row:
    return Row(row.line, ["" if k in columns else x for k, x in enumerate(row.cells)])


def _beside_data(rows: list[Row]) -> tuple[Settings, list[Row]] | None:
    """Tektronix's and LeCroy's `Record Length,2500,,-0.0125,9.6`: each channel has its settings in
    three columns, which soon run out, then its time and its value."""
    first = rows[0].cells
    blocks = [k for k, cell in enumerate(first) if cell.lower() == "record length"]
    if not blocks or any(
        [*map(kind_of, row.cells[k + SIDE : k + SIDE + 2])] != ["number"] * 2
        for k in blocks
        for row in rows[:2]
    ):
        return None
    settings = Settings(names=[""] * len(first), units=[""] * len(first))
    for count, k in enumerate(blocks, 1):
        own = {row.cells[k]: row.cells[k + 1] for row in rows if len(row.cells) > k + 1}
        columns = slice(k + SIDE, k + SIDE + 2)
        settings.names[columns] = "time", own.get("Source", f"channel{count}")
        settings.units[columns] = own.get("Horizontal Units", ""), own.get("Vertical Units", "")
    side = {k + j for k in blocks for j in range(SIDE)}
    return settings, [_without(row, side) for row in rows]


def is_message(row: Row, columns: list[int], after: Row | None) -> bool:
    """Whether a row that begins with a word, where the data have values in these `columns`, is a
    setting or a message. It is not if it may be data, or new names for the rows `after` it."""
    kinds = [kind_of(cell) for cell in row.cells]
    if row.width > 1 and set(kinds[: row.width]) == {"text"}:
        return after is None or after.width != row.width
    values = sum(kinds[k] in VALUES for k in columns[1:] if k < len(kinds))
    return len(columns) > 1 and 2 * values <= len(columns) - 1


def stated_step(lines: Iterable[str], mark: str | None) -> float | None:
    """The time between rows, in seconds if it has a unit. None if the lines state several."""
    steps = {_step(found, mark) for line in lines for found in STATEMENT.finditer(line)}
    known = [step for step in steps if step is not None]
    return min(known) if known and max(known) < 1.001 * min(known) else None


def _step(found: re.Match[str], mark: str | None) -> float | None:
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)", found["value"]):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) or None
    value, unit = number(found["value"], mark), found["before"] or found["after"] or ""
    if not 0 < value < float("inf"):
        return None
    if rate := RATE_UNIT.fullmatch(unit):
        return 1 / (value * PREFIXES[rate[1]])
    if unit:
        return value * SECONDS[unit.lower()] if unit.lower() in SECONDS else None
    return value if found["interval"] else 1 / value


def number(cell: str, mark: str | None) -> float:
    """NaN if it is none, or has two readings."""
    try:
        return float(to_numbers(pd.Series([cell]), mark).iloc[0])
    except AmbiguousColumn:
        return float("nan")


def apply(settings: Settings, table: Table, mark: str | None) -> None:
    """Keep the stated step. With a stated start, it turns a column of counts into times."""
    table.step = stated_step(settings.lines, mark)
    if table.step is None or settings.start is None:
        return
    counting = (k for k, x in table.frame.items() if x.dtype.kind == "f" and _counts(x))
    if (name := next(counting, None)) is not None:
        times = number(settings.start, mark) + table.step * table.frame[name].to_numpy()
        table.frame[name], table.units[name] = rounded(times, table.step), "s"
        table.notes.append(f"The counts in {name!r} became times, by the stated start and step.")


def _counts(column: pd.Series) -> bool:
    return bool((column.diff().iloc[1:] == 1).all())
