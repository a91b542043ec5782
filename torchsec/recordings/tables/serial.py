"""Captures of a serial port: lines that a terminal has stamped, and values that carry labels."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from torchsec.recordings.tables.layout import UNIT
from torchsec.recordings.tables.table import Options, Table, distinct_names

SAMPLE_LINES = 30
_STAMP = r"(?:\d{2,4}[-/.]\d\d?[-/.]\d{2,4}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: ?[AP]M|Z)?"
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf|null)\b)"
# Arduino's `10:00:00.125 -> `, PlatformIO's `>`, and the brackets of Tera Term and minicom.
MARKED = re.compile(rf"({_STAMP}) -?>(?: |$)|\[({_STAMP}|\s*\d+\.\d+)\]:? ?")
BARE = re.compile(rf"({_STAMP}):?[ \t]+")
LIST = re.compile(rf"(?![-+]\d{{4}},){_NUMBER}(?:, ?{_NUMBER})+,?\s*")
# What follows a label: a time, or one number or more.
VALUE = re.compile(
    rf'\s*[:=]\s*["(\[]?({_STAMP}|{_NUMBER}(?:[,; \t]+{_NUMBER}(?![\w.]|\s*[:=]))*)["\])]?'
)
LABELLED = re.compile(
    rf'[\s>{{"]*[^\W\d][^,;\t|:=]*?(?!(?<=\d):\d\d:|(?<= \d):\d|(?<= \d\d):\d){VALUE.pattern}'
)
LEADING = re.compile(rf"(?:{_NUMBER}[,; \t]+)+")
HEADING = re.compile(r"(\s*)([^\W\d][\w ]*):\s*")


def _sample(lines: list[str]) -> list[str]:
    """Lines with digits from the middle on, where a title and settings are over."""
    start = max(len(lines) // 2, len(lines) - 3 * SAMPLE_LINES)
    return [line for line in lines[start:] if re.search(r"\d", line)]


def _mostly(found: list[object]) -> bool:
    return 2 * sum(map(bool, found)) > len(found)


def take_stamps(lines: list[str], options: Options) -> tuple[dict[int, str], str | None]:
    """Cut a terminal's stamps off the lines, in place.

    Returns:
        The stamps by line number, and the decimal mark if the form of the stamps settles it.
    """
    sample = _sample(lines)
    if _mostly([MARKED.match(line) for line in sample]):
        pattern, mark = MARKED, "."  # a microcontroller prints no decimal commas
    elif BARE.match(lines[0]) and _mostly([_is_capture(line, options) for line in sample]):
        pattern, mark = BARE, None
    else:
        return {}, None
    stamps = {}
    for k, line in enumerate(lines):
        if found := pattern.match(line):
            stamps[k + 1], lines[k] = found[found.lastindex or 1].strip(), line[found.end() :]
    return stamps, mark


def _is_capture(line: str, options: Options) -> bool:
    """Whether what follows a stamp and a space is a record with separators of its own."""
    if not (stamp := BARE.match(line)):
        return False
    rest = line[stamp.end() :]
    if re.fullmatch(r"-?\d+,\d+\s*", rest):  # a decimal comma, unless the stamp has a point
        return options.separator == "," or bool(re.search(r":\d\d\.\d", stamp[1]))
    return bool(LIST.fullmatch(rest) or LABELLED.match(rest))


def add_stamps(table: Table, stamps: dict[int, str], name: str) -> None:
    assert table.lines is not None
    name = distinct_names([*table.frame.columns, name])[-1]
    table.frame.insert(0, name, pd.Series([stamps.get(k) for k in table.lines], dtype=object))


def read_labelled(lines: list[str], options: Options) -> Table | None:
    """Lines such as `angle:0.84,rate:0.54`, as a table of text. None if they are something else.

    A row may span lines. It ends where a label comes again.
    """
    first = next((line for line in lines if line.strip()), "")
    # Under a line of names, a cell such as mode=3 is text.
    leading = bool((found := LEADING.match(first)) and LABELLED.match(first, found.end()))

    def labelled(line: str) -> str | None:
        if leading and (found := LEADING.match(line)):
            return f":{line}" if LABELLED.match(line, found.end()) else None
        return line if LABELLED.match(line) else None

    if options.header or not _mostly([labelled(line) for line in _sample(lines)]):
        return None
    records, units = [], dict[str, str]()
    for number, line, path in _under_headings(lines):
        if text := labelled(line):
            pieces = VALUE.split(text)
            labels, own_units = _labels(tuple(pieces[::2]), path)
            cells = [_numbers(cell, number, options) for cell in pieces[1::2]]
            names = [label for label, own in zip(labels, cells, strict=True) for _ in own]
            records.append((number, _distinct(tuple(names)), [x for own in cells for x in own]))
            units |= own_units
    _labels.cache_clear()
    _distinct.cache_clear()
    return _tabulate(records, units)


def _under_headings(lines: list[str]) -> Iterator[tuple[int, str, str]]:
    """Each line's number, the line, and the headings that it stands under, as `pose.position.`."""
    headings: list[tuple[int, int, str]] = []  # its indent, that of the line below, and its name
    for k, line in enumerate(lines):
        if not line.strip():
            continue
        indent, heading = len(line) - len(line.lstrip()), HEADING.fullmatch(line)
        while headings and (indent < headings[-1][1] or (heading and indent <= headings[-1][0])):
            headings.pop()
        if heading and k + 1 < len(lines):
            headings.append((indent, len(lines[k + 1]) - len(lines[k + 1].lstrip()), heading[2]))
        else:
            yield k + 1, line, "".join(f"{name}." for *_, name in headings)


@cache
def _labels(texts: tuple[str, ...], path: str) -> tuple[list[str], dict[str, str]]:
    """From the texts around a line's values. Each holds the last value's unit, then a label."""
    labels, units = list[str](), {}
    for k, text in enumerate(texts):
        parts = re.split(r"[,;\t|]| {2,}", text.rstrip())
        if k and len(parts) == 1:
            word, _, rest = text.strip().partition(" ")
            # A word that touches the value, as in 21.5C, is its unit too.
            if k == len(texts) - 1 or (rest and (UNIT.fullmatch(word) or text.startswith(word))):
                parts = [word, rest]
        if k and len(parts) > 1 and UNIT.fullmatch(unit := parts[0].strip()):
            units[labels[-1]] = unit
        label = re.sub(r'"\s*:\s*\{\s*"', ".", parts[-1]).strip(' >{}"')
        labels.append(path + label)
    return labels[:-1], units


@cache
def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(distinct_names(names))


def _numbers(cell: str, line: int, options: Options) -> list[str]:
    if ":" in cell:
        return [cell]
    if options.decimal is None and re.fullmatch(r"-?\d+,\d+", cell):
        raise ValueError(
            f"{cell!r} on line {line} may be one number or two. Name the decimal mark: "
            "decimal=',' (--decimal ,) or decimal='.' (--decimal .)."
        )
    return re.split(r",?[; \t]+" if options.decimal == "," else r"[,; \t]+", cell)


def _tabulate(
    records: list[tuple[int, tuple[str, ...], list[str]]], units: dict[str, str]
) -> Table | None:
    # Labels that come once are settings, or the remains of a line that was cut off.
    counts = Counter(names for _, names, _ in records)
    usual = [names for names, count in counts.items() if count > 1]
    known = {name for names in usual for name in names}
    # In `Accel X, Y, Z` and `Gyro X, Y, Z`, only the first label says whose Y it is.
    whole = [set(a) for a in usual if not any(set(a) < set(b) for b in usual)]
    firsts = {names[0] for names in usual if set(names) in whole}
    shared = {x for x in known - firsts if len({a[0] for a in usual if x in a} & firsts) > 1}
    rows, starts, skipped = list[dict[str, str]](), [], []
    for line, names, cells in records:
        if names[0] not in known:
            skipped.append(line)
            continue
        keys = [f"{names[0]} {name}" if name in shared else name for name in names]
        if not rows or not rows[-1].keys().isdisjoint(keys):
            rows.append({})
            starts.append(line)
        rows[-1].update(zip(keys, cells, strict=True))
    if not rows:
        return None
    frame = pd.DataFrame(rows, dtype=object)
    units = {name: unit for name, unit in units.items() if name in frame}
    notes = ["The names are the values' labels."]
    if skipped:
        notes.append(f"Lines whose labels do not recur were skipped, from {skipped[0]}.")
    return Table(frame, np.array(starts), units, notes)
