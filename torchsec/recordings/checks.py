"""What no cleaning can repair in a run, refused with the rows at fault."""

import numpy as np

from torchsec.tensors.arrays import list_rows

MIN_ROWS = 5


def check_shape(states: np.ndarray, times: np.ndarray, name: str) -> None:
    if times.shape != states.shape[:1]:
        hint = " Is it transposed?" if times.shape == states.shape[1:] else ""
        raise ValueError(f"{name} has {len(states)} rows, but its times are {times.shape}.{hint}")
    _refuse(f"{name} has infinite values", np.flatnonzero(np.isinf(states).any(1)))


def check_length(states: np.ndarray, name: str) -> None:
    if len(states) < MIN_ROWS:
        raise ValueError(
            f"{name} is too short: a run needs at least {MIN_ROWS} rows, got shape "
            f"{states.shape}. Time goes down the rows; batch_first=False reads (T, B, d)."
        )


def check_order(times: np.ndarray, rows: np.ndarray, name: str) -> None:
    """`times` are those of `rows`."""
    _refuse(f"The times of {name} are missing or infinite", rows[~np.isfinite(times)])
    _refuse(f"The times of {name} go backward", rows[1:][np.diff(times) < 0])


def check_distinct(times: np.ndarray, rows: np.ndarray, name: str) -> None:
    _refuse(f"The times of {name} repeat", rows[1:][np.diff(times) == 0])


def check_inputs(inputs: np.ndarray, rows: np.ndarray, name: str) -> None:
    bad = rows[~np.isfinite(inputs[rows]).all(1)]
    if len(bad):
        raise ValueError(
            f"{name} has NaN or infinite values in {list_rows(bad[:6].tolist(), len(bad))}. An "
            "input must be known wherever a state is: fill it in, or set those rows' states to NaN."
        )


def _refuse(problem: str, rows: np.ndarray) -> None:
    if len(rows):
        raise ValueError(
            f"{problem} in {list_rows(rows[:6].tolist(), len(rows))}. States must be finite or "
            "NaN, and times must increase: sort the rows, and pass separate runs as a list or "
            "a groupby."
        )
