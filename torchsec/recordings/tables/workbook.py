"""A sheet of an Excel workbook. It is laid out as freely as a text file."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from torchsec.recordings.tables.columns import convert, kind_of
from torchsec.recordings.tables.layout import (
    FOOTER_ROWS,
    HEAD_ROWS,
    Row,
    find_layout,
    footer_rows,
    label,
)
from torchsec.recordings.tables.numbers import decimal_mark
from torchsec.recordings.tables.settings import stated_step
from torchsec.recordings.tables.table import Options, Table, find_column
from torchsec.recordings.tables.text import COMMENT

MIN_SHEET_ROWS = 5  # a sheet with fewer rows of numbers holds notes


def read_workbook(path: Path, engine: str, options: Options) -> Table:
    """The one sheet that holds numbers, or that of `options.sheet`. `engine` is pandas's."""
    with path.open("rb") as file, pd.ExcelFile(file, engine) as book:
        name = _choose_sheet(book, options.sheet)
        sheet = pd.read_excel(book, name, header=None, dtype=object, na_filter=False).to_numpy()
        notes = [f"The sheet {name!r} was read."] if len(book.sheet_names) > 1 else []
    mark = options.decimal or decimal_mark(x for x in sheet.flat if isinstance(x, str))
    rows = [Row(k, [_spell(x, mark) for x in cells]) for k, cells in enumerate(sheet, 1)]
    rows = [row for row in rows if any(row.cells) and not _is_comment(row)]
    layout = find_layout(rows[:HEAD_ROWS], options.header)
    above = ["\t".join(_spell(x, mark) for x in cells) for cells in sheet[: layout.start - 1]]
    repeated = layout.header and layout.header.cells
    rows = [row for row in rows if row.line >= layout.start and row.cells != repeated]
    if footer := footer_rows(rows[-2 * FOOTER_ROWS :]):
        notes.append(f"The lines from {rows[-footer].line} on were taken for a footer.")
        del rows[-footer:]
    frame = pd.DataFrame([[cell or None for cell in row.cells] for row in rows], dtype=object)
    table = Table(frame, np.array([row.line for row in rows]), notes=notes)
    table.step = stated_step(above, mark)
    return convert(label(table, layout), mark, options)


def _is_comment(row: Row) -> bool:
    return bool(COMMENT.match(row.cells[0])) and not any(row.cells[1:])


def _spell(cell: object, mark: str | None) -> str:
    """As a text file would hold it."""
    if isinstance(cell, float):
        return repr(cell).replace(".", mark or ".")
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    return str(cell).strip()


def _choose_sheet(book: pd.ExcelFile, wanted: str | None) -> str:
    names = book.sheet_names
    if wanted is not None:
        if (name := find_column(str(wanted), names)) is None:
            raise ValueError(f"It has no sheet {wanted!r}. Its sheets are {names}.")
        return name
    if len(names) == 1:
        return names[0]
    heads = {
        name: pd.read_excel(book, name, header=None, nrows=HEAD_ROWS).to_numpy() for name in names
    }
    sizes = {
        name: sum(any(kind_of(str(cell)) == "number" for cell in row) for row in head)
        for name, head in heads.items()
    }
    if len(tables := [name for name in names if sizes[name] >= MIN_SHEET_ROWS]) > 1:
        raise ValueError(f"The sheets {tables} all hold numbers. Name one with sheet= (--sheet).")
    return max(names, key=sizes.__getitem__)
