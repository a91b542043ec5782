"""Each column becomes numbers, dates or durations as a whole, or stays text."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from torchsec.recordings.tables import dates
from torchsec.recordings.tables.numbers import MISSING, marks_of, to_numbers
from torchsec.recordings.tables.table import AmbiguousColumn, Options, Table

SAMPLE_CELLS = 200
EXACT_INTEGERS = 2**53  # past this a float drops digits, as of a clock in nanoseconds
# The apostrophe that keeps a spreadsheet from running a cell as a formula.
GUARD = re.compile(r"^'(?='*[-=+@])")
TRUTHS = {"true": True, "false": False}


def kind_of(cell: str) -> str:
    if MISSING.fullmatch(cell):
        return "missing"
    if marks_of(cell):
        return "number"
    if dates.DATE.fullmatch(dates.extended(cell)):
        return "date"
    return "clock" if dates.CLOCK.fullmatch(cell) else "text"


def convert(table: Table, mark: str | None, options: Options) -> Table:
    """Give every column its type, in place."""
    frame = table.frame
    for name in frame.columns:
        try:
            frame[name] = _typed(frame[name], mark, options, table)
        except AmbiguousColumn as error:
            table.ambiguous[name] = f"In column {name!r}, {error}"
    _join_clock(table)
    for name in frame.columns:
        if frame[name].dtype.kind == "M":
            try:
                frame[name] = dates.in_zone(frame[name].dt.as_unit("ns"), options.timezone, table)
            except AmbiguousColumn as error:
                table.ambiguous[name] = f"In column {name!r}, {error}"
    return table


def _typed(column: pd.Series, mark: str | None, options: Options, table: Table) -> pd.Series:
    if column.dtype.kind in "bmM":
        return column
    if column.dtype.kind not in "iuf":
        column = _from_text(column, mark, options, table)
        if column.dtype.kind not in "if":
            return column
    codes = [str(code) for code in options.missing if marks_of(str(code))]
    if codes:
        column = column.mask(column.isin(to_numbers(pd.Series(codes), mark or ".")))
    if column.dtype.kind == "f" or column.hasnans or column.abs().max() < EXACT_INTEGERS:
        column = pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    stamps = dates.from_numbers(column.name, column)
    if stamps is None:
        return column
    table.notes.append(f"The numbers in {column.name!r} were read as dates, from {stamps.min()}.")
    return stamps


def _from_text(column: pd.Series, mark: str | None, options: Options, table: Table) -> pd.Series:
    written = column.dropna().astype(object).map(lambda cell: str(cell).strip()).astype(object)
    absent = {str(word).casefold() for word in options.missing}
    # No word for "missing" begins with a digit, which spares most cells the pattern.
    keep = [cell[:1].isdigit() or not MISSING.fullmatch(cell) for cell in written.tolist()]
    cells = written[np.array(keep, bool)]
    if absent:
        cells = cells[~cells.str.casefold().isin(absent)]
    if cells.empty:
        return pd.Series(np.nan, column.index, name=column.name)
    sample = cells.iloc[:: len(cells) // SAMPLE_CELLS + 1]
    kind = Counter(map(kind_of, sample)).most_common(1)[0][0]
    if kind == "text":
        if sample.iloc[0].lower() in TRUTHS and cells.str.lower().isin(TRUTHS).all():
            return cells.str.lower().map(TRUTHS).astype("boolean").reindex(column.index)
        table.text[column.name] = "text"
    else:
        if kind == "number":
            values = to_numbers(cells, mark)
        else:
            values = dates.to_dates(cells, options) if kind == "date" else dates.to_durations(cells)
        if values.notna().all():
            return values.reindex(column.index).rename(column.name)
        table.text[column.name] = (
            f"text among its {kind}s: {table.cell(cells, values.isna().idxmax())}; "
            "if that means no value, name it with --missing"
        )
    labels = {cell: unicodedata.normalize("NFC", GUARD.sub("", cell)) for cell in written.unique()}
    return written[written != ""].map(labels).reindex(column.index)


def _join_clock(table: Table) -> None:
    """A time of day gets its date from the column beside it, or else counts on past midnight."""
    frame = table.frame
    for k, name in enumerate(frame.columns):
        if frame[name].dtype.kind != "m" or frame[name].max() > dates.DAY:
            continue
        for other in frame.columns[max(k - 1, 0) : k + 2]:
            days = frame[other]
            if other in table.ambiguous:
                table.ambiguous[name] = table.ambiguous[other]
            elif days.dtype.kind == "M" and days.equals(days.dt.normalize()):
                frame[name] += days.ffill()
                break
        else:
            frame[name] = dates.count_on(frame[name], dates.DAY)
