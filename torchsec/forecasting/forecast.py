"""From recorded rows to predicted rows, through a field's coordinates."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.forecasting.integration import integrate
from torchsec.recordings.runs import as_seconds, column_names
from torchsec.support.errors import require_memory
from torchsec.tensors.arrays import CPU, as_array, to_double


def last_state(coordinates: Chain, history: Any, like: Tensor) -> Tensor:
    """The state, (..., k), at the last row of a history (..., H, d)."""
    width, needed = coordinates.n_columns or len(like), coordinates.n_past + 1
    names = column_names(history)
    if names and coordinates.columns and names != coordinates.columns:
        raise ValueError(f"history has the columns {names}, but the fit had {coordinates.columns}.")
    rows = history
    if not isinstance(rows, Tensor):
        rows = to_double(as_array(history, "history"), CPU).to(like)
    rows = rows.to(like.device, torch.promote_types(rows.dtype, like.dtype))
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if width == 1 else rows.reshape(1, -1)
    if rows.shape[-1] != width or rows.shape[-2] < needed:
        raise ValueError(
            f"history must have shape (..., H, {width}) with H >= {needed}, in the recording's "
            f"columns, got {tuple(rows.shape)}."
        )
    state = coordinates(rows[..., -needed:, :])[..., 0, :]
    if not state.isfinite().all():
        raise ValueError(f"history has NaN or infinite values in its last {needed} rows.")
    return state


def checked_times(times: Any, width: int) -> np.ndarray:
    """(T,), for a forecast of `width` numbers a time."""
    if np.ndim(times[:1] if isinstance(times, range) else times):
        # Before any copy: the times alone may not fit.
        require_memory(len(times) * (2 * width + 4), "This forecast", "Ask for fewer times")
    at = as_seconds(times, "times")
    if at.ndim != 1 or not len(at) or not np.isfinite(at).all() or (np.diff(at) <= 0).any():
        raise ValueError(
            "times must be finite and increasing, of shape (T,), from the time of history's last "
            "row. To go backward, forecast with field.reversed()."
        )
    return at


def forecast(field: Any, history: Any, times: Any) -> Tensor:
    start = last_state(field.coordinates, history, field._like())
    at = checked_times(times, start.numel())
    return field.coordinates.inverse(integrate(field, start, at, None))
