"""Which of a table's columns are the time, the runs, the states and the inputs."""

import math
import re
from argparse import Namespace
from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd

from torchsec.recordings.tables import Options, Table, find_column, load_table
from torchsec.recordings.tables.numbers import marks_of

TIME_NAME = re.compile(r"(t|times?|timestamp|date|datetime|seconds)(_\w+|\W.*)?", re.I)
STEP_NAME = re.compile(r"(ts|dt|step)(\W.*)?", re.I)
# Steps that agree to this part are a counter's or a clock's, allowing for rounding.
EVEN = 0.01
SHOWN_NAMES = 12


@dataclass
class Roles:
    time: str | None
    step: float | None  # where there is no time column
    run: str | None
    states: list[str]
    inputs: list[str]
    left_out: dict[str, str] = field(default_factory=dict)  # each with its reason


def open_table(options: Namespace) -> Table:
    reading = Options(**{item.name: getattr(options, item.name) for item in fields(Options)})
    return load_table(options.file, reading)


def listed(names: list[str]) -> str:
    more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
    return ", ".join(names[:SHOWN_NAMES]) + more


def roles_to_learn(table: Table, options: Namespace) -> Roles:
    run = None if options.run is None else column(table, options.run, "--run")
    inputs = numeric_columns(table, options.inputs or [], "--inputs")
    states = numeric_columns(table, options.states or [], "--states")
    time, step = find_clock(table, options, [run, *inputs, *states])
    roles = Roles(time, step, run, states, inputs)
    for name in table.frame.columns:
        if name in (time, run, *inputs, *states):
            continue
        reason = _unfit(table, name) or _no_state(table.frame[name])
        if reason or options.states:
            roles.left_out[name] = reason or "not in --states"
        else:
            roles.states.append(name)
    if not roles.states:
        reasons = listed([f"{name} ({reason})" for name, reason in roles.left_out.items()])
        raise ValueError(f"No column is left to be a state. Left out: {reasons or 'none'}.")
    return checked(roles)


def checked(roles: Roles) -> Roles:
    """A run's label may be an input too, as a parameter that is constant in each run."""
    for group in (
        [roles.time, *roles.states, *roles.inputs],
        [roles.time, roles.run, *roles.states],
    ):
        if twice := [name for name in group if name is not None and group.count(name) > 1]:
            raise ValueError(f"The column {twice[0]!r} is named twice. Give it one role.")
    return roles


def column(table: Table, name: str, asker: str) -> str:
    if (found := find_column(name, table.frame.columns)) is None:
        names = listed(list(table.frame.columns))
        raise ValueError(f"{asker} needs the column {name!r}, but the file has {names}.")
    return found


def numeric_columns(table: Table, words: list[str], asker: str) -> list[str]:
    """Names may also be joined by commas."""
    names = []
    for word in words:
        parts = [word] if find_column(word, table.frame.columns) else word.split(",")
        names += [column(table, part, asker) for part in parts if part]
    for name in names:
        if name in table.ambiguous:
            raise ValueError(table.ambiguous[name])
        if reason := _unfit(table, name):
            raise ValueError(f"{asker} needs numbers, but the column {name!r} holds {reason}.")
    return names


def _unfit(table: Table, name: str) -> str | None:
    values = table.frame[name]
    if name in table.ambiguous:
        return f"two readings: {table.ambiguous[name]}"
    if values.dtype.kind not in "fiub":
        return "dates or times" if values.dtype.kind in "mM" else table.text.get(name, "text")
    return "no values" if values.isna().all() else None


def _no_state(values: pd.Series) -> str | None:
    """Why a column of numbers is no state unless it is asked for."""
    if values.dtype.kind == "b":
        return "true or false"
    if values.count() == 1:
        return "a single value"
    steps = np.diff(values.dropna().to_numpy())
    usual = np.median(steps)
    # A counter may start again, or skip rows that were lost.
    even = np.abs(steps - usual) <= EVEN * usual
    if usual > 0 and (even.all() or (usual == 1 and (steps % 1 == 0).all() and even.mean() > 0.9)):
        return "a counter or a clock"
    return None


def find_clock(
    table: Table, options: Namespace, taken: list[str | None], default: float | None = None
) -> tuple[str | None, float | None]:
    """The time column, or else the step. Unnamed, it is the one column that can be meant."""
    if options.step is not None:
        return None, _step(table, options.step)
    if options.time is not None:
        return time_column(table, options.time, "--time"), None
    frame = table.frame
    free = [name for name in frame.columns if name not in taken]
    named = [name for name in free if TIME_NAME.fullmatch(name) and _may_be_time(table, name)]
    dated = [name for name in free if frame[name].dtype.kind in "mM" or name in table.ambiguous]
    found = named or dated
    if len(found) > 1 and all(frame[name].dtype.kind == "M" for name in found):
        found = [max(found, key=lambda name: frame[name].nunique())]  # a date, and its times
    if len(found) == 1:
        return time_column(table, found[0], "The time"), None
    if found:
        raise ValueError(f"Any of {listed(found)} may be the time. Name one with --time.")
    steps = [name for name in free if STEP_NAME.fullmatch(name) and frame[name].nunique() == 1]
    if len(steps) == 1:
        return None, _step(table, steps[0])
    if default is not None:
        return None, default
    raise ValueError(
        f"Which column is the time? The file has {listed(list(frame.columns))}. Name it with "
        "--time, or give the time between rows with --step."
    )


def _may_be_time(table: Table, name: str) -> bool:
    """T may as well be a temperature, so it must rise in even steps."""
    values = table.frame[name]
    if values.dtype.kind not in "fiu" or not re.match(r"t(?![a-z])", name, re.I):
        return values.count() > 1
    steps = np.diff(np.unique(values.dropna()))
    rising = values.dropna().diff().lt(0).mean() < 0.1 and len(steps) > 0
    return bool(rising and (name[0] == "t" or np.ptp(steps) <= EVEN * np.median(steps)))


def time_column(table: Table, word: str, asker: str) -> str:
    name = column(table, word, asker)
    if name in table.ambiguous:
        raise ValueError(table.ambiguous[name])
    if table.frame[name].dtype.kind not in "mM" and (reason := _unfit(table, name)):
        raise ValueError(f"{asker} needs numbers or dates, but the column {name!r} holds {reason}.")
    return name


def _step(table: Table, word: str) -> float:
    """A number, or the column whose one value it is."""
    step = math.nan
    if marks_of(word) and word.count(",") + word.count(".") <= 1:
        step = float(word.replace(",", "."))
    elif (name := find_column(word, table.frame.columns)) and not _unfit(table, name):
        values = table.frame[name].dropna().unique()
        step = float(values[0]) if len(values) == 1 else step
    if not 0 < step < math.inf:
        raise ValueError(f"--step must be a positive number, or a column with one, got {word!r}.")
    return step
