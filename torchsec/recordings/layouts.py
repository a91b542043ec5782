"""The layouts in which users pass states and times, to one table and one clock for each run."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse

from torchsec.support.errors import check_positive
from torchsec.tensors.arrays import CPU, Array, as_array, to_double


def column_names(table: Any) -> list[str] | None:
    return list(map(str, table.columns)) if hasattr(table, "columns") else None


def as_seconds(times: Any, name: str) -> np.ndarray:
    """Numbers as they are; dates and durations in seconds from the first."""
    times = _flat(times)
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = times.to_numpy(dtype="datetime64[ns]")
    elif hasattr(periods := getattr(times, "array", None), "to_timestamp"):
        times = periods.to_timestamp()  # type: ignore[union-attr]
    if not isinstance(times, torch.Tensor) and np.ndim(times) == 1 and len(times):
        stamps = np.asarray(times)
        if stamps.dtype.kind in "mM":
            return (stamps - stamps[np.argmin(np.isnat(stamps))]) / np.timedelta64(1, "s")
        if stamps.dtype.kind in "OU" and (seconds := _from_objects(stamps, name)) is not None:
            return seconds
        if stamps.dtype.kind in "iu":
            # Integer clocks, such as nanoseconds, can pass what a float holds exactly.
            times = stamps.astype(np.int64) - int(stamps[0])
    return to_double(as_array(times, name), CPU).numpy()


def _from_objects(stamps: np.ndarray, name: str) -> np.ndarray | None:
    """Seconds from dates, durations or ISO dates as text. None if they are something else."""
    kinds = datetime.date | datetime.timedelta | str
    # NaT is a date that differs from itself.
    rows = [k for k, stamp in enumerate(stamps) if isinstance(stamp, kinds) and stamp == stamp]
    if not rows or re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", str(stamps[rows[0]]).strip()):
        return None
    seconds = np.full(len(stamps), np.nan)
    try:
        known = [
            datetime.datetime.fromisoformat(x) if isinstance(x, str) else x for x in stamps[rows]
        ]
        # Within one zone Python subtracts wall clocks, which skip and repeat hours.
        known = [
            x.astimezone(datetime.timezone.utc) if getattr(x, "tzinfo", None) else x for x in known
        ]
        seconds[rows] = [(stamp - known[0]).total_seconds() for stamp in known]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numbers, or dates of one kind ({error}). Convert text with "
            "pandas.to_datetime, or read the file with torchsec.read_table."
        ) from None
    return seconds


def run_name(label: str | None, argument: str = "states") -> str:
    return argument if label is None else f"run {label} of {argument}"


def name_columns(which: Iterable[int], names: list[str] | None) -> str:
    labels = [repr(names[j]) if names else str(j) for j in which]
    listed = ", ".join(labels[:6]) + (", ..." if len(labels) > 6 else "")
    return f"column {listed}" if len(labels) == 1 else f"columns {listed}"


def count_axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (count_axes(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def run_tables(states: Any, times: Any, batch_first: bool) -> list[Any]:
    _refuse_sparse(states, "states")
    if hasattr(states, "columns"):
        return [states]
    if isinstance(states, list | tuple) and states and count_axes(states[0]) >= 1:
        _refuse_sparse(states[0], run_name("0"))
        # Vectors are the rows of one run, unless they can only be runs of one column.
        long = hasattr(states[0], "ndim") and len(states[0]) > len(states)
        if (
            count_axes(states[0]) > 1
            or count_axes(_flat(times)) >= 2
            or (long and count_axes(times) == 0)
        ):
            return list(states)
    array = as_array(states, "states")
    if array.ndim != 3:
        return [states]
    if 0 in array.shape:
        raise ValueError(f"states is empty: its shape is {tuple(array.shape)}.")
    return list(array if batch_first else array.swapaxes(0, 1))


def _refuse_sparse(table: Any, name: str) -> None:
    dense = not isinstance(table, torch.Tensor) or table.layout == torch.strided or table.is_nested
    if issparse(table) or not dense:
        raise TypeError(
            f"{name} is a sparse matrix, whose absent cells may be zeros or missing. Make it dense "
            f"with {'toarray' if dense else 'to_dense'}(), and write NaN for what was not measured."
        )


def as_rows(table: Any, name: str) -> Array:
    _refuse_sparse(table, name)
    array = as_array(table, name)
    if array.shape[1:] == (0,):
        raise ValueError(f"{name} has no columns of states: its shape is {tuple(array.shape)}.")
    if array.ndim not in (1, 2):
        raise ValueError(
            f"states must be (T, d), (B, T, d) or a list of (T, d); {name} has shape "
            f"{tuple(array.shape)}."
        )
    return array[:, None] if array.ndim == 1 else array


def run_clocks(times: Any, tables: list[Any], batch_first: bool, batched: bool) -> list[np.ndarray]:
    times = _flat(times)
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
    if hasattr(times, "columns") and not batched:
        raise ValueError(f"times must be one column, got the columns {column_names(times)}.")
    if len(times) != len(tables):
        raise ValueError(f"states has {len(tables)} runs, but times has {len(times)}.")
    return [as_seconds(own, "times") for own in times]


def _flat(times: Any) -> Any:
    """A table of one column, as a vector."""
    if tuple(getattr(times, "shape", ()))[1:] != (1,):
        return times
    return getattr(times, "iloc", times)[:, 0]
