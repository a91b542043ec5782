"""Runs that share one long table: a groupby, or a (run, time) MultiIndex."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.frames import time_level
from torchsec.recordings.layouts import count_axes


class Groups(NamedTuple):
    tables: list[Any]
    labels: list[str]
    rows: list[np.ndarray]  # each run's positions in the long table
    length: int  # of the long table

    def divide(self, values: Any) -> Any:
        """Times or inputs that have a row for each of the long table's, by run."""
        if not count_axes(values) or len(values) != self.length:
            return values
        if isinstance(values, list | tuple):
            return [[values[row] for row in rows] for rows in self.rows]
        return [getattr(values, "iloc", values)[rows] for rows in self.rows]


def find_groups(states: Any, times: Any, named: Sequence[str]) -> Groups | None:
    """The runs, if `states` is a long table. The `named` columns stay, selected or not."""
    if hasattr(states, "ngroup"):
        if times is None and type(states.obj.index).__name__ == "RangeIndex":
            raise ValueError("Pass times, as a step or a column's name: a groupby has no times.")
        return _split(states, named)
    index: Any = getattr(states, "index", None)
    if getattr(index, "nlevels", 1) == 1:
        return None
    clock = time_level(index, times)
    levels = [level for level in range(index.nlevels) if level != clock]
    by = levels if len(levels) > 1 else levels[0]
    groups = _split(states.groupby(level=by, sort=False, observed=True, dropna=False), named)
    # An index such as (year, quarter) counts through one run.
    too_fine = max(map(len, groups.rows)) < MIN_ROWS
    return None if too_fine and times is not None else groups


def _split(grouped: Any, named: Sequence[str]) -> Groups:
    whole, numbers = grouped.obj, grouped.ngroup().to_numpy(float, na_value=np.nan)
    order = np.argsort(numbers, kind="stable")[: np.count_nonzero(numbers >= 0)]
    if not len(order):
        raise ValueError("states has no runs: no row belongs to a group.")
    rows = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    keys, selected = zip(*((k, own) for k, own in grouped if len(own)), strict=True)
    if whole.ndim == 2:
        # The key tells the runs apart. It is no state, but may be an input.
        kept = [name for name in selected[0].columns if name not in grouped.exclusions]
        kept += [name for name in whole.columns if str(name) in named]
        whole = whole[list(dict.fromkeys(kept))]
    return Groups([whole.iloc[own] for own in rows], list(map(_label, keys)), rows, len(whole))


def _label(key: Any) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return ", ".join(repr(str(part)) if isinstance(part, str) else str(part) for part in parts)
