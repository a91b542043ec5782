"""A table's columns, by name, as runs."""

import warnings
from dataclasses import dataclass
from typing import Any

from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.frames import has_row_index
from torchsec.recordings.groups import find_groups
from torchsec.recordings.roles import Roles, indexed_by_time, infer_roles
from torchsec.recordings.tables import Options, Table, find_column, load_table
from torchsec.support.errors import check_positive


@dataclass
class Columns:
    """The data module's arguments that describe a table."""

    time: str | None
    step: float | None
    states: list[str] | None
    inputs: list[str] | None
    run: str | None
    read_options: dict[str, Any] | None

    def __post_init__(self) -> None:
        if self.step is not None:
            self.step = check_positive("step", self.step)
        if self.time is not None and self.step is not None:
            raise ValueError("time and step both give the times. Leave one out.")
        for argument in ("states", "inputs"):
            if (given := getattr(self, argument)) is None:
                continue
            names = [given] if isinstance(given, str) else list(given)
            if not all(isinstance(name, str) for name in names):
                raise TypeError(
                    f"{argument} must name columns of a table. For arrays, put {argument} in the "
                    "source's dict."
                )
            setattr(self, argument, names)

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value]

    def arrays(self, sources: list[Any]) -> dict[str, Any]:
        """The `states`, `times` and `inputs` of files or DataFrames, with a table for each run."""
        runs = [run for source in sources for run in self._runs(source)]
        return {"states": runs, "times": self.step or self.time, "inputs": self.inputs or None}

    def _runs(self, source: Any) -> list[Any]:
        if hasattr(source, "iloc"):
            table, label = Table.of(source.to_frame() if source.ndim == 1 else source), "The table"
        else:
            table, label = load_table(source, Options(**self.read_options or {})), str(source)
        try:
            frame, roles = self._selected(table)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
        if roles.left_out and not self.states:
            warnings.warn(
                f"{label}: the columns {list(roles.left_out)} are left out: "
                f"{'; '.join(roles.reasons())}. To choose for yourself, give states.",
                stacklevel=2,
            )
        if (run := self.run or roles.run) is not None:
            frame = frame.groupby(run, sort=False, observed=True)
        named = [name for name in (self.time, *(self.inputs or ())) if name]
        if (groups := find_groups(frame, self.step or self.time, named)) is None:
            return [frame]
        # As in `fit_trajectories`, a stub in a long table is dropped.
        return [run for run in groups.tables if len(run) >= MIN_ROWS] or groups.tables

    def _selected(self, table: Table) -> tuple[Any, Roles]:
        """The columns in use, spelled as the arguments spell them, and their roles."""
        spellings: dict[str, str] = {}

        def columns(argument: str, names: list[Any]) -> list[Any]:
            found = []
            for name in (x for x in names if x is not None and x not in table.frame.index.names):
                if (own := find_column(name, table.frame.columns)) is None:
                    raise ValueError(
                        f"{argument} names {name!r}, but the columns are {list(table.frame)}."
                    )
                if own in table.ambiguous:
                    raise ValueError(table.ambiguous[own])
                spellings[own] = name
                found.append(own)
            return found

        (time,), (run,) = (columns(x, [getattr(self, x)]) or [None] for x in ("time", "run"))
        inputs, states = (columns(x, getattr(self, x) or []) for x in ("inputs", "states"))
        indexed = time is None and (self.time is not None or not has_row_index(table.frame))
        given = Roles(time, self.step, run, states, inputs)
        roles = infer_roles(table, given, {"time": "time", "step": "step"}, indexed)
        if indexed or self.time or self.step:
            if roles.time != time:  # a part of a split clock stands for the whole
                table.frame[time] = table.frame[roles.time]
            names = [x for x in (time, roles.run, *inputs, *roles.states) if x is not None]
            frame = table.frame[list(dict.fromkeys(names))]
        else:
            frame = indexed_by_time(table, roles)
        return frame.rename(columns=spellings), roles
