"""A DataFrame to the bytes of a file, in the format that the file's name asks for."""

import io
import re
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from torchsec.recordings.tables.read import EXTRAS

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t", "": ","}
PACKAGES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
FORMULA = re.compile(r"^(?='*[-=+@])")
SHEET_ROWS = 2**20


def check_format(path: str | Path) -> str:
    """The name's suffix, if that format can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SEPARATORS | PACKAGES:
        raise ValueError(f"Cannot write {path}: end its name in .csv, .tsv, .xlsx or .parquet.")
    if (package := PACKAGES.get(suffix)) and find_spec(package) is None:
        raise ImportError(f"{path} needs {package}: pip install 'torchsec[{EXTRAS[package]}]'.")
    return suffix


def table_bytes(frame: pd.DataFrame, path: str | Path) -> bytes:
    """The columns, without the index. No name or cell can act as a spreadsheet's formula."""
    suffix = check_format(path)
    if suffix == ".parquet":
        return frame.to_parquet(index=False)
    if suffix == ".xlsx":
        return _workbook(frame)
    # Excel reads UTF-8 only after a byte-order mark.
    text = table_text(frame, SEPARATORS[suffix])
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def table_text(frame: pd.DataFrame, separator: str = ",") -> str:
    frame = frame.rename(columns=_guarded)
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].map(_guarded)
        elif frame[name].dtype.kind == "m":
            frame[name] = frame[name].astype(str).str.removeprefix("0 days ")
    return frame.to_csv(sep=separator, index=False, lineterminator="\n")


def _guarded(cell: object) -> object:
    """A leading apostrophe, which `read_table` takes off again, marks a cell as text."""
    return FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def _workbook(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= SHEET_ROWS:
        raise ValueError(f"A sheet holds {SHEET_ROWS:,} rows, not {len(frame):,}. Write a .csv.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: object) -> object:
        if getattr(value, "tzinfo", None):  # Excel's dates have no zone
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"
        return text

    sheet.append([cell(name) for name in frame.columns])
    for row in frame.itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(stream := io.BytesIO())
    return stream.getvalue()
