"""Which of a table's columns are the time, the runs, the states and the inputs.

The shell, the data module and `fit_trajectories` all infer them here.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchsec.recordings.tables import Table
from torchsec.recordings.tables.clocks import as_floats, clock_columns, join_split_clocks
from torchsec.recordings.timekeeping import is_even, keeps_time, rounded, runs_with

STEP_NAME = re.compile(r"(ts|dt|step)(\W.*)?", re.I)
SHOWN_NAMES = 12
CLOCK = "a counter or a clock"


@dataclass
class Roles:
    """Columns by name. Before inference, None and no states mean that the user named none."""

    time: str | None
    step: float | None  # where there is no time column
    run: str | None
    states: list[str]
    inputs: list[str]
    left_out: dict[str, str] = field(default_factory=dict)  # each with its reason

    def checked(self) -> "Roles":
        """A run's label may be an input too, as a parameter that is constant in each run."""
        for others in (self.inputs, [self.run]):
            group = [self.time, *self.states, *others]
            if twice := [name for name in group if name is not None and group.count(name) > 1]:
                raise ValueError(f"The column {twice[0]!r} is named twice. Give it one role.")
        return self

    def reasons(self) -> list[str]:
        """The columns that are left out, as `a, b (text)` for each reason."""
        names: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            names.setdefault(reason, []).append(name)
        return [f"{listed(own)} ({reason})" for reason, own in names.items()]


def listed(names: list[str]) -> str:
    more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
    return ", ".join(names[:SHOWN_NAMES]) + more


def infer_roles(
    table: Table, given: Roles, flags: Mapping[str, str], indexed: bool = False
) -> Roles:
    """Complete the roles that the user gave. A split clock becomes a new column of the table.

    Args:
        table: The columns.
        given: What the user named, as the table spells it.
        flags: How the caller's user spells "time" and "step", for messages.
        indexed: Whether the frame's index holds the times, so that no column has to.
    """
    roles = replace(given, run=given.run or table.run, states=list(given.states), left_out={})
    taken = [roles.run, *given.inputs, *given.states]
    join_split_clocks(table, taken)
    if not indexed:
        roles.time, roles.step = find_clock(table, given, flags)
    times = (roles.step or 1.0) * np.arange(len(table.frame))
    if roles.time is not None:
        times = as_floats(table.frame[roles.time])
    elif indexed and not roles.step:
        times = as_floats(pd.Series(table.frame.index.get_level_values(-1)))
        times = np.arange(len(times), dtype=float) if np.isnan(times).all() else times
    for name in table.frame.columns:
        if name in (roles.time, *taken) or name in table.joined.values():
            continue
        reason = why_no_state(table, name, times)
        if roles.step and not reason:
            reason = _why_replaced_by_step(table, name)
        if reason or given.states:
            roles.left_out[name] = reason or "not among the states"
        else:
            roles.states.append(name)
    if not roles.states:
        reasons = "; ".join(roles.reasons()) or "none"
        raise ValueError(f"No column is left to be a state. Left out: {reasons}.")
    return roles.checked()


def why_no_numbers(table: Table, name: str) -> str | None:
    values = table.frame[name]
    if name in table.ambiguous:
        return f"two readings: {table.ambiguous[name]}"
    if values.dtype.kind not in "fiub":
        return "dates or times" if values.dtype.kind in "mM" else table.text.get(name, "text")
    return "no values" if values.isna().all() else None


def why_no_state(table: Table, name: str, times: np.ndarray) -> str | None:
    """Why a column is no state unless it is asked for."""
    values = table.frame[name]
    if reason := why_no_numbers(table, name):
        return reason
    if values.dtype.kind == "b":
        return "true or false"
    if name in table.joined:
        return "part of a clock"
    if values.count() == 1:
        return "a single value"
    return CLOCK if keeps_time(name, values.to_numpy(float, na_value=np.nan), times) else None


def _why_replaced_by_step(table: Table, name: str) -> str | None:
    """Where a step gives the times, a first column that rises evenly is the table's own clock."""
    if name == table.frame.columns[0] and is_even(np.diff(as_floats(table.frame[name].dropna()))):
        return CLOCK
    return "the step" if STEP_NAME.fullmatch(name) and _one_value(table, name) else None


def find_clock(
    table: Table, given: Roles, flags: Mapping[str, str], default: float | None = None
) -> tuple[str | None, float | None]:
    """The time column, or else the step. `default` is a step to prefer to a mere guess."""
    if given.step is not None:
        return None, given.step
    frame = table.frame
    if given.time is not None:
        coarse = given.time in table.joined and frame[given.time].duplicated().any()
        return table.joined[given.time] if coarse else given.time, None
    free = [name for name in frame if name not in (given.run, *given.states, *given.inputs)]
    sure, likely = clock_columns(table, free)
    steps = [x for name in free if STEP_NAME.fullmatch(name) and (x := _one_value(table, name))]
    if not sure and len(steps) == 1:
        return None, steps[0]
    if found := sure or (likely if default is None or table.step else []):
        return _finest(table, found, flags), None
    if step := table.step or default:
        return None, step
    advice = f"Name it with {flags['time']}, or give the time between rows with {flags['step']}."
    if flags["time"] == flags["step"]:
        advice = f"Pass {flags['time']}, as its name or as the time between rows."
    raise ValueError(f"Which column is the time? The table has {listed(list(frame))}. {advice}")


def _one_value(table: Table, name: str) -> float | None:
    values = table.frame[name].dropna().unique()
    sole = len(values) == 1 and table.frame[name].dtype.kind in "fiu"
    return float(values[0]) if sole and 0 < values[0] < np.inf else None


def _finest(table: Table, names: list[str], flags: Mapping[str, str]) -> str:
    """Of clocks that agree, the first with the most distinct values."""
    frame = table.frame
    best = max(names, key=lambda name: frame[name].nunique())
    for name in names:
        if name in table.ambiguous:
            raise ValueError(table.ambiguous[name])
        own, times = as_floats(frame[name]), as_floats(frame[best])
        # Channels that each have a clock of one name must have been sampled together.
        twin = re.sub(r"_\d+$", "", name) == re.sub(r"_\d+$", "", best)
        agree = frame[name].equals(frame[best]) or (not twin and runs_with(own, times))
        if not (agree or frame[name].dtype.kind == frame[best].dtype.kind == "M"):
            raise ValueError(
                f"Any of {listed(names)} may be the time, and they disagree. Name one with "
                f"{flags['time']}."
            )
    return best


def indexed_by_time(table: Table, roles: Roles) -> pd.DataFrame:
    """The columns that have a role, with the times as their index."""
    frame = table.frame
    names = [name for name in (roles.run, *roles.inputs, *roles.states) if name in frame]
    if roles.time is not None:
        index = pd.Index(frame[roles.time])
    else:
        assert roles.step is not None
        # A frame that was thinned by a slice keeps its rows' numbers.
        stride = frame.index.step if roles.step == table.step else 1
        rows = frame.groupby(roles.run).cumcount() if roles.run else np.arange(len(frame))
        index = pd.Index(rounded(roles.step * stride * np.asarray(rows), roles.step))
    return frame[list(dict.fromkeys(names))].set_axis(index)
