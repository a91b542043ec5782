"""A table's columns, by name, as runs."""

import warnings
from dataclasses import dataclass
from typing import Any

from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.groups import find_groups
from torchsec.recordings.tables import find_column, read_table
from torchsec.support.errors import check_positive

# A column counts rows if over this share of its steps are exactly 1.
COUNTING = 0.75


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
        labelled = hasattr(source, "iloc")
        frame = source if labelled else read_table(source, **self.read_options or {})
        label = "The table" if labelled else str(source)
        frame = self._selected(frame.to_frame() if frame.ndim == 1 else frame, label)
        if self.run is not None:
            frame = frame.groupby(self.run, sort=False, observed=True)
        named = [name for name in (self.time, *(self.inputs or ())) if name]
        if (groups := find_groups(frame, self.step or self.time, named)) is None:
            return [frame]
        # As in `fit_trajectories`, a stub in a long table is dropped.
        return [run for run in groups.tables if len(run) >= MIN_ROWS] or groups.tables

    def _selected(self, frame: Any, label: str) -> Any:
        """The columns in use, spelled as the arguments spell them."""
        frame, spellings = frame.rename(columns=str), dict[str, str]()
        roles: dict[str, list[Any]] = {
            "time": [self.time],
            "run": [self.run],
            "inputs": self.inputs or [],
        }
        for argument, names in {**roles, "states": self.states or []}.items():
            for name in (x for x in names if x is not None and x not in frame.index.names):
                if (found := find_column(name, frame.columns)) is None:
                    raise ValueError(
                        f"{argument} names {name!r}, but the columns are {list(frame.columns)}"
                        f" ({label})."
                    )
                # A run's key may be its parameter too.
                if found in spellings and (name != self.run or argument != "inputs"):
                    raise ValueError(f"The column {name!r} is named twice, last in {argument}.")
                spellings[found] = name
        if not (self.time or self.step) and type(frame.index).__name__ == "RangeIndex":
            raise ValueError(
                f"{label} needs time, the name of one of {list(frame.columns)}, or step, the time "
                "between its rows."
            )
        rest = [] if self.states else [name for name in frame if name not in spellings]
        numeric = [name for name in rest if _is_measured(frame[name])]
        if others := [name for name in rest if name not in numeric]:
            warnings.warn(
                f"{label}: the columns {others} are left out, as text, dates, flags, counters "
                "or empty. To choose for yourself, give states.",
                stacklevel=2,
            )
        if not (self.states or numeric):
            raise ValueError(f"{label} has no numeric column left for the states.")
        return frame[[*spellings, *numeric]].rename(columns=spellings)


def _is_measured(column: Any) -> bool:
    if column.dtype.kind not in "fiu" or column.count() < 2:
        return False
    # A counter may start again with each run.
    return bool((column.dropna().diff().dropna() == 1).mean() <= COUNTING)
