"""From recorded rows to predicted rows, through a field's coordinates."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal
from torchsec.forecasting.bands import ForecastInterval, half_widths
from torchsec.forecasting.inputs import checked_inputs
from torchsec.forecasting.integration import integrate
from torchsec.forecasting.start import History, fit_start, rows_wanted
from torchsec.recordings.runs import as_seconds, column_names
from torchsec.support.errors import require_memory
from torchsec.tensors.arrays import CPU, as_array, to_double


def checked_history(field: Any, history: Any) -> Tensor:
    """(..., H, d), on the field's device."""
    chain, like = field.coordinates, field._like()
    width, needed = chain.n_columns or len(like), 1 if chain.observer else chain.n_past + 1
    names = column_names(history)
    if names and chain.columns and names != chain.columns:
        raise ValueError(f"history has the columns {names}, but the fit had {chain.columns}.")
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
    return rows


def start_state(field: Any, rows: Tensor, inputs: Tensor | None) -> Tensor:
    """The state, (..., n), at the last of rows (..., H, d), which had these inputs."""
    chain, known = field.coordinates, field.forecaster
    followed = known.step is not None and (inputs is not None or not field.terms.n_inputs)
    memory, last = known.memory if followed else 0, rows[..., -chain.n_past - 1 :, :]
    if not chain.observer and last.isfinite().all() and not (memory and rows.shape[-2] > 1):
        return chain(last)[..., 0, :]
    # Blank cells can be filled in only from the motion.
    memory = max(memory, 4) if followed and not last.isfinite().all() else memory
    count = min(rows_wanted(chain, memory, known.stride), rows.shape[-2])
    recent = rows[..., -count:, :].cpu().double().reshape(-1, count, rows.shape[-1])
    usable = recent.isfinite().any(1).all() and not recent.isinf().any()
    if not usable or not (memory or chain.observer):
        raise ValueError(f"history has NaN or infinite values in its last {count} rows.")
    if inputs is not None:
        inputs = inputs.cpu().double().expand(*rows.shape[:-1], -1)[..., -count:, :]
        inputs = inputs.reshape(len(recent), count, -1)
    history = History(recent, (known.step or 1) * np.arange(count)[None], inputs, field.terms.held)
    with torch.no_grad():
        flow = Integrator(field._flow(torch.float64), known.tolerance)
    state = fit_start(flow, chain, known, history, memory)
    return state.to(rows.dtype).to(rows.device).reshape(*rows.shape[:-2], -1)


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


def forecast(field: Any, history: Any, times: Any, inputs: Any, past_inputs: Any) -> Tensor:
    rows = checked_history(field, history)
    at = checked_times(times, rows[..., 0, :].numel() + len(field._like()))
    future, past = checked_inputs(field, inputs, past_inputs, rows, len(at))
    signal = None
    if future is not None:
        batch = torch.broadcast_shapes(rows.shape[:-2], future.shape[:-2])
        rows = rows.expand(*batch, -1, -1)
        signal = Signal(future.expand(*batch, -1, -1), field.terms.held)
    start = start_state(field, rows, past)
    return field.coordinates.inverse(integrate(field, start, at, signal))


def forecast_interval(
    field: Any, history: Any, times: Any, level: float, inputs: Any, past_inputs: Any
) -> ForecastInterval:
    field._like()
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, got {level!r}.")
    if not field.forecaster.leads.numel():
        raise ValueError(
            "Bands come from held-out forecasts, which this field has not made. Fit it with "
            "fit_trajectories and the default regression."
        )
    middle, at = forecast(field, history, times, inputs, past_inputs), checked_times(times, 0)
    widths = half_widths(field.forecaster, at - at[0], level, bool(field.terms.n_inputs))
    widths = widths.to(middle.dtype).to(middle.device)
    return ForecastInterval(middle, middle - widths, middle + widths)
