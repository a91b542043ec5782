"""Recordings as users have them, to unbroken runs with their times."""

import datetime
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import median_filter

from torchsec.coordinates import Chain
from torchsec.support.errors import check_positive, require_memory
from torchsec.tensors.arrays import CPU, Array, as_array, list_rows, placement, to_double

MIN_ROWS = 5
# A step is a pause if it is this many times both the run's longer steps and its neighbours.
PAUSE = 3.5


class Run(NamedTuple):
    times: np.ndarray  # (T,)
    states: np.ndarray  # (T, d), with NaN in blank cells
    inputs: np.ndarray | None = None  # (T, k)

    def part(self, rows: slice) -> "Run":
        return Run(*(None if values is None else values[rows] for values in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Recording:
    runs: list[Run]
    n_dropped_rows: int
    n_gaps: int
    columns: list[str] | None
    device: torch.device
    dtype: torch.dtype
    held: tuple[bool, ...] = ()  # which inputs are staircases
    input_names: list[str] | None = None
    set_aside: dict[str, int] = field(default_factory=dict)  # counts, by their names in the report
    concerns: list[str] = field(default_factory=list)


def read_recording(states: Any, times: Any, batch_first: bool) -> Recording:
    """Check the input, and split it at rows of NaN and at pauses."""
    tables = _tables(states, times, batch_first)
    arrays = [_as_rows(table, _name(k, tables)) for k, table in enumerate(tables)]
    widths, columns = {array.shape[1] for array in arrays}, list(map(column_names, tables))
    if len(widths) > 1 or len({tuple(names) for names in columns if names}) > 1:
        found = sorted(widths) if len(widths) > 1 else "different names or orders"
        raise ValueError(f"Every run must have the same columns, got {found}.")
    require_memory(12 * sum(map(len, arrays)) * widths.pop(), "This recording", "Use fewer rows")
    clocks = _clocks(times, tables, batch_first, getattr(states, "ndim", None) == 3)

    runs: list[Run] = []
    n_gaps = 0
    for k, (array, clock) in enumerate(zip(arrays, clocks, strict=True)):
        pieces = _split(_checked_run(array, clock, _name(k, tables)))
        n_gaps += max(len(pieces) - 1, 0)
        runs += [piece for piece in pieces if len(piece.times) >= MIN_ROWS]
    if not runs:
        raise ValueError(
            f"Every run is too short once split at NaN and pauses: one needs {MIN_ROWS} unbroken "
            "rows. To bridge short gaps, drop their rows and pass the times of the rest."
        )
    dropped = sum(map(len, arrays)) - sum(len(run.times) for run in runs)
    return Recording(runs, dropped, n_gaps, columns[0], *placement(arrays[0]))


def require_room(runs: list[Run], chain: Chain) -> list[Run]:
    """The runs that are long enough for a fitted chain."""
    if chain.n_past:
        steps = np.concatenate([np.diff(run.times) for run in runs])
        if np.ptp(steps) > 0.2 * np.median(steps):
            raise ValueError(
                f"Delay needs evenly spaced times, but the steps run from {steps.min():.4g} to "
                f"{steps.max():.4g}. Resample the recording, with NaN where rows are missing."
            )
    needed = chain.n_past + MIN_ROWS
    long = [run for run in runs if len(run.times) >= needed]
    if not long:
        raise ValueError(f"Every run is too short for these delays: one needs {needed} rows.")
    return long


def encode_runs(runs: list[Run], chain: Chain) -> list[Run]:
    """Those runs, in the chain's coordinates."""
    return [
        run.part(slice(chain.n_past, None))._replace(states=chain(torch.tensor(run.states)).numpy())
        for run in require_room(runs, chain)
    ]


def column_names(table: Any) -> list[str] | None:
    return list(map(str, table.columns)) if hasattr(table, "columns") else None


def as_seconds(times: Any, name: str) -> np.ndarray:
    """Numbers as they are; dates and durations in seconds from the first."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = times.to_numpy(dtype="datetime64[ns]")
    elif hasattr(times, "to_timestamp") and hasattr(times, "asi8"):
        times = times.to_timestamp()
    if not isinstance(times, torch.Tensor) and np.ndim(times) == 1 and len(times):
        stamps = np.asarray(times)
        if isinstance(stamps[0], datetime.date | datetime.timedelta):
            return np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])
        if stamps.dtype.kind in "mM":
            return (stamps - stamps[0]) / np.timedelta64(1, "s")
        if stamps.dtype.kind in "iu":
            # Integer clocks, such as nanoseconds, can pass what a float holds exactly.
            times = stamps.astype(np.int64) - int(stamps[0])
    return to_double(as_array(times, name), CPU).numpy()


def _name(index: int, tables: list[Any]) -> str:
    return "states" if len(tables) == 1 else f"run {index} of states"


def _ndim(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_ndim(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def _tables(states: Any, times: Any, batch_first: bool) -> list[Any]:
    if isinstance(states, list | tuple) and states and _ndim(states[0]) >= 1:
        # Vectors are the rows of one run, unless they can only be runs of one column.
        long = hasattr(states[0], "ndim") and len(states[0]) > len(states)
        if _ndim(states[0]) > 1 or _ndim(times) == 2 or (long and _ndim(times) == 0):
            return list(states)
    array = as_array(states, "states")
    if array.ndim != 3:
        return [states]
    if 0 in array.shape:
        raise ValueError(f"states is empty: its shape is {tuple(array.shape)}.")
    return list(array if batch_first else array.swapaxes(0, 1))


def _as_rows(table: Any, name: str) -> Array:
    array = as_array(table, name)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(
            f"states must be (T, d), (B, T, d) or a list of (T, d); {name} has shape "
            f"{tuple(array.shape)}."
        )
    return array[:, None] if array.ndim == 1 else array


def _clocks(times: Any, tables: list[Any], batch_first: bool, batched: bool) -> list[np.ndarray]:
    if times is None:
        indexes = [getattr(table, "index", None) for table in tables]
        if any(not hasattr(i, "dtype") or type(i).__name__ == "RangeIndex" for i in indexes):
            raise ValueError("Pass times, as a step or timestamps, or states with a time index.")
        return [as_seconds(index, "The index of states") for index in indexes]
    if _ndim(times) == 0:
        if isinstance(times, np.timedelta64):
            times = times / np.timedelta64(1, "s")
        step = times.total_seconds() if isinstance(times, datetime.timedelta) else times
        return [check_positive("times, as a step,", step) * np.arange(len(t)) for t in tables]
    if _ndim(times) == 1 and len(times) == len(tables) != len(tables[0]) and not batched:
        return [_clocks(step, [t], True, False)[0] for step, t in zip(times, tables, strict=True)]
    if _ndim(times) == 1:
        if batched and len(times) != len(tables[0]):
            raise ValueError(
                f"states was read as {len(tables)} runs of {len(tables[0])} rows, but times has "
                f"{len(times)} entries. batch_first=True reads (B, T, d), and False (T, B, d)."
            )
        return [as_seconds(times, "times")] * len(tables)
    if batched and not batch_first and hasattr(times, "T"):
        times = times.T
    if len(times) != len(tables):
        raise ValueError(f"states has {len(tables)} runs, but times has {len(times)}.")
    return [as_seconds(own, "times") for own in times]


def _checked_run(array: Array, times: np.ndarray, name: str) -> Run:
    states = to_double(array, CPU).numpy()
    if times.shape != states.shape[:1]:
        hint = " Is it transposed?" if times.shape == states.shape[1:] else ""
        raise ValueError(f"{name} has {len(states)} rows, but its times are {times.shape}.{hint}")
    if len(states) < MIN_ROWS:
        raise ValueError(
            f"{name} is too short: a run needs at least {MIN_ROWS} rows, got shape "
            f"{states.shape}. Time goes down the rows; batch_first=False reads (T, B, d)."
        )
    known = np.flatnonzero(~np.isnan(states).any(1))
    steps = np.diff(times[known])
    for problem, rows in (
        (f"{name} has infinite values", np.flatnonzero(np.isinf(states).any(1))),
        (f"The times of {name} are missing or infinite", known[~np.isfinite(times[known])]),
        (f"The times of {name} go backward", known[1:][steps < 0]),
        (f"The times of {name} repeat", known[1:][steps == 0]),
    ):
        if len(rows):
            raise ValueError(
                f"{problem} in {list_rows(rows[:6].tolist(), len(rows))}. States must be finite or "
                "NaN, and times must increase; pass separate runs as a list."
            )
    return Run(times, states)


def _split(run: Run) -> list[Run]:
    known = np.flatnonzero(~np.isnan(run.states).any(1))
    if len(known) < 2:
        return []
    times, states = run.times[known], run.states[known]
    steps = np.diff(times)
    usual = np.maximum(
        np.quantile(steps, 0.9, method="lower"), median_filter(steps, 7, mode="mirror")
    )
    cuts = np.flatnonzero((np.diff(known) > 1) | (steps > PAUSE * usual)) + 1
    return [Run(times[a:b] - times[a], states[a:b]) for a, b in pairwise([0, *cuts, len(times)])]
