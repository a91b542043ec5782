"""The flags that name a table's columns. `recordings/roles.py` infers what they leave open."""

import math
from argparse import Namespace
from dataclasses import fields

from torchsec.recordings.roles import Roles, infer_roles, listed, why_no_numbers
from torchsec.recordings.tables import Options, Table, find_column, load_table
from torchsec.recordings.tables.numbers import marks_of

FLAGS = {"time": "--time", "step": "--step"}


def open_table(options: Namespace) -> Table:
    """The table in FILE, read as the flags say."""
    reading = Options(**{item.name: getattr(options, item.name) for item in fields(Options)})
    return load_table(options.file, reading)


def roles_to_learn(table: Table, options: Namespace) -> Roles:
    """The roles that the flags give, with the rest inferred."""
    run = None if options.run is None else column(table, options.run, "--run")
    inputs = numeric_columns(table, options.inputs or [], "--inputs")
    states = numeric_columns(table, options.states or [], "--states")
    roles = infer_roles(table, Roles(*given_clock(table, options), run, states, inputs), FLAGS)
    if roles.time is not None:
        time_column(table, roles.time, "The time")
    return roles


def given_clock(table: Table, options: Namespace) -> tuple[str | None, float | None]:
    """The column of `--time` and the value of `--step`, each None if the flag is absent."""
    time = None if options.time is None else time_column(table, options.time, "--time")
    return time, None if options.step is None else _step(table, options.step)


def column(table: Table, name: str, asker: str) -> str:
    """The table's spelling of a name. `asker` is the flag to name if there is no such column."""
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
        if reason := why_no_numbers(table, name):
            raise ValueError(f"{asker} needs numbers, but the column {name!r} holds {reason}.")
    return names


def time_column(table: Table, word: str, asker: str) -> str:
    name = column(table, word, asker)
    if name in table.ambiguous:
        raise ValueError(table.ambiguous[name])
    if table.frame[name].dtype.kind not in "mM" and (reason := why_no_numbers(table, name)):
        raise ValueError(f"{asker} needs numbers or dates, but the column {name!r} holds {reason}.")
    return name


def _step(table: Table, word: str) -> float:
    """A number, or the column whose one value it is."""
    step = math.nan
    if marks_of(word) and word.count(",") + word.count(".") <= 1:
        step = float(word.replace(",", "."))
    elif (name := find_column(word, table.frame.columns)) and not why_no_numbers(table, name):
        values = table.frame[name].dropna().unique()
        step = float(values[0]) if len(values) == 1 else step
    if not 0 < step < math.inf:
        raise ValueError(f"--step must be a positive number, or a column with one, got {word!r}.")
    return step
