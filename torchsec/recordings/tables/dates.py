"""Dates and clock times as people spell them."""

import re

import numpy as np
import pandas as pd

from torchsec.recordings.tables.table import AmbiguousColumn, Options, Table

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_DAY = (
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|\d{4}[-/]\d\d"
    rf"|(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /.]*\d{{4}}|\d\d?[- /]?{_MONTH}[- /]?\d\d"
    rf"|{_MONTH}\.? +\d\d?(?:st|nd|rd|th)?,? \d{{4}}|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
)
_CLOCK = (
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d))?(?P<fraction>[.,:]\d+)?"
    r"\s?(?P<half>[ap]\.?m\.?)?"
)
_ZONE = r"\s?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
DATE = re.compile(rf"{_WEEKDAY}(?P<day>{_DAY})(?:(?:[T_/-]|,?\s+){_CLOCK}(?:{_ZONE})?)?", re.I)
CLOCK = re.compile(rf"(?:(?P<days>\d+) days?,? )?{_CLOCK}", re.I)
ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ](?!24)\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
BASIC_ISO = re.compile(r"^(\d{4})(\d\d)(\d\d)[T_ ](\d\d):?(\d\d):?(\d\d)")
CTIME = re.compile(r"^(.* \d\d?) (\d\d:\d\d:\d\d) (\d{4})$")
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
# Clocks change in these months, between 23:00 and 03:00.
CHANGE_MONTHS, CHANGE_HOURS = (2, 3, 4, 9, 10, 11), (23, 0, 1, 2, 3)
# A spreadsheet counts days from here. The range is that of the years 1954 to 2064.
SERIAL_ORIGIN, SERIAL_RANGE = "1899-12-30", (20_000, 60_000)
COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def extended(cell: str) -> str:
    """20240131T120000 and Jan 31 12:00:00 2024 as a date, then a time with colons."""
    return CTIME.sub(r"\1 \3 \2", BASIC_ISO.sub(r"\1-\2-\3T\4:\5:\6", cell))


def to_dates(cells: pd.Series, options: Options) -> pd.Series:
    """NaT where a cell is no date. Dates with offsets take that of the last."""
    if all(map(ISO.fullmatch, cells.tolist())):
        return pd.to_datetime(cells, format="ISO8601", errors="coerce")
    if extended(cells.iloc[0]) != cells.iloc[0]:
        cells = cells.map(extended)
    parts = _parts(cells, DATE)
    stamps = _days(parts["day"], options.dayfirst) + _clock(parts).fillna(pd.Timedelta(0))
    zones = parts["zone"].dropna()
    if zones.empty:
        return stamps
    known = {zone: _offset(zone) for zone in zones.unique()}
    offsets = pd.to_timedelta(parts["zone"].map({z: t.utcoffset() for z, t in known.items()}))
    return (stamps - offsets).dt.tz_localize("UTC").dt.tz_convert(known[zones.iloc[-1]].tz)


def to_durations(cells: pd.Series) -> pd.Series:
    parts = _parts(cells, CLOCK)
    clock = _clock(parts) + pd.to_timedelta(parts["days"].astype(float).fillna(0), unit="D")
    # A spreadsheet shows fine times as minutes and seconds alone.
    no_hours = parts["seconds"].isna().all() and parts["fraction"].notna().all()
    return count_on(clock, HOUR) if no_hours and clock.max() < HOUR else clock


def count_on(clock: pd.Series, period: pd.Timedelta) -> pd.Series:
    """Times that go on counting where the clock comes round to zero."""
    return clock + (clock.ffill().diff() < -period / 2).cumsum() * period


def _parts(cells: pd.Series, pattern: re.Pattern[str]) -> pd.DataFrame:
    nothing = (None,) * pattern.groups
    rows = [found.groups() if found else nothing for found in map(pattern.fullmatch, cells)]
    return pd.DataFrame(rows, cells.index, list(pattern.groupindex), dtype=object)


def _offset(zone: str) -> pd.Timestamp:
    return pd.Timestamp("2000-01-01T00:00" + (zone.upper().lstrip("ZUTCGM") or "Z"))


def _clock(parts: pd.DataFrame) -> pd.Series:
    hours, minutes, seconds = (parts[k].astype(float) for k in ("hours", "minutes", "seconds"))
    half = parts["half"].map({x: 12 * (x[0] in "pP") for x in parts["half"].dropna().unique()})
    hours = hours.where(half.isna(), hours % 12 + half.astype(float))
    fraction = parts["fraction"].map(lambda x: float("." + x[1:]), "ignore").astype(float)
    whole = 3600 * hours + 60 * minutes + seconds.fillna(0)
    whole = whole.where(seconds.notna() | fraction.isna(), whole / 60)  # 05:30.2 has no hours
    nanoseconds = (1e9 * fraction.fillna(0)).round()
    return pd.to_timedelta(whole, unit="s") + pd.to_timedelta(nanoseconds, unit="ns")


def _days(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    spellings = list(cells.dropna().unique())
    fields = [re.findall(rf"\d+|{_MONTH}", spelling.lower()) for spelling in spellings]
    # In 24-03-10, 24-03-11 the field that moves is the day.
    firsts, lasts = ({parts[k] for parts in fields} for k in (0, -1))
    yearfirst = dayfirst is None and len(lasts) > len(firsts) == len({(*f[:2],) for f in fields})
    readings = {}
    for first in (True, False) if dayfirst is None else (dayfirst,):
        iso = pd.Series([_iso(parts, first, yearfirst) for parts in fields], spellings, object)
        readings[first] = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce")
    days = min(readings.values(), key=lambda reading: reading.isna().sum())
    if len(readings) == 2 and readings[True].count() == readings[False].count():
        differ = readings[True].notna() & (readings[True] != readings[False])
        # Points are written only where the day comes first.
        if unsettled := [spelling for spelling in days.index[differ] if "." not in spelling]:
            raise AmbiguousColumn(
                f"{unsettled[0]!r} may have the day or the month first. Pass dayfirst=True "
                "(--dayfirst) or dayfirst=False (--monthfirst)."
            )
    return pd.Series(days.reindex(cells).to_numpy(), cells.index)


def _iso(fields: list[str], dayfirst: bool, yearfirst: bool) -> str:
    if names := [field for field in fields if field.isalpha()]:
        month = str(MONTHS.index(names[0][:3]) + 1)
        day, year = ["1", *filter(str.isdigit, fields)][-2:]
        day, year = (year, day) if len(day) == 4 else (day, year)
    elif len(fields[0]) == 4 or (yearfirst and len(fields[-1]) <= 2):
        year, month, day = [*fields, "1"][:3]
    else:
        day, month, year = fields if dayfirst else (fields[1], fields[0], fields[2])
    century = "" if len(year) == 4 else "19" if int(year) >= 69 else "20"  # as POSIX has it
    return f"{century}{year:0>2}-{month:0>2}-{day:0>2}"


def from_numbers(name: str, numbers: pd.Series) -> pd.Series | None:
    """Dates written as 20240131 or as a spreadsheet's days, if the column's name says so."""
    words, known = re.findall(r"[a-z]+", name.lower()), numbers.dropna()
    dated = (
        bool({"date", "day", "datum", "datetime", "fecha"} & set(words)) and "julian" not in words
    )
    if known.empty or not (dated or {"time", "timestamp"} & set(words)):
        return None
    if dated and known.between(*SERIAL_RANGE).all():
        return pd.to_datetime(numbers, unit="D", origin=SERIAL_ORIGIN).dt.round("ms")
    for digits, form in COMPACT.items():
        if (known / 10 ** (digits - 4)).between(1900, 2100).all() and (known % 1 == 0).all():
            stamps = pd.to_datetime(known.astype(int).astype(str), format=form, errors="coerce")
            return stamps.reindex(numbers.index) if stamps.notna().all() else None
    return None


def in_zone(stamps: pd.Series, timezone: str | None, table: Table) -> pd.Series:
    """Local times placed in their zone. Without one, a repeated hour has no place."""
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(timezone) if timezone else stamps
    known = stamps.dropna()
    if timezone is not None:
        return _localized(known, timezone, table).reindex(stamps.index)
    steps = known.diff()
    usual = steps.median()
    if not pd.Timedelta(0) < usual <= HOUR:
        return stamps
    night = known.dt.month.isin(CHANGE_MONTHS) & known.dt.hour.isin(CHANGE_HOURS)
    back, ahead = (
        known.index[night & ((steps - usual - x).abs() < usual / 2)] for x in (-HOUR, HOUR)
    )
    advice = "Name the logger's zone, as in timezone='Europe/Paris' (--timezone Europe/Paris)."
    if len(back):
        raise AmbiguousColumn(
            f"an hour repeats, as at a clock change: {table.cell(known, back[0])}. {advice}"
        )
    if len(ahead):
        table.notes.append(
            f"An hour is skipped: {table.cell(known, ahead[0])}. Was it a clock change? {advice}"
        )
    return stamps


def _localized(stamps: pd.Series, timezone: str, table: Table) -> pd.Series:
    summer, winter = (
        stamps.dt.tz_localize(timezone, np.full(len(stamps), dst), "NaT") for dst in (True, False)
    )
    if summer.isna().any():
        raise AmbiguousColumn(
            f"{table.cell(stamps, summer.isna().idxmax())}, which the clocks of {timezone} "
            "skipped. If the logger's clock never changes, pass timezone='UTC' (--timezone UTC)."
        )
    # Within a night's doubled hour, the second pass begins where the clock steps back.
    doubled = summer != winter
    back = doubled & doubled.shift(fill_value=False) & (stamps.diff() <= pd.Timedelta(0))
    second = back.groupby((~doubled).cumsum()).cummax()
    return winter.where(second, summer)
