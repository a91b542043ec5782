"""What a reader is told, and what it gives back."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from torchsec.support.errors import check_count

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class AmbiguousColumn(ValueError):
    """A column has two readings. The message names the option that settles it."""


@dataclass
class Options:
    """The keywords of `read_table`."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    missing: Sequence[str | float] = ()
    dayfirst: bool | None = None
    timezone: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            self.separator = SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(self.separator) != 1 or not self.separator.isascii():
                raise ValueError(
                    f"separator must be one character, 'tab' or 'space', got {self.separator!r}."
                )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.header is not None:
            check_count("header", self.header, 0)
        if isinstance(self.missing, str | int | float):
            self.missing = [self.missing]
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"timezone must be a name such as 'Europe/Paris', got {self.timezone!r}."
                ) from None


@dataclass
class Table:
    """The columns that a reader found, with what it learned of them."""

    frame: pd.DataFrame
    lines: np.ndarray | None = None  # each row's line in the file, if it has lines
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was skipped or assumed
    text: dict[str, str] = field(default_factory=dict)  # why a column is not numbers
    ambiguous: dict[str, str] = field(default_factory=dict)  # these columns are left as text
    step: float | None = None  # the time between rows, if the file's settings state it
    run: str | None = None  # the column that the reader added to number the runs
    joined: dict[str, str] = field(default_factory=dict)  # a split clock's parts, to its column

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        """A user's DataFrame, with what `read_table` left in its `attrs`."""
        frame, known = frame.rename(columns=str), frame.attrs
        if not frame.columns.is_unique:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise ValueError(f"The table has several columns named {twice!r}. Rename all but one.")
        run = known.get("segments") if known.get("segments") in frame else None
        units = known["units"] if isinstance(known.get("units"), dict) else {}
        return cls(frame, units=units, step=known.get("stated_step"), run=run)

    def as_frame(self) -> pd.DataFrame:
        found = {"stated_step": self.step, "segments": self.run}
        self.frame.attrs = {"text": self.text, "units": self.units, "notes": self.notes}
        self.frame.attrs |= {key: value for key, value in found.items() if value is not None}
        return self.frame

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def cell(self, column: pd.Series, row: int) -> str:
        return f"{self.place(row)} has {str(column.loc[row])[:40]!r}"


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """The column of that name, or else the only one that differs in case or spacing alone."""
    columns = list(columns)
    if name in columns:
        return name
    alike = [column for column in columns if _folded(column) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def distinct_names(names: Iterable[str]) -> list[str]:
    """An empty name becomes `column3`, and a second `x` becomes `x_2`."""
    names = [name or f"column{k + 1}" for k, name in enumerate(names)]
    reserved, given = set(names), {}
    for name in names:
        new, count = name, 1
        while new in given or (count > 1 and new in reserved):
            count += 1
            new = f"{name}_{count}"
        given[new] = name
    return list(given)
