"""The layouts in which users pass states and times, to one table and one clock for each run."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torchsec.support.errors import check_positive
from torchsec.tensors.arrays import CPU, Array, as_array, to_double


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


def run_name(index: int, n_runs: int, argument: str = "states") -> str:
    return argument if n_runs == 1 else f"run {index} of {argument}"


def name_columns(which: Iterable[int], names: list[str] | None) -> str:
    labels = [repr(names[j]) if names else str(j) for j in which]
    listed = ", ".join(labels[:6]) + (", ..." if len(labels) > 6 else "")
    return f"column {listed}" if len(labels) == 1 else f"columns {listed}"


def count_axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (count_axes(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def run_tables(states: Any, times: Any, batch_first: bool) -> list[Any]:
    if isinstance(states, list | tuple) and states and count_axes(states[0]) >= 1:
        # Vectors are the rows of one run, unless they can only be runs of one column.
        long = hasattr(states[0], "ndim") and len(states[0]) > len(states)
        if count_axes(states[0]) > 1 or count_axes(times) == 2 or (long and count_axes(times) == 0):
            return list(states)
    array = as_array(states, "states")
    if array.ndim != 3:
        return [states]
    if 0 in array.shape:
        raise ValueError(f"states is empty: its shape is {tuple(array.shape)}.")
    return list(array if batch_first else array.swapaxes(0, 1))


def as_rows(table: Any, name: str) -> Array:
    array = as_array(table, name)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(
            f"states must be (T, d), (B, T, d) or a list of (T, d); {name} has shape "
            f"{tuple(array.shape)}."
        )
    return array[:, None] if array.ndim == 1 else array


def run_clocks(times: Any, tables: list[Any], batch_first: bool, batched: bool) -> list[np.ndarray]:
    if times is None:
        indexes = [getattr(table, "index", None) for table in tables]
        if any(not hasattr(i, "dtype") or type(i).__name__ == "RangeIndex" for i in indexes):
            raise ValueError("Pass times, as a step or timestamps, or states with a time index.")
        return [as_seconds(index, "The index of states") for index in indexes]
    if count_axes(times) == 0:
        if isinstance(times, np.timedelta64):
            times = times / np.timedelta64(1, "s")
        step = times.total_seconds() if isinstance(times, datetime.timedelta) else times
        return [check_positive("times, as a step,", step) * np.arange(len(t)) for t in tables]
    if count_axes(times) == 1 and len(times) == len(tables) != len(tables[0]) and not batched:
        return [
            run_clocks(step, [t], True, False)[0] for step, t in zip(times, tables, strict=True)
        ]
    if count_axes(times) == 1:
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
