"""A table's rows as runs in time. Mistakes are named by their line in the file."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchsec.cli.messages import counted
from torchsec.recordings.roles import Roles
from torchsec.recordings.tables import Table
from torchsec.recordings.timekeeping import between_ticks, rounded

# Months and years are uneven, so their pattern is told from this many of the last dates.
CALENDAR_ROWS = 12


@dataclass
class Log:
    """Each run keeps the table's row numbers as its index."""

    table: Table
    roles: Roles
    time: str  # the name of the runs' time column, which is made if the file has none
    runs: list[pd.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def dated(self) -> bool:
        return self.runs[0][self.time].dtype.kind in "mM"

    def measured(self, run: pd.DataFrame) -> np.ndarray:
        """(T,) whether each row has any state."""
        return run[self.roles.states].notna().any(axis=1).to_numpy()

    def steps(self) -> np.ndarray:
        return np.concatenate([np.diff(elapsed(run[self.time].dropna())) for run in self.runs])

    def refuse(self, rows: pd.Index, problem: str, advice: str) -> None:
        """Raise a `ValueError` that names the first of these rows, if there are any."""
        if len(rows):
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            raise ValueError(f"{problem} on {self.table.place(rows[0])}{more}. {advice}")

    def require_inputs(self, rows: pd.DataFrame) -> None:
        for name in self.roles.inputs:
            missing = rows.index[rows[name].isna()]
            self.refuse(missing, f"The input {name!r} has no value", "Fill it in.")

    def history(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Those with a time, since the last break in the inputs."""
        rows = rows[rows[self.time].notna()]
        breaks = np.flatnonzero(rows[self.roles.inputs].iloc[:-1].isna().any(axis=1))
        return rows.iloc[breaks.max(initial=-1) + 1 :]

    def require_distinct_times(self) -> None:
        for run in self.runs:
            repeats = run.index[run[self.time].duplicated() & run[self.time].notna()]
            self.refuse(repeats, f"{self.time!r} repeats", RUN_ADVICE)


RUN_ADVICE = "Times must increase. If the file holds several runs, name their column with --run."


def read_log(table: Table, roles: Roles) -> Log:
    """Split the table into runs in time order. A `ValueError` names the line of a mistake."""
    time = roles.time or "time"
    while roles.time is None and time in (roles.run, *roles.states, *roles.inputs):
        time += "_"
    log, numbers = Log(table, roles, time), [*roles.states, *roles.inputs]
    names = dict.fromkeys(name for name in (roles.run, roles.time, *numbers) if name is not None)
    frame = table.frame[list(names)].astype(dict.fromkeys(numbers, float))
    for name in names:
        if frame[name].dtype.kind == "f":
            infinite = frame.index[np.isinf(frame[name])]
            log.refuse(infinite, f"{name!r} is infinite", "Correct it, or pass --missing inf.")
    if roles.time is not None:
        untimed = frame[time].isna() & frame[roles.states].notna().any(axis=1)
        if untimed.any():
            first = table.place(untimed.idxmax())
            log.notes.append(f"{counted(untimed.sum(), 'row')} without a time, from {first}")
            frame = frame[~untimed]
    if frame.empty:
        raise ValueError("No row has both a time and a state.")
    runs = [frame]
    if roles.run is not None:
        # People write a label once, above the rows that it stands for.
        frame = frame.assign(**{roles.run: frame[roles.run].ffill()})
        unlabelled = frame.index[frame[roles.run].isna()]
        log.refuse(unlabelled, f"{roles.run!r} names no run", "Fill it in.")
        runs = [run for _, run in frame.groupby(roles.run, sort=False, observed=True)]
    log.runs = [_in_order(run, log) for run in runs]
    _drop_events(log)
    return log


def _drop_events(log: Log) -> None:
    """Drop empty rows between ticks, unless they follow the last state and ask for a forecast."""
    dropped = []
    for k, run in enumerate(log.runs):
        measured = log.measured(run)
        if measured.all() or run[log.time].isna().any():
            continue
        empty = ~measured & ~(run[log.roles.inputs].diff().abs() > 0).any(axis=1).to_numpy()
        empty[np.flatnonzero(measured).max(initial=0) :] = False
        events = between_ticks(elapsed(run[log.time]), empty)
        log.runs[k] = run[~events]
        dropped += run.index[events].tolist()
    if dropped:
        first = log.table.place(min(dropped))
        log.notes.append(
            f"{counted(len(dropped), 'row')} between ticks, with no state, from {first}"
        )


def _in_order(run: pd.DataFrame, log: Log) -> pd.DataFrame:
    if log.roles.step is not None:
        return run.assign(
            **{log.time: rounded(log.roles.step * np.arange(len(run)), log.roles.step)}
        )
    times = run[log.time].dropna()
    steps = np.diff(elapsed(times))
    if len(steps) > 1 and (steps < 0).all():  # newest first
        return run.iloc[::-1]
    log.refuse(times.index[1:][steps < 0], f"{log.time!r} goes backward", RUN_ADVICE)
    return run


def elapsed(times: pd.Series) -> np.ndarray:
    """From the first; in seconds if they are dates."""
    if times.empty:
        return np.zeros(0)
    since = times - times.iloc[0]
    return (since / pd.Timedelta(seconds=1) if since.dtype.kind == "m" else since).to_numpy(float)


def usual_step(steps: np.ndarray) -> float | None:
    """A mean, as stamps are rounded, but without the pauses."""
    if not (steps > 0).any():
        return None
    return float(steps[steps < 1.5 * np.median(steps[steps > 0])].mean())


def continued(times: pd.Series, count: int, step: float) -> pd.Series:
    """The `count` times after these, in their own type and zone."""
    last, ahead = times.iloc[-1], step * np.arange(1, count + 1)
    if times.dtype.kind == "f":
        return pd.Series(rounded(last + ahead, step))
    if times.dtype.kind in "iu":
        return pd.Series(last + ahead.round().astype(times.dtype))
    if times.dtype.kind == "M" and step > 0.9 * 86400 and len(times) >= 3:
        pattern = pd.infer_freq(pd.DatetimeIndex(times.iloc[-CALENDAR_ROWS:]))
        if pattern is not None:
            return pd.Series(pd.date_range(last, periods=count + 1, freq=pattern)[1:])
    try:
        return pd.Series(last + pd.to_timedelta(rounded(ahead, step), unit="s"))
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise ValueError(f"{count:,} rows pass the last date there is. Lower --steps.") from None
