"""Warnings for a forecast that asks what the training rows could not show."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.flow.compiled import packed
from torchsec.flow.uncertainty import FAR
from torchsec.forecasting.forecaster import Forecaster
from torchsec.geometry.manifold import pull
from torchsec.recordings.series import Series, resampled
from torchsec.support.errors import FitWarning

# A period is spanned by this many lags of the signals.
N_LAGS = 16
# As shares of a signal's variance: a combination that training did not vary, and the part of a
# forecast's inputs that may lie in such combinations.
UNEXCITED, ASKED = 1e-3, 0.05
# Of the training rows, this many windows of lagged signals are read.
MAX_WINDOWS = 2000
# In standard deviations: a start that is off by this much is past use already.
UNLIKE = 0.5


def warn_if_outside(field: Any, states: Tensor) -> None:
    """For starts (..., n) of a field that was fitted to a recording."""
    if not field.forecaster.leads.numel() or states.is_meta:
        return
    basis, states = field.basis, states.detach().reshape(-1, states.shape[-1])
    low, high = (basis.points / basis.scales).aminmax(dim=0)
    scaled = states / basis.scales
    excess = torch.maximum(low - scaled, scaled - high).amax(1) / (high - low).max()
    # A linear driven field holds far beyond its data, and its blend weight says so.
    if (far := excess > FAR).any() and (pull(basis, states[far])[2] > 0.5).any():
        warnings.warn(
            f"A start lies far outside the training data, by {excess.max():.2g} times their "
            "range. The forecast only returns to them, and its band does not hold.",
            FitWarning,
            stacklevel=5,
        )


@torch.no_grad()
def warn_if_unlike(field: Any, history: Tensor) -> None:
    """A reduction gives any row a state among the data's, so its start is never far outside."""
    chain, known = field.coordinates, field.forecaster
    if not chain.n_reducing or not known.climate.numel() or history.is_meta or not history.numel():
        return
    front, rows = chain.split()[0], history[..., -1, :]
    missed = (rows - front.inverse(front(rows))).square().nanmean(-1).nan_to_num(0.0).max()
    excess = float(missed - 2 * known.residual.square().mean())
    if (share := excess / float(known.climate[1].square().mean())) > UNLIKE**2:
        warnings.warn(
            "A history's last row is unlike the training rows: the coordinates miss it by "
            f"{share**0.5:.2g} standard deviations. The forecast starts from what they can show, "
            "and its band does not hold. Check the scale, the order of the columns and the noise.",
            FitWarning,
            stacklevel=5,
        )


def _windows(
    times: np.ndarray, rows: np.ndarray, inputs: np.ndarray, lags: np.ndarray, count: int
) -> np.ndarray:
    """(count, 1 + W): a one, and the lagged inputs and columns. Many columns are left out."""
    signals = inputs if rows.shape[1] > FEW_COLUMNS else np.hstack([inputs, rows])
    at = np.linspace(times[0], max(times[-1] - lags[-1], times[0]), count)[:, None] + lags
    return np.c_[np.ones(count), resampled(at.flatten(), times, signals).reshape(count, -1)]


def unexcited(series: Series, with_past: bool) -> tuple[tuple[float, ...], np.ndarray]:
    """Lags, and the combinations of the lagged signals that the recording holds constant.

    Inputs identify a model only if they are persistently exciting. If
    the columns are the state, no lag but 0 matters.
    """
    assert series.inputs is not None
    period = min(2 * np.pi * series.time_scale, series.typical_length / 4)
    count = min(N_LAGS, int(period)) if with_past else 1
    lags = series.interval * max(round(period / N_LAGS), 1) * np.arange(max(count, 1))
    parts = []
    for run, rows in zip(series.runs, series.by_run(series.filled), strict=True):
        share = -(-MAX_WINDOWS * len(rows) // len(series.rows))
        assert run.inputs is not None
        parts.append(_windows(run.times, rows, run.inputs, lags, min(share, len(rows))))
    windows = np.concatenate(parts)[:, 1:]
    mean, deviation = windows.mean(0), windows.std(0)
    units = np.where(deviation > 1e-9 * np.abs(mean), deviation, np.inf)
    sizes, axes = np.linalg.eigh(np.cov((windows / units).T, bias=True).reshape(len(mean), -1))
    axes = axes[:, sizes < UNEXCITED] / units[:, None] / np.sqrt(len(lags) * series.inputs.shape[1])
    return tuple(lags.tolist()), np.vstack([-mean @ axes, axes])


def warn_if_unexcited(known: Forecaster, times: np.ndarray, rows: Tensor, inputs: Tensor) -> None:
    """For a forecast's rows (..., T, m) and inputs (..., T, k)."""
    if not known.unexcited.numel() or not rows.numel() or times[-1] - times[0] < known.lags[-1]:
        return
    rows, inputs = (x.reshape(-1, *x.shape[-2:]) for x in (rows, inputs))
    some, count = range(0, len(rows), len(rows) // 16 + 1), min(len(times), MAX_WINDOWS // 8)
    lags = np.array(known.lags)
    (mean, deviation, _), share = packed(known.climate), 0.0
    for k in some:
        own = packed(rows[k])
        windows = _windows(times, own, packed(inputs[k]), lags, count)
        # An output that integrates leaves its range, and so magnifies any rounding of a relation.
        size = np.mean(np.square(own - mean) / (deviation**2 + 1e-300), where=deviation > 0)
        share = max(
            share, np.square(windows @ packed(known.unexcited)).sum(1).mean() / max(size, 1)
        )
    if share > ASKED:
        warnings.warn(
            "The training inputs could not identify what this forecast asks: its inputs vary, by "
            f"{share**0.5:.2g} standard deviations, in ways that those never did, as steps do "
            "after one sine. The forecast and its band are a guess. Record with richer inputs.",
            FitWarning,
            stacklevel=5,
        )
