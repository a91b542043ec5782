"""A forecast's history: checked, brought to the fit's rate, and turned into a start."""

import copy
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.labels import by_name
from torchsec.forecasting.released import released_start, rows_wanted
from torchsec.forecasting.start import History, Start, filtered_start, unfiltered_start
from torchsec.recordings import repeats
from torchsec.recordings.clocks import read_clock
from torchsec.tensors.arrays import CPU, as_array, to_device, to_double

# The least memory with which missing cells are filled in from the motion.
MISSING_ROWS = 24
RELEASED_MEMORY = 4  # the same for a field of format version 2
# A row within this share of a step from a wanted time stands for it.
ON_TIME = 0.02
# Rows that are more steps apart than this say too little of what lies between them.
WIDEST = 1.5


def checked_history(field: Any, history: Any) -> Tensor:
    """(..., H, d), on the field's device."""
    chain, like = field.coordinates, field._like()
    width, rows = chain.n_columns or len(like), history
    if not isinstance(rows, Tensor):
        rows = by_name(history, chain.columns, "history")
        rows = to_double(as_array(rows, "history"), CPU).to(like)
    rows = to_device(rows.to(torch.promote_types(rows.dtype, like.dtype)), like.device)
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if width == 1 else rows.reshape(1, -1)
    if rows.shape[-1] != width or rows.shape[-2] < fewest_rows(field):
        raise ValueError(
            f"history must have shape (..., H, {width}) with H >= {fewest_rows(field)}, in the "
            f"recording's columns, got {tuple(rows.shape)}."
        )
    return rows


def without_repeats(field: Any, rows: Tensor) -> Tensor:
    """With NaN where a slow sensor only repeats its last value."""
    if not (slow := field.forecaster.slow_columns) or rows.shape[-2] < 2:
        return rows
    stale = np.isnan(repeats.without_repeats(packed(rows), slow))
    rows = rows.masked_fill(torch.from_numpy(stale).to(rows.device), torch.nan)
    return _with_readings(rows, slow, most_rows(field))


def _with_readings(rows: Tensor, slow: tuple[int, ...], count: int) -> Tensor:
    """With a zero-order hold in the slow columns that have no reading in the last `count` rows.

    A sensor at rest reads the same value again. A `count` of 0 holds every slow column.
    """
    if not slow:
        return rows
    missing, length = rows.isnan(), rows.shape[-2]
    numbers = torch.arange(length, device=rows.device)[:, None]
    held = rows.gather(-2, torch.where(missing, 0, numbers).cummax(-2).values)
    unread = missing[..., max(length - count, 0) :, :].all(-2, keepdim=True)
    is_slow = torch.tensor([j in slow for j in range(rows.shape[-1])], device=rows.device)
    return torch.where(unread & is_slow, held, rows)


def fewest_rows(field: Any) -> int:
    return 1 if field.coordinates.observer else field.coordinates.n_past + 1


def most_rows(field: Any) -> int:
    """A start reads no more rows than this."""
    known = field.forecaster
    if known.interval is None:
        return rows_wanted(field.coordinates, max(known.memory, RELEASED_MEMORY), known.stride)
    return field.coordinates.n_past + 1 + known.stride * max(known.memory, MISSING_ROWS)


def at_fitted_rate(
    field: Any, rows: Tensor, inputs: Tensor | None, times: np.ndarray, name: str
) -> tuple[Tensor, Tensor | None, np.ndarray | None]:
    """Rows (H, m) at `times` and their inputs, one step of the fit apart up to the last row.

    If the fit had no even step, the last run's rows stay as they are, and come with their times.
    """
    step, needs_past = field.forecaster.step, field.coordinates.n_past > 0
    if not np.isfinite(times).all():
        raise ValueError(f"The times of {name} are missing or infinite. Drop those rows.")
    backward = np.flatnonzero(np.diff(times) < 0)
    if len(times) > 1 and len(backward) > (len(times) - 1) / 2:
        raise ValueError(f"The times of {name} go backward. Sort it, with the newest row last.")
    if step is None and field.forecaster.interval is None:
        return rows, inputs, None
    # Where the times start again, so does a run.
    first = int(backward[-1]) + 1 if len(backward) else 0
    if step is None:
        return rows[first:], None if inputs is None else inputs[..., first:, :], times[first:]
    first += max(int(np.searchsorted(times[first:], times[-1] - step * most_rows(field))) - 1, 0)
    rows, inputs = rows[first:], None if inputs is None else inputs[..., first:, :]
    values = rows.detach().cpu().double().numpy()
    times = read_clock(times[first:] - times[first], values).times
    ticks = (times - times[-1]) / step
    # Stamps that repeat cannot say how far apart their rows are.
    if not np.diff(ticks).all() or np.abs(np.diff(ticks) - 1).max(initial=0) <= ON_TIME:
        return rows, inputs, None
    if needs_past and (own := np.median(np.diff(times))) > WIDEST * step:
        raise ValueError(
            f"{name} has a step of {own:.4g}, but the field learned its state from rows {step:.4g} "
            "apart. Record at that rate or faster."
        )
    wanted = np.arange(max(np.ceil(ticks[0] - ON_TIME), 1 - most_rows(field)), 1)
    if len(wanted) < fewest_rows(field):
        raise ValueError(
            f"{name} spans {np.ptp(times):.4g}, but the state needs {fewest_rows(field)} rows at "
            f"the fit's step of {step:.4g}. Pass more rows."
        )
    # A slow sensor's readings have no neighbours, so each goes to the nearest wanted time.
    slacks = (0.5 if j in field.forecaster.slow_columns else ON_TIME for j in range(rows.shape[1]))
    columns = [
        _resampled(ticks, x, wanted, slack) for x, slack in zip(values.T, slacks, strict=True)
    ]
    if inputs is not None:
        signal, clock = Signal(inputs.cpu(), field.terms.held), torch.from_numpy(ticks)
        # Rounding must not put a time just before the sample that it stands for.
        inputs = torch.stack([signal.at(clock, t) for t in torch.from_numpy(wanted + 1e-6)], -2)
    return torch.from_numpy(np.stack(columns, 1)).to(rows), inputs, None


def _resampled(
    ticks: np.ndarray, values: np.ndarray, wanted: np.ndarray, slack: float
) -> np.ndarray:
    """NaN where no value is within `slack`, and no close pair lies around."""
    ticks, values = ticks[np.isfinite(values)], values[np.isfinite(values)]
    if len(ticks) < 2:
        on_time = np.abs(wanted[:, None] - ticks).min(1, initial=np.inf) <= slack
        return np.where(on_time, values.sum(), np.nan)
    after = np.searchsorted(ticks, wanted).clip(1, len(ticks) - 1)
    before, ahead = wanted - ticks[after - 1], ticks[after] - wanted
    between = (np.minimum(before, ahead) >= 0) & (before + ahead <= WIDEST)
    on_time = np.minimum(np.abs(before), np.abs(ahead)) <= slack
    return np.where(between | on_time, CubicSpline(ticks, values)(wanted), np.nan)


def start_state(field: Any, rows: Tensor, inputs: Tensor | None) -> Tensor:
    """The state, (..., n), at the last of rows (..., H, d), which had these inputs."""
    return start_of(field, rows, inputs).state


def start_of(
    field: Any, rows: Tensor, inputs: Tensor | None, times: np.ndarray | None = None
) -> Start:
    """`start_state`, with its covariance. `times`, (H,), are for unevenly spaced rows."""
    chain, known, n = field.coordinates, field.forecaster, len(field._like())
    if not rows.numel():
        return unfiltered_start(known, rows.new_empty(*rows.shape[:-2], n))
    released = known.interval is None
    # The filter needs the rows' times. Hidden state cannot do without it, and takes the mean step.
    timed = known.step is not None or (not released and (times is not None or chain.observer))
    followed = timed and (inputs is not None or not field.terms.n_inputs)
    rows = _with_readings(rows, known.slow_columns, most_rows(field) if followed else 0)
    if chain.n_reducing:
        (front, chain), count = chain.split(), most_rows(field)
        if rows[..., -count:, :].isinf().any():
            raise ValueError(f"history has infinite values in its last {count} rows.")
        rows = front(rows[..., -count:, :])
        inputs = None if inputs is None else inputs[..., -count:, :]
    last = rows[..., -chain.n_past - 1 :, :]
    memory, whole = known.memory if followed else 0, bool(last.isfinite().all())
    if not chain.observer and whole and not (memory and rows.shape[-2] > 1):
        return unfiltered_start(known, chain(last)[..., 0, :])
    if followed and not whole:
        memory = max(memory, RELEASED_MEMORY if released else MISSING_ROWS)
    wanted = chain.n_past + 1 + known.stride * memory
    count = min(rows_wanted(chain, memory, known.stride) if released else wanted, rows.shape[-2])
    recent = rows[..., -count:, :].cpu().double().reshape(-1, count, rows.shape[-1])
    usable = recent.isfinite().any(1).all() and not recent.isinf().any()
    if not usable or not (memory or chain.observer):
        raise ValueError(f"history has NaN or infinite values in its last {count} rows.")
    if inputs is not None:
        inputs = inputs.cpu().double().expand(*rows.shape[:-1], -1)[..., -count:, :]
        inputs = inputs.reshape(len(recent), count, -1)
    if times is None or known.step is not None:
        times = (known.step or known.interval or 1) * np.arange(count)
    history = History(recent, times[None, -count:] - times[-1], inputs, field.terms.held)
    with torch.no_grad():
        flow = Integrator(field._flow(torch.float64), known.tolerance)
    with CPU if not torch.empty(0).is_cpu else nullcontext():  # whatever the default device
        chain = chain if rows.is_cpu else copy.deepcopy(chain).cpu()
        if released:
            start = unfiltered_start(known, released_start(flow, chain, known, history, memory))
        else:
            start = filtered_start(flow, chain, known, history, memory)
    state = start.state.to(rows.dtype).to(rows.device).reshape(*rows.shape[:-2], n)
    return start._replace(state=state)
