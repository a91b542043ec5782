"""From recorded rows to predicted rows, through a field's coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchsec.coordinates import Chain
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


def integrate(field: Callable, start: Tensor, times: Any, spread: float) -> Tensor:
    """(..., T, k). The tolerance follows the data's `spread`, so units do not matter."""
    at = as_seconds(times, "times")
    steps = np.diff(at) if at.ndim == 1 else at
    if at.ndim != 1 or not len(at) or not np.isfinite(at).all() or (steps <= 0).any():
        raise ValueError(
            "times must be finite and increasing, of shape (T,), from the time of history's last "
            "row. To go backward, forecast with field.reversed()."
        )
    require_memory(len(at) * start.numel(), "This forecast", "Ask for fewer times")
    # The solver's first step assumes rates near 1, so it gets time in units of the first interval.
    unit = float(steps[0]) if len(steps) else 1.0
    clock = torch.from_numpy((at - at[0]) / unit)
    tolerance = 1e-7 if start.dtype == torch.float64 else 1e-5
    options = {}
    if start.device.type == "mps":
        clock, options = clock.float(), {"dtype": torch.float32}
    orbit = odeint(
        lambda t, y: unit * field(t, y),
        start,
        clock.to(start.device),
        rtol=tolerance / 100,
        atol=tolerance * spread,
        options=options,
    )
    return orbit.movedim(0, -2)
