"""What a table's labels mean: columns by name, and which of them holds the time."""

import datetime
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsec.recordings.layouts import column_names, name_columns
from torchsec.recordings.records import Run
from torchsec.recordings.timekeeping import SAME_CLOCK, TIME_NAME, keeps_time


def time_level(index: Any, times: Any) -> int:
    """The level of a MultiIndex that holds the time: named so, or dated, or else the last."""
    if isinstance(times, str) and times in index.names:
        return list(index.names).index(times)
    levels = index.remove_unused_levels().levels
    likely = [
        k
        for k, level in enumerate(levels)
        if level.dtype.kind in "mM" or TIME_NAME.fullmatch(str(level.name))
    ]
    last = len(levels) - 1
    # Under (date, sample) each date is a run, as the fewer dates show.
    first = likely and likely[-1] != last and len(levels[likely[-1]]) >= len(levels[last])
    return likely[-1] if first else last


def take_times(tables: list[Any], times: Any) -> tuple[list[Any], list[Any]]:
    """The tables without the time column that `times` names, and its values. With None, the
    index holds them."""
    rest, stamps = [], []
    for table in tables:
        found = column_names(table) or []
        index: Any = getattr(table, "index", None)
        if times in found:
            stamps.append(table[select(table, [times]).columns[0]])
            table = select(table, [name for name in found if name != times])
        elif _holds_times(index, times):
            several = index.nlevels > 1
            stamps.append(index.get_level_values(time_level(index, times)) if several else index)
        elif times is None:
            raise ValueError(
                "Pass times, as a step, timestamps or a column's name, or states with a time index."
            )
        else:
            has = f"the columns of states are {found}" if found else "states has no column names"
            raise ValueError(f"times names the column {times!r}, but {has}.")
        rest.append(table)
    return rest, stamps


def _holds_times(index: Any, times: str | None) -> bool:
    if not hasattr(index, "nlevels"):
        return False
    return type(index).__name__ != "RangeIndex" if times is None else times in index.names


def select(table: Any, names: Sequence[str]) -> Any:
    """Those columns, whose labels need not be strings."""
    found = column_names(table) or []
    counts, labels = Counter(found), dict(zip(found, table.columns, strict=True))
    if twice := [name for name in names if counts[name] > 1]:
        raise ValueError(f"states has several columns named {twice[0]!r}. Rename all but one.")
    return table[[labels[name] for name in names]]


def align(tables: list[Any], argument: str) -> tuple[list[Any], list[str] | None]:
    """The tables with their columns in the first one's order, and those columns' names."""
    names = list(map(column_names, tables))
    first = next((own for own in names if own), None)
    if first is None:
        return tables, None
    for own in names:
        if own and sorted(own) != sorted(first):
            raise ValueError(
                f"Every run of {argument} must have the same columns, got {first} and {own}."
            )
    pairs = zip(tables, names, strict=True)
    return [select(table, first) if own and own != first else table for table, own in pairs], first


def check_numeric(table: Any, argument: str) -> None:
    """Name the columns of a DataFrame that hold dates or text."""
    if not (hasattr(table, "columns") and hasattr(table, "iloc")):
        return
    others = [j for j, dtype in enumerate(table.dtypes) if dtype.kind not in "fiubc"]
    names = column_names(table)
    if dated := [j for j in others if table.dtypes.iloc[j].kind in "mM"]:
        raise ValueError(
            f"{argument} has dates or durations in {name_columns(dated, names)}. Pass "
            f"times={str(table.columns[dated[0]])!r} if these are its times, or leave them out."
        )
    texts = {j: text for j in others if (text := _first_text(table.iloc[:, j])) is not None}
    if texts:
        raise ValueError(
            f"{argument} has text in {name_columns(texts, names)}, such as "
            f"{next(iter(texts.values()))[:40]!r}. Leave it out, or make it numbers with "
            "pandas.to_numeric. If it tells runs apart, pass frame.groupby(name). Without "
            "times, the roles of the columns are inferred, and text is left out."
        )


def _first_text(column: Any) -> str | None:
    for value in column.dropna():
        try:
            float(value)
        except (TypeError, ValueError):
            return str(value)
    return None


def describe_times(stamps: Any) -> tuple[str | None, bool]:
    """The name of a run's stamps, and whether they are dates."""
    name = next(iter(column_names(stamps) or []), getattr(stamps, "name", None))
    dtype = getattr(stamps, "dtype", None)
    if isinstance(stamps, list | tuple) or hasattr(stamps, "columns"):
        stamps = np.asarray(stamps).ravel()
        dtype = stamps.dtype
    kind = getattr(dtype, "kind", "f")
    dated = kind in "MU" or (
        kind == "O"
        and any(isinstance(x, datetime.date | str) or hasattr(x, "to_timestamp") for x in stamps)
    )
    return name if isinstance(name, str) else None, dated


def clocks_among_states(runs: list[Run], names: list[str] | None) -> list[str]:
    """A warning for each state that the shell would leave out as a counter or a clock."""
    longest = max(runs, key=lambda run: len(run.times))
    if names:
        pairs = zip(names, longest.states.T, strict=True)
        return [
            f"The column {name!r} of states looks like the time or a counter, but is fitted as a "
            f"state. Pass times={name!r}, or leave it out."
            for name, values in pairs
            if keeps_time(name, values, longest.times)
        ]
    # An array was put together on purpose, so only the time itself is suspect.
    steps, lapses = np.diff(longest.states, axis=0), np.diff(longest.times)[:, None]
    same = ~(np.abs(steps - lapses) > SAME_CLOCK * lapses).any(0) & (steps > 0).any(0)
    return [
        f"The column {j} of states looks like the time, but is fitted as a state. Pass it as "
        "times instead."
        for j in np.flatnonzero(same)
    ]


def with_inferred_roles(states: Any, inputs: Sequence[str]) -> tuple[Any, list[str]]:
    """For a call without `times`: DataFrames that have no time index, as the shell would read
    them, and a warning that names the columns left out. Anything else is returned as it is."""
    frames = list(states) if isinstance(states, list | tuple) else [states]
    if not frames or not all(hasattr(x, "columns") and has_row_index(x) for x in frames):
        return states, []
    # pandas takes a while to import, and arrays do without it.
    from torchsec.recordings.roles import Roles, indexed_by_time, infer_roles
    from torchsec.recordings.tables import Table

    runs, reasons = [], list[str]()
    for table in map(Table.of, frames):
        given = Roles(None, None, None, [], [name for name in inputs if name in table.frame])
        roles = infer_roles(table, given, {"time": "times", "step": "times"})
        frame, reasons = indexed_by_time(table, roles), reasons + roles.reasons()
        parts = frame.groupby(roles.run) if roles.run else [(None, frame)]
        runs += [part.drop(columns=roles.run or []) for _, part in parts]
    warning = (
        f"These columns are no states: {'; '.join(dict.fromkeys(reasons))}. To choose for "
        "yourself, select the columns and pass times."
    )
    alone = len(runs) == 1 and frames[0] is states
    return runs[0] if alone else runs, [warning] if reasons else []


def has_row_index(table: Any) -> bool:
    """Whether its index only numbers the rows."""
    return type(getattr(table, "index", None)).__name__ == "RangeIndex"
