"""LabVIEW's measurement files, after NI's "Specification for the LabVIEW Measurement File (.lvm)".

A header is followed by segments. Each may have a header of its own, with a cell for each channel
under a tag such as `Delta_X`, and then has a line of names that begins with `X_Value`.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchsec.recordings.tables.columns import convert
from torchsec.recordings.tables.events import number_segments
from torchsec.recordings.tables.numbers import decimal_mark
from torchsec.recordings.tables.parsing import parse
from torchsec.recordings.tables.separators import split
from torchsec.recordings.tables.settings import number
from torchsec.recordings.tables.table import Options, Table, distinct_names
from torchsec.recordings.timekeeping import SAME_CLOCK, rounded

SIGNATURE = re.compile(r'\s*"?LabVIEW Measurement')
NAMES = re.compile(r'"?X_Value"?([\t,;])')
TAG = re.compile(r'"?(?!NaN|Inf)[A-Za-z*]')
ESCAPE = re.compile(r"\\([0-9A-F]{2})")  # of a separator or a line end within text
X = "X_Value"


@dataclass
class Segment:
    tags: dict[str, list[str]]  # each with its line's cells, so that they align with the columns
    start: int  # its first row in the table

    def tag(self, name: str, column: int) -> str:
        cells = self.tags.get(name, [])
        return cells[column] if column < len(cells) else ""


def read_labview(lines: list[str], options: Options) -> Table | None:
    """None if the lines are something else."""
    found = SIGNATURE.match(lines[0]) and next(filter(None, map(NAMES.match, lines)), None)
    if not found or options.header is not None:
        return None
    separator = found[1]
    segments, numbers = _segments(lines, separator)
    body = [lines[k - 1].rstrip(separator) for k in numbers]
    lines.clear()
    first = segments[0]
    written = [ESCAPE.sub(lambda code: chr(int(code[1], 16)), x) for x in first.tags[X]]
    if written[-1] != "Comment":
        written.append("Comment")
    mark = options.decimal or decimal_mark(x for line in body for x in line.split(separator))
    mark = mark or first.tag("Decimal_Separator", 1) or "."
    names = distinct_names(written)
    frame = parse(body, numbers, separator, mark, len(names)).set_axis(names, axis=1)
    table = convert(Table(frame, np.array(numbers)), mark, options)

    axes = [k for k, name in enumerate(written) if name == X]
    channels = [k for k in range(len(names) - 1) if k not in axes and frame[names[k]].count()]
    if not channels:
        raise ValueError("It has no rows of numbers.")
    if first.tag("X_Dimension", channels[0]) in ("Time", ""):
        table.units[X] = "s"
    table.units |= {names[k]: unit for k in channels if (unit := first.tag("Y_Unit_Label", k))}
    comments = [names[-1]] if frame[names[-1]].count() else []
    if any(names[k] in table.text for k in axes):
        return table
    clocks = {
        names[k]: _times(frame, segments, k, max(x for x in axes if x < k), channels[0], mark)
        for k in channels
    }
    times = clocks[names[channels[0]]]
    if frame[X].isna().all() and not np.isnan(times).all():
        table.step = number(first.tag("Delta_X", channels[0]), mark)
        table.notes.append(f"{X!r} is empty, and was filled in from X0 and Delta_X.")
    table.frame = frame[[X, *clocks, *comments]].assign(**{X: times})
    together = (
        np.array_equal(own[frame[x].notna()], times[frame[x].notna()], True)
        for x, own in clocks.items()
    )
    if all(together):
        number_segments(table, [segment.start for segment in segments])
    else:
        _align(table, clocks)
    return table


def _segments(lines: list[str], separator: str) -> tuple[list[Segment], list[int]]:
    """The segments that have rows, and the rows' line numbers."""
    segments, numbers = list[Segment](), list[int]()
    tags: dict[str, list[str]] = {}
    in_header, in_special = True, False
    for k, line in enumerate(lines, 1):
        if line.startswith(("***Start_Special", "***End_Special")):
            in_special = line.startswith("***Start")
        elif in_special or not line.strip(separator + " "):
            continue
        elif TAG.match(line):
            cells = split(line, separator)
            tags[cells[0]], in_header = cells, True
            if cells[0] == X:
                tags[X] = cells[: max(k for k, cell in enumerate(cells, 1) if cell)]
                if segments and tags[X] != segments[0].tags[X]:
                    raise ValueError(
                        f"Line {k} names other channels than those above it. Save each set of "
                        "channels as a file of its own."
                    )
        elif X in tags:
            if in_header:
                segments.append(Segment(dict(tags), len(numbers)))
            in_header = False
            numbers.append(k)
    if not numbers:
        raise ValueError("It has no rows of numbers.")
    return segments, numbers


def _times(
    frame: pd.DataFrame, segments: list[Segment], column: int, axis: int, lead: int, mark: str
) -> np.ndarray:
    """A channel's time at each row. `axis` is the column of its X values, and `lead` that of the
    first channel, for which alone a shared axis holds."""
    written, parts = frame.iloc[:, axis].to_numpy(float), list[np.ndarray]()
    ends = [segment.start for segment in segments[1:]] + [len(frame)]
    owner = column if axis else lead
    for segment, end in zip(segments, ends, strict=True):
        times, rows = written[segment.start : end], np.arange(end - segment.start)
        origin, step, lead_count = (
            number(segment.tag(tag, owner), mark) for tag in ("X0", "Delta_X", "Samples")
        )
        own_step, count = (number(segment.tag(tag, column), mark) for tag in ("Delta_X", "Samples"))
        if np.isnan(times).all() and step > 0:
            times = rounded(np.nan_to_num(origin) + step * rows, step)
        if count > 1 and abs(own_step - step) > SAME_CLOCK * step:
            # Each write puts its channels side by side from one row, whatever their rates.
            within = rows % int(np.fmax(count, lead_count))
            times = rounded(times[rows - within] + own_step * within, min(step, own_step))
        if parts and times[0] <= np.fmax.reduce(parts[-1]):
            # A segment that counts from its own start is placed by its date and time.
            later = times + (_began(segment, owner) - _began(segments[0], owner))
            times = later.round(9) if later[0] > np.fmax.reduce(parts[-1]) else times
        parts.append(times)
    return np.concatenate(parts)


def _began(segment: Segment, column: int) -> float:
    """In seconds since 2000, or NaN."""
    stamp = f"{segment.tag('Date', column)} {segment.tag('Time', column).replace(',', '.')}"
    since = pd.to_datetime(stamp[:26], errors="coerce", yearfirst=True) - pd.Timestamp("2000")
    return since / pd.Timedelta(seconds=1)


def _align(table: Table, clocks: dict[str, np.ndarray]) -> None:
    """Give each time at which any channel was sampled a row."""
    columns = []
    for name, times in clocks.items():
        columns.append(table.frame[name].set_axis(times).dropna())
        if not columns[-1].index.is_unique:
            raise ValueError(
                f"Its channels have clocks of their own, and that of {name!r} repeats. Save each "
                "segment as a file of its own."
            )
    table.frame = pd.concat(columns, axis=1).sort_index().rename_axis(X).reset_index()
    table.lines, table.step = None, None
    table.text = {name: reason for name, reason in table.text.items() if name in clocks}
    table.notes.append(
        "The channels have clocks of their own, so each row holds those of one time."
    )
