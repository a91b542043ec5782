"""Turn what users pass into checked tensors."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Tensors and arrays keep their storage, so a memory-mapped array is only ever read in chunks.
Array = Tensor | np.ndarray
CHUNK_FLOATS = 2**21
MIN_POINTS = 10
CPU = torch.device("cpu")


def as_array(data: Any, name: str) -> Array:
    """Real numbers from a tensor, an array, nested lists or a DataFrame, if possible uncopied."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{name} must be real, got {data.dtype}. Split it into two columns.")
        if data.is_meta:
            raise ValueError(f"{name} is on the meta device, which holds no values to fit.")
        return data.detach()
    try:
        if isinstance(data, list | tuple) and data and all(isinstance(r, Tensor) for r in data):
            return as_array(torch.stack(list(data)), name)
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
        if array.dtype == object and hasattr(data, "to_numpy"):
            array = data.to_numpy(dtype=float, na_value=np.nan)
        elif array.dtype == object and array.ndim:
            array = array.astype(float)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular table of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} must hold real numbers, got {type(data).__name__} of {array.dtype}."
        )
    return array


def placement(array: Array) -> tuple[torch.device, torch.dtype]:
    """Where a model of this data lives. Half precision cannot hold one, so it gives float32."""
    if isinstance(array, Tensor):
        narrow = array.is_floating_point() and array.element_size() < 8
        return array.device, torch.float32 if narrow else torch.float64
    narrow = array.dtype.kind == "f" and array.itemsize < 8
    return CPU, torch.float32 if narrow else torch.float64


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def working_device(device: torch.device) -> torch.device:
    """The device itself, or the CPU where it has no float64."""
    return device if has_float64(device) else CPU


def to_double(array: Array, device: torch.device | None = None) -> Tensor:
    """On `device`, by default the array's own, or on the CPU if that has no float64."""
    if isinstance(array, np.ndarray):
        array = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    return array.to(working_device(device or array.device)).double()


def to_device(x: Tensor, device: torch.device) -> Tensor:
    """In its own dtype, or in float32 if that is float64 and the device has none."""
    return (x.float() if x.dtype is torch.float64 and not has_float64(device) else x).to(device)


def centre_and_scale(values: Tensor, correction: int = 1) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation. A constant column gets the scale 1."""
    deviation, centre = torch.std_mean(values, 0, correction=correction)
    return centre, torch.where(deviation > 1e-7 * centre.abs(), deviation, 1.0)


def cast_like(x: Tensor, like: Tensor) -> Tensor:
    """`x.to(like)`, in the order that keeps float64 off a device that has none."""
    if like.dtype is torch.float64:
        return x.to(like.device).double()
    return x.to(like.dtype).to(like.device)


def row_chunks(n_rows: int, width: int, floats: int = CHUNK_FLOATS) -> Iterator[slice]:
    step = max(floats // max(width, 1), 16)
    return (slice(start, start + step) for start in range(0, max(n_rows, 1), step))


def as_table(data: Any, name: str) -> Array:
    """A finite (N, d) table. A vector is one column."""
    array = as_array(data, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (N, d), one sample a row, got {tuple(array.shape)}. "
            "Flatten batches with reshape(-1, d); time series go to fit_trajectories."
        )
    bad: list[int] = []
    count = 0
    for rows in row_chunks(*array.shape):
        found = (~to_double(array[rows]).isfinite().all(1)).nonzero()[:, 0] + rows.start
        count += len(found)
        bad += found[:6].tolist()
    if count:
        raise ValueError(
            f"{name} has NaN or infinite values in {list_rows(bad, count)}. Drop or fill them."
        )
    return array


def require_spread(points: Array, minimum: int = MIN_POINTS) -> None:
    """Refuse points that are too few, or all the same."""
    n_rows, n_columns = points.shape
    if n_rows < minimum:
        hint = " If the samples are in the columns, transpose." if n_columns >= minimum else ""
        raise ValueError(
            f"Too few points: a fit needs at least {minimum} rows, got shape "
            f"{(n_rows, n_columns)}.{hint}"
        )
    if not any((points[rows] != points[0]).any() for rows in row_chunks(n_rows, n_columns)):
        raise ValueError(f"All {n_rows} points are equal, so they describe no manifold.")


def list_rows(rows: list[int], count: int) -> str:
    listed = ", ".join(map(str, rows[:6]))
    if count == 1:
        return f"row {listed}"
    return f"rows {listed}" + (f", ... ({count} in all)" if count > 6 else "")


@contextmanager
def plain_tensors(device: torch.device) -> Iterator[None]:
    """Make ordinary, full-precision tensors, whatever modes the caller has switched on."""
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    # A default device slows every operation, so one is set only to override the caller's.
    default = nullcontext() if torch.empty(0).is_cpu else CPU
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(kind, enabled=False), default:
        yield
