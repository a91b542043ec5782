"""Columns of text: CSV, TSV, or set apart by spaces."""

import io
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchsec.recordings.tables.columns import convert, kind_of
from torchsec.recordings.tables.encoding import decode
from torchsec.recordings.tables.layout import (
    FOOTER_ROWS,
    HEAD_ROWS,
    Layout,
    Row,
    find_layout,
    footer_rows,
    label,
)
from torchsec.recordings.tables.separators import fill_blanks, find_mark, find_separator, split
from torchsec.recordings.tables.table import Options, Table

# Neither a spreadsheet's error such as #N/A nor a cell of hashes is a comment.
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|NV\b|#*[,;])#*|//|%+|```|~~~)")
EMPTY = re.compile(r'(?!""$)[\s,;|"]*|[\s|:]*[-=]{3}[-=\s|:+]*')  # "" is one missing value
OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.I)
# Before 3.1, pandas's own parser loses a float's last digit.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_text(content: bytes, options: Options) -> Table:
    lines, encoding = _lines(content, options.encoding)
    declared = DECLARED.fullmatch(lines[0])
    numbers = [
        k
        for k, line in enumerate(lines, 1)
        if line[:1].isdigit()
        or k == options.header
        or not (EMPTY.fullmatch(line) or COMMENT.match(line) or (k == 1 and declared))
    ]
    if not numbers:
        raise ValueError("It is empty.")
    separator = options.separator or (declared and declared[1])
    separator = separator or find_separator([lines[k - 1] for k in numbers[:HEAD_ROWS]], options)

    def rows(chosen: list[int]) -> list[Row]:
        return [Row(k, split(lines[k - 1], separator)) for k in chosen]

    head = rows(numbers[:HEAD_ROWS])
    layout = find_layout(head, options.header)
    head = [row for row in head if row.line >= layout.start]
    width = _settle_names(layout, head, lines, separator, options)
    repeated = lines[layout.header.line - 1] if layout.header else None
    numbers = [k for k in numbers if k >= layout.start and lines[k - 1] != repeated]
    notes = [] if encoding.startswith("utf") else [f"The text was read as {encoding}."]
    if footer := footer_rows(rows(numbers[-2 * FOOTER_ROWS :])):
        notes.append(f"The lines from {numbers[-footer]} on were taken for a footer.")
        del numbers[-footer:]
    body = [lines[k - 1].rstrip(separator + " ") for k in numbers]
    lines.clear()
    if separator == " ":
        fill_blanks(body, numbers, width)
    mark = options.decimal or find_mark(body, separator)
    table = Table(_parse(body, numbers, separator, mark, width), np.array(numbers), notes=notes)
    return convert(label(table, layout), mark, options)


def _lines(content: bytes, encoding: str | None) -> tuple[list[str], str]:
    """A record whose quotes span lines stands on the first of them, and leaves the rest empty."""
    text, encoding = decode(content, encoding)
    lines = text.split("\n")
    for k in range(len(lines) if '"' in text else 0):
        last = k
        while lines[k].count('"') % 2 and OPEN_QUOTE.search(lines[k]):
            if COMMENT.match(lines[k]):
                break
            last += 1
            if last == len(lines) or last > k + HEAD_ROWS:
                raise ValueError(f"The quote that opens on line {k + 1} never closes.")
            lines[k], lines[last] = f"{lines[k]} {lines[last]}", ""
    return lines, encoding


def _settle_names(
    layout: Layout, data: list[Row], lines: list[str], separator: str, options: Options
) -> int:
    """Fit the names to the data's columns, and return how many columns there are."""
    widths = [row.width for row in data]
    width = max(set(widths), key=widths.count)
    if layout.header is not None:
        candidates = [layout.header.line]
    else:  # numpy.savetxt writes the names as a comment
        above = range(layout.start - 1, 0, -1) if options.header is None else ()
        candidates = [k for k in above if COMMENT.match(lines[k - 1])][:2]
    for line in candidates:
        for cells in _spellings(lines[line - 1], separator, data[0].cells):
            if len(cells) == width and (layout.header or any(kind_of(x) == "text" for x in cells)):
                layout.header = Row(line, cells)
                return width
    if layout.header is None:
        return max(widths)
    line, cells = layout.header
    if len(cells) == width - 1 and [row.cells[0] for row in data[:3]] == ["1", "2", "3"]:
        layout.header = Row(line, ["", *cells])  # R leaves its row numbers without a name
    elif separator == " " and len(cells) > max(widths):
        raise ValueError(
            f"Line {line} has {len(cells)} names, but the rows have {width} cells. Put quotes "
            "round names with spaces, or pass header=0 (--header 0) if it is a title."
        )
    return len(layout.header.cells)


def _spellings(line: str, separator: str, first: list[str]) -> Iterator[list[str]]:
    """The ways to cut a line into names. Between spaces, a name may itself hold a space."""
    if comment := COMMENT.match(line):
        line = line[comment.end() :]
    yield (cells := split(line, separator))
    if separator == " ":
        yield re.split(r"\s+(?![\s(\[])", line.strip())
        yield re.split(r"\s{2,}|\t", line.strip())
        if [kind_of(cell) for cell in first[:2]] == ["date", "clock"]:
            yield [f"{cells[0]} (day)", *cells]


def _parse(
    body: list[str], numbers: list[int], separator: str, mark: str | None, width: int
) -> pd.DataFrame:
    """Columns of plain numbers come as numbers, and the others as they were written."""
    # The first row is one of full width, or pandas would take surplus cells for an index.
    content = "\n".join(
        [separator.join(map(str, range(width))), separator.join("0" * width), *body]
    )
    stream = io.BytesIO((content + "\n").encode())
    del content

    def read(**more: object) -> pd.DataFrame:
        stream.seek(0)
        return pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            decimal=mark or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=["", "nan", "NaN"],
            **EXACT_FLOATS,
            **more,
        ).rename(columns=int)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = read()
    except pd.errors.ParserError as error:
        for line, number in zip(body, numbers, strict=True):
            if len(cells := split(line, separator)) > width:
                raise ValueError(
                    f"Line {number} has {len(cells)} cells, but the table has {width} columns. "
                    "Correct it, or give the separator (--separator) or the line of names "
                    "(--header, 0 for none)."
                ) from None
        raise ValueError(f"Its quotes do not pair up: {str(error).strip()}") from None
    # pandas types a long file piece by piece, so a stray word leaves a mixture.
    if mixed := [k for k in frame if pd.api.types.infer_dtype(frame[k]).startswith("mixed")]:
        frame[mixed] = read(usecols=mixed, dtype=object)
    return frame.iloc[1:].reset_index(drop=True)
