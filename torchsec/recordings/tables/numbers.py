"""Numbers as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchsec.recordings.tables.table import AmbiguousColumn

# Words for "no value", then spreadsheets' errors such as #DIV/0! and #N/A.
MISSING = re.compile(
    r"|[-+]?nan|nat|n/?a|n\.a\.|<na>|null|none|-+|[\u2013\u2014?.]|#n/a|#nv|#[a-z/0]+[!?]", re.I
)
OTHER_MARK = {".": ",", ",": "."}
TWO_READINGS = (
    "may mark decimals or thousands. Name the decimal mark: decimal=',' (--decimal ,) or "
    "decimal='.' (--decimal .)."
)


def _grammar(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), f"[{OTHER_MARK[mark]} ']"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:,[0-9]{{2}})*{group}[0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:e[-+]?[0-9]+|d[-+][0-9]+)?"
    return re.compile(rf"[-+]?(?:{digits}|inf|infinity)", re.I)


GRAMMARS = {mark: _grammar(mark) for mark in OTHER_MARK}
SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "∞": "inf"})


def _plain(cell: str) -> str:
    """ASCII digits, with any minus in front: accountants write (1.5) or 1.5-."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(SIGNS)
    if cell[-1:] == ")" and cell[0] == "(":
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell[-1:] == "-" else cell


def marks_of(cell: str) -> list[str]:
    """The decimal marks under which the cell is a number."""
    plain = _plain(cell)
    return [mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(plain)]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """That of the first number that has one reading. 1,234 has two."""
    for cell in cells:
        if ("," in cell or "." in cell) and len(marks := marks_of(cell.strip())) == 1:
            return marks[0]
    return None


def to_numbers(cells: pd.Series, mark: str | None) -> pd.Series:
    """NaN where a cell is no number. `mark` is the file's, and the column's own overrules it."""
    mark = decimal_mark(cells) or mark
    if mark is None:
        for cell in cells:
            if "," in cell and marks_of(cell):
                raise AmbiguousColumn(f"the comma in {cell!r} {TWO_READINGS}")
        mark = "."
    matches = GRAMMARS[mark].fullmatch
    python = str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(OTHER_MARK[mark] + " '"))
    plain = (cell.translate(python) if matches(cell) else "nan" for cell in map(_plain, cells))
    return pd.Series(np.fromiter(map(float, plain), float, len(cells)), cells.index)
