"""Columns of text: CSV, TSV, or set apart by spaces."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, groupby

import numpy as np

from torchsec.recordings.tables import serial, settings
from torchsec.recordings.tables.columns import convert, kind_of
from torchsec.recordings.tables.encoding import decode
from torchsec.recordings.tables.events import number_segments
from torchsec.recordings.tables.labview import read_labview
from torchsec.recordings.tables.layout import (
    FOOTER_ROWS,
    HEAD_ROWS,
    VALUES,
    Layout,
    Row,
    find_layout,
    footer_rows,
    label,
)
from torchsec.recordings.tables.parsing import parse
from torchsec.recordings.tables.separators import fill_blanks, find_mark, find_separator, split
from torchsec.recordings.tables.table import Options, Table

# Neither a spreadsheet's error such as #N/A nor a cell of hashes is a comment.
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|NV\b|#*[,;])#*|//|%+|```|~~~)")
EMPTY = re.compile(r'(?!""$)[\s,;|"]*|[\s|:]*[-=]{3}[-=\s|:+]*')  # "" is one missing value
OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.I)
WORDED = re.compile(r'[\s"]*(?:[^\W\d]|[*\[<=])')


def read_text(content: bytes, options: Options) -> Table:
    """A LabVIEW file, lines of labelled values, or else columns between separators."""
    lines, encoding = _lines(content, options.encoding)
    table = read_labview(lines, options)
    if table is None:
        stamps, mark = serial.take_stamps(lines, options)
        if labelled := serial.read_labelled(lines, options):
            if stamps:
                serial.add_stamps(labelled, stamps, "time")
            table = convert(labelled, options.decimal or ".", options)
        else:
            table = _read_columns(lines, stamps, replace(options, decimal=options.decimal or mark))
    if not encoding.startswith("utf"):
        table.notes.insert(0, f"The text was read as {encoding}.")
    return table


def _read_columns(lines: list[str], stamps: dict[int, str], options: Options) -> Table:
    declared = DECLARED.fullmatch(lines[0])
    # Most lines begin with a digit, and need no closer look.
    others = [k for k, line in enumerate(lines, 1) if not line[:1].isdigit()]
    used = np.ones(len(lines) + 1, bool)  # by line number
    skipped = (k for k in others if EMPTY.fullmatch(x := lines[k - 1]) or COMMENT.match(x))
    used[[0, *skipped]] = False
    used[1] &= not declared
    if options.header and options.header <= len(lines):
        used[options.header] = True
    if not (first := np.flatnonzero(used)[:HEAD_ROWS].tolist()):
        raise ValueError("It is empty.")
    separator = options.separator or (declared and declared[1])
    separator = separator or find_separator([lines[k - 1] for k in first], options)

    def rows(chosen: list[int]) -> list[Row]:
        return [Row(k, split(lines[k - 1], separator)) for k in chosen]

    stated, rewritten = settings.take_from_rows(rows(first))
    for row in rewritten:
        lines[row.line - 1] = separator.join(f'"{x}"' if separator in x else x for x in row.cells)
    layout = find_layout(head := rows(first), 0 if stated.names else options.header)
    head = [row for row in head if row.line >= layout.start]
    if stated.names:
        layout.header, layout.units = Row(0, stated.names), stated.units
    clock = _name_of_stamps(layout, head, stamps)
    width = _settle_names(layout, head, lines, separator, options)
    used[: layout.start], notes = False, []
    last = np.flatnonzero(used)[-2 * FOOTER_ROWS :].tolist()
    if footer := footer_rows(rows(last)):
        notes.append(f"The lines from {last[-footer]} on were taken for a footer.")
        used[last[-footer] :] = False
    worded = [k for k in others if used[k]]
    if layout.header and (names := lines[layout.header.line - 1])[:1].isdigit():
        worded = [k for k, line in enumerate(lines, 1) if used[k] and line == names] + worded
    repeats, blocks = _between_rows(lines, worded, layout, head, separator, options)
    used[repeats + blocks] = False
    for k in (*range(1, layout.start), *blocks):
        stated.lines.append(_between_tabs(lines[k - 1], separator))
    numbers = np.flatnonzero(used)
    body = [line.rstrip(separator + " ") for line in compress(lines, used[1:].tobytes())]
    lines.clear()
    del others, worded
    if separator == " ":
        fill_blanks(body, numbers, width)
    mark = options.decimal or find_mark(body, separator)
    table = Table(parse(body, numbers, separator, mark, width), numbers, notes=notes)
    del body
    label(table, layout)
    if stamps:
        serial.add_stamps(table, stamps, clock)
    convert(table, mark, options)
    settings.apply(stated, table, mark)
    number_segments(table, np.unique(np.searchsorted(numbers, blocks)).tolist())
    return table


def _name_of_stamps(layout: Layout, data: list[Row], stamps: dict[int, str]) -> str:
    """A line of names that was typed above a capture may have one for the stamps."""
    header = layout.header
    if not (stamps and header and header.line not in stamps and header.width > data[0].width):
        return "time"
    layout.header = Row(0, header.cells[1:])
    return header.cells[0]


def _between_tabs(line: str, separator: str) -> str:
    # In "Rate: 1,000 Hz" the comma is no separator.
    whole = separator == " " or re.search(r"[:=]\s*\d+,\d", line) or len(line) > 1000
    return line if whole else "\t".join(split(line, separator))


def _between_rows(
    lines: list[str],
    candidates: list[int],
    layout: Layout,
    data: list[Row],
    separator: str,
    options: Options,
) -> tuple[list[int], list[int]]:
    """Of these lines among the data, those that repeat the names or the units, and those that hold
    settings or messages."""
    names = layout.header.line if layout.header else 0
    heading = set(lines[names - 1 : layout.start - 1] if names else ())
    repeats = [k for k in candidates if lines[k - 1] in heading]
    kinds = [kind_of(cell) for cell in data[0].cells]
    columns = [k for k, kind in enumerate(kinds) if kind in VALUES]
    if kinds[0] == "text":  # a word at a line's start then says nothing
        return repeats, []
    above = {_key(line, separator) for line in lines[: layout.start - 1] if line not in heading}
    absent = {str(word).casefold() for word in options.missing}
    worded = (k for k in candidates if WORDED.match(lines[k - 1]) and lines[k - 1] not in heading)
    blocks = []
    for _, adjoining in groupby(enumerate(worded), lambda pair: pair[1] - pair[0]):
        block = [Row(k, split(lines[k - 1], separator)) for _, k in adjoining]
        block = [x for x in block if kind_of(x.cells[0]) == "text"]
        block = [x for x in block if x.cells[0].casefold() not in absent]
        if not block:
            continue
        below = range(block[-1].line + 1, len(lines) + 1)
        after = next((k for k in below if not EMPTY.fullmatch(lines[k - 1])), None)
        named = after is None or lines[after - 1] in heading
        following = (
            None if after is None or named else Row(after, split(lines[after - 1], separator))
        )
        sure = [
            _key(lines[row.line - 1], separator) in above
            or settings.is_message(row, columns, following if row is block[-1] else None)
            for row in block
        ]
        # A setting that has as many values as a row of data is known by its company.
        if sure[-1] or (any(sure) and VALUES[0] in map(kind_of, block[-1].cells)):
            blocks += [row.line for row in block]
    return repeats, blocks


def _key(line: str, separator: str) -> str:
    """What a setting's line keeps when its value changes."""
    return re.split(rf"[\d:={re.escape(separator)}]", line.strip(' "'), maxsplit=1)[0] or line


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
    if layout.header is not None:  # on line 0 if the file has no such line
        candidates = [layout.header.line] if layout.header.line else []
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
        line = line[comment.end() :].rstrip(separator)
    yield (cells := split(line, separator))
    if separator == " ":
        yield re.split(r"\s+(?![\s(\[])", line.strip())
        yield re.split(r"\s{2,}|\t", line.strip())
        if [kind_of(cell) for cell in first[:2]] == ["date", "clock"]:
            yield [f"{cells[0]} (day)", *cells]
