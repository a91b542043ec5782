"""From recorded rows to predicted rows, through a field's coordinates."""

import numbers
import warnings
from typing import Any

import numpy as np
import torch

from torchsec.forecasting.bands import ForecastInterval
from torchsec.forecasting.history import (
    ON_TIME,
    at_fitted_rate,
    checked_history,
    start_of,
    without_repeats,
)
from torchsec.forecasting.inputs import checked_inputs
from torchsec.forecasting.integration import is_altered
from torchsec.forecasting.labels import own_inputs
from torchsec.forecasting.novelty import warn_if_outside, warn_if_unexcited, warn_if_unlike
from torchsec.forecasting.prediction import Prediction
from torchsec.forecasting.sampling import sampled_rows
from torchsec.forecasting.stamps import as_vector, frame_of, history_stamps, mismatch
from torchsec.recordings.runs import as_seconds
from torchsec.support.errors import FitWarning, check_count, require_memory


def checked_times(times: Any, width: int) -> np.ndarray:
    """(T,), for a forecast of `width` numbers a time."""
    if np.ndim(times[:1] if isinstance(times, range) else times):
        # Before any copy: the times alone may not fit.
        require_memory(len(times) * (2 * width + 4), "This forecast", "Ask for fewer times")
    at = as_seconds(as_vector(times), "times")
    if at.ndim != 1 or not len(at) or not np.isfinite(at).all() or (np.diff(at) <= 0).any():
        raise ValueError(
            "times must be finite and increasing, of shape (T,), from the time of history's last "
            "row. To go backward, forecast with field.reversed()."
        )
    return at


def _predict(field: Any, history: Any, times: Any, inputs: Any, past_inputs: Any) -> Prediction:
    rows, clock = checked_history(field, history), None
    at = checked_times(times, rows[..., 0, :].numel() + len(field._like()))
    past_inputs = own_inputs(field, history) if past_inputs is None else past_inputs
    future, past = checked_inputs(field, inputs, past_inputs, rows, len(at))
    rows = without_repeats(field, rows)
    stamps = history_stamps(field, history, times)
    if stamps is not None and len(stamps) == len(rows):
        clock, step = as_seconds(stamps, "The times of history"), field.forecaster.step
        if problem := mismatch(stamps, times, step):
            own = np.median(np.diff(clock)) if len(clock) > 1 else step
            # Resampling would rest on the very labels that are in doubt.
            if field.coordinates.n_past and step and abs(own / step - 1) > ON_TIME:
                raise ValueError(
                    f"history has a step of {own:.4g} where the fit had {step:.4g}, and cannot be "
                    f"resampled: {problem}"
                )
            warnings.warn(problem, FitWarning, stacklevel=4)
        rows, past, clock = at_fitted_rate(field, rows, past, clock, "history")
    if future is not None:
        given = (x.shape[:-2] for x in (rows, future, past) if x is not None)
        batch = torch.broadcast_shapes(*given)
        rows, future = rows.expand(*batch, -1, -1), future.expand(*batch, -1, -1)
    # Hidden state and a batch of inputs can make it far larger than the history shows.
    width = rows.shape[:-2].numel() * (len(field._like()) + rows.shape[-1])
    require_memory(len(at) * width, "This forecast", "Ask for fewer times")
    start = start_of(field, rows, past, clock)
    warn_if_outside(field, start.state)
    warn_if_unlike(field, rows)
    prediction = Prediction.of(field, start, at, future, past)
    if future is not None:
        warn_if_unexcited(field.forecaster, at, prediction.rows, future)
    return prediction


def _as_given(field: Any, rows: torch.Tensor, history: Any, times: Any, as_frame: bool) -> Any:
    if isinstance(history, torch.Tensor) and history.dtype in (torch.float16, torch.bfloat16):
        rows = rows.to(history.dtype)
    return frame_of(field, rows, history, times) if as_frame else rows


def forecast(
    field: Any, history: Any, times: Any, inputs: Any, past_inputs: Any, as_frame: bool
) -> Any:
    """The work of `SECVectorField.forecast`, which describes the arguments."""
    rows = _predict(field, history, times, inputs, past_inputs).rows
    return _as_given(field, rows, history, times, as_frame)


def forecast_interval(
    field: Any,
    history: Any,
    times: Any,
    level: float,
    inputs: Any,
    past_inputs: Any,
    as_frame: bool,
) -> ForecastInterval:
    """The work of `SECVectorField.forecast_interval`, which describes the arguments."""
    field._like()
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, got {level!r}.")
    if not field.forecaster.leads.numel():
        raise ValueError(
            "Bands come from held-out forecasts, which this field has not made. Fit it with "
            "fit_trajectories and the default regression."
        )
    prediction = _predict(field, history, times, inputs, past_inputs)
    parts = prediction.rows, *prediction.band(level)
    return ForecastInterval(*(_as_given(field, x, history, times, as_frame) for x in parts))


def sample(
    field: Any,
    history: Any,
    times: Any,
    n: int,
    inputs: Any,
    past_inputs: Any,
    generator: torch.Generator | None,
) -> torch.Tensor:
    """The work of `SECVectorField.sample`, which describes the arguments."""
    n = check_count("n", n)
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, got {generator!r}.")
    field._like()
    field.forecaster.require_noise("sample")
    if is_altered(field):
        raise ValueError(
            "sample cannot follow a field with forward hooks, or a subclass's own motion. Pass "
            "field.sde() to torchsde.sdeint instead."
        )
    with torch.no_grad():
        rows = sampled_rows(_predict(field, history, times, inputs, past_inputs), n, generator)
    return _as_given(field, rows, history, times, False)
