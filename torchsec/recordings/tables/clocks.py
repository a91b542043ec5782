"""A table's columns that may hold the time."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from torchsec.recordings.tables.table import Table
from torchsec.recordings.timekeeping import (
    SECONDS,
    TIME_NAME,
    advances,
    names_time,
    suggests_clock,
)

WHOLE = re.compile(r"(.*?)(?:sec|secs|seconds?)", re.I)
FRACTIONS = {"n|nano": 1e-9, "u|micro": 1e-6, "m|milli": 1e-3}
CALENDAR = {
    "year": "years?|yr|yyyy",
    "month": "months?|mo",
    "day": "days?|dy",
    "hour": "hours?|hr|hh",
    "minute": "minutes?|min",
    "second": "seconds?|sec|ss",
}


def as_floats(column: pd.Series) -> np.ndarray:
    """Numbers as they are, dates and durations in seconds from the earliest, and text as NaN."""
    if column.dtype.kind in "mM":
        column = (column - column.min()) / pd.Timedelta(seconds=1)
    if column.dtype.kind not in "fiu":
        return np.full(len(column), np.nan)
    return column.to_numpy(float, na_value=np.nan)


def clock_columns(table: Table, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those that are the time by their name or as dates, and those that only run like a clock
    under a name or a unit that suggests one."""
    frame, named, dated, likely = table.frame, [], [], []
    for name in names:
        column = frame[name]
        if name in table.joined or column.count() < 2:
            continue
        if column.dtype.kind not in "fiu":
            if TIME_NAME.fullmatch(name):
                named.append(name)
            if column.dtype.kind in "mM" or name in table.ambiguous:
                dated.append(name)
        elif names_time(name, values := as_floats(column)):
            named.append(name)
        else:
            axis = name == frame.columns[0] and table.units.get(name, "").lower() in SECONDS
            if (axis or suggests_clock(name)) and advances(values):
                likely.append(name)
    # A date that is joined to the time of day beside it is the coarser of the two.
    if any(frame[name].dtype.kind == "M" for name in named):
        named += [name for name in dated if name not in named and frame[name].dtype.kind == "M"]
    return named or dated, likely


def join_split_clocks(table: Table, taken: Sequence[str | None]) -> None:
    """Add a column for each clock that is split over several, such as `secs+nsecs`."""
    frame = table.frame
    names = [x for x in frame if x not in taken and frame[x].dtype.kind in "fiu"]
    found = [x for find in (_seconds, _milliseconds, _calendar) for x in find(frame, names)]
    for parts, times in found:
        whole = "+".join(parts)
        table.frame = table.frame.assign(**{whole: times})
        table.joined |= dict.fromkeys(parts, whole)


def _seconds(frame: pd.DataFrame, names: list[str]) -> Iterator[tuple[list[str], pd.Series]]:
    """Whole seconds and their fraction, as in ROS's stamps and C's timespec."""
    for name in names:
        if not (whole := WHOLE.fullmatch(name)) or (frame[name] % 1).any():
            continue
        for prefix, size in FRACTIONS.items():
            pattern = re.compile(rf"{re.escape(whole[1])}(?:{prefix})_?sec(?:ond)?s?", re.I)
            for other in filter(pattern.fullmatch, names):
                if frame[other].dropna().between(0, round(1 / size) - 1).all():
                    yield [name, other], frame[name] + size * frame[other]


def _milliseconds(frame: pd.DataFrame, names: list[str]) -> Iterator[tuple[list[str], pd.Series]]:
    """Dates to the second, and `ms` beside them. That may be a measurement, unless it is constant
    or puts dates that repeat in order."""
    for name, other in pairwise(frame.columns):
        if frame[name].dtype.kind != "M" or other not in names or SECONDS.get(other) != 1e-3:
            continue
        if frame[other].between(0, 999).all():
            times = frame[name] + pd.to_timedelta(frame[other], unit="ms")
            orders = times.is_unique and times.is_monotonic_increasing and not frame[name].is_unique
            if orders or frame[other].nunique() == 1:
                yield [name, other], times


def _calendar(frame: pd.DataFrame, names: list[str]) -> Iterator[tuple[list[str], pd.Series]]:
    parts = {}
    for unit, spellings in CALENDAR.items():
        if not (found := [name for name in names if re.fullmatch(spellings, name, re.I)]):
            break
        parts[unit] = found[0]
    if "day" in parts:
        fields = pd.DataFrame({unit: frame[name] for unit, name in parts.items()})
        dates = pd.to_datetime(fields, errors="coerce")
        if dates.count() == len(fields.dropna()):
            yield list(parts.values()), dates
