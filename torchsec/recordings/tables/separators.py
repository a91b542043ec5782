"""How a line of text falls into cells, and which mark its decimals have."""

import csv
import re

import numpy as np

from torchsec.recordings.tables.columns import kind_of
from torchsec.recordings.tables.layout import VALUES, Row
from torchsec.recordings.tables.numbers import TWO_READINGS, decimal_mark, marks_of
from torchsec.recordings.tables.table import Options

SEPARATORS = "\t;|, "  # the rarer in a cell, the earlier
SAMPLE_LINES = 30


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]


def find_separator(lines: list[str], options: Options) -> str:
    """Of those that fit a line of names, if any do, the one that leaves most digits in values."""
    sample = [line for line in lines if re.search(r"\d", line)] or lines
    sample = sample[len(sample) // 2 :][-SAMPLE_LINES:]

    worded = [line for line in lines if re.search(r"[^\W\d]", line) and line not in sample]

    def score(separator: str) -> tuple[bool, int, bool]:
        rows = [split(line, separator) for line in sample]
        values = "".join(cell for row in rows for cell in row if kind_of(cell) in VALUES)
        splits = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        tops = (Row(0, split(line, separator)) for line in worded[:SAMPLE_LINES])
        width = max(Row(0, row).width for row in rows)
        named = any(
            top.width == width and not set(VALUES) & {*map(kind_of, top.cells)} for top in tops
        )
        return bool(values and splits and named), sum(map(str.isdigit, values)), splits

    scores = {separator: score(separator) for separator in SEPARATORS}
    # Between spaces any title of the right length passes for names, so the digits must agree.
    if 2 * scores[" "][1] < max(digits for _, digits, _ in scores.values()):
        del scores[" "]
    separator = max(scores, key=scores.__getitem__)
    if separator == "," and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in sample):
        words = [line for line in lines if re.search(r"[^-\d,\s]", line)]
        if options.decimal == "," or (not options.decimal and words and "," not in words[-1]):
            return ";"
        if not words and options.decimal is None:
            raise ValueError(
                f"{sample[0]!r} may be one number or two. Pass decimal=',' (--decimal ,) or "
                "separator=',' (--separator ,)."
            )
    return separator


def fill_blanks(body: list[str], numbers: np.ndarray, width: int) -> None:
    """Between spaces, only its alignment with a full line shows which cells a line lacks."""
    short = [k for k, line in enumerate(body) if len(line.split()) < width]
    full = next((line for line in body if len(line.split()) == width), None)
    if full is None:
        return
    spans = [cell.span() for cell in re.finditer(r"\S+", full)]
    for k in short:
        cells, found = ["nan"] * width, list(re.finditer(r"\S+", body[k]))
        for cell in found:
            places = [j for j, (a, b) in enumerate(spans) if a < cell.end() and cell.start() < b]
            if len(places) == 1:
                cells[places[0]] = cell[0]
        aligned = "  " in full and [x for x in cells if x != "nan"] == [x[0] for x in found]
        if aligned:
            body[k] = " ".join(cells)
        elif k < len(body) - 1:  # the last may have been cut off
            raise ValueError(
                f"Line {numbers[k]} has {len(found)} of the {width} cells, and spaces do not show "
                "which. Write nan for the others."
            )


def find_mark(body: list[str], separator: str) -> str | None:
    if separator == ",":
        quoted = (line for line in body if '"' in line)
        commas = decimal_mark(cell for line in quoted for cell in split(line, ",") if "," in cell)
        if commas or not any('"' in line for line in body):
            return commas or "."
    marked = (line for line in body if "," in line or "." in line)
    mark = decimal_mark(cell for line in marked for cell in split(line, separator))
    if mark is None and separator == ";":  # where semicolons are usual, so is 1.250 for 1250
        cells = (cell for line in body if "." in line for cell in split(line, separator))
        if cell := next((cell for cell in cells if "." in cell and marks_of(cell)), None):
            raise ValueError(f"The point in {cell!r} {TWO_READINGS}")
    return mark
