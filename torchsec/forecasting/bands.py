"""Bands around a forecast: the model's standard deviations, calibrated on held-out forecasts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from torchsec.flow.compiled import packed
from torchsec.forecasting.forecaster import Forecaster

LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95])
# Held-out forecasts overlap and share their training rows, so fresh ones err a little more.
INFLATION = 1.1
# Fewer forecasts than this say too little of a quantile.
MIN_FORECASTS = 10


@dataclass(frozen=True)
class ForecastInterval:
    """A forecast and its band, each (..., T, d)."""

    forecast: Tensor
    lower: Tensor
    upper: Tensor


def error_quantiles(
    errors: np.ndarray, leads: np.ndarray, rows: np.ndarray, n_leads: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `n_leads` of the leads, and the sizes of `errors` (S, T, m) at each of `LEVELS`.

    The last lead is infinite: its errors are those between two unrelated `rows`.
    """
    rows = rows[:: len(rows) // 4000 + 1]
    unrelated = np.abs(rows - np.random.default_rng(0).permutation(rows))
    ends = np.unique(np.geomspace(1, len(leads), n_leads).round().astype(int))
    table = np.zeros((len(LEVELS), len(ends) + 1, rows.shape[1]))
    for k, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        table[:, k] = table[:, k - 1]
        values = np.abs(errors[:, first:last]).reshape(-1, rows.shape[1])
        if (enough := np.isfinite(values).sum(0) >= (MIN_FORECASTS if k else 1)).any():
            values = values[~np.isnan(values).all(1)][:, enough]
            # nanquantile goes column by column, which is slow on a film.
            quantile = np.nanquantile if np.isnan(values).any() else np.quantile
            table[:, k, enough] = quantile(values, LEVELS, axis=0)
    table[:, -1] = np.quantile(unrelated, LEVELS, axis=0)
    middles = leads[(np.r_[0, ends[:-1]] + ends - 1) // 2]
    return np.r_[middles, 2 * middles[-1]], INFLATION * table


def _at_level(known: Forecaster, ahead: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The stored errors, (T, m) at times ahead of the start, and (m,) between unrelated rows."""
    leads, table = packed(known.leads), packed(known.errors)
    # Between and beyond the stored levels, sizes go as a normal distribution's.
    scores, score = ndtri((1 + LEVELS) / 2), ndtri((1 + level) / 2)
    shares = [np.interp(score, scores, corner) for corner in np.eye(len(LEVELS))]
    sizes = score * np.einsum("l,ltm->tm", shares / scores, table)
    return np.stack([np.interp(ahead, leads[:-1], column) for column in sizes[:-1].T], 1), sizes[-1]


def tabulated_widths(
    known: Forecaster, ahead: np.ndarray, level: float, driven: bool
) -> np.ndarray:
    """Half widths, (T, m), of a field whose table holds the errors themselves."""
    widths, ceiling = _at_level(known, ahead, level)
    # Past the longest held-out forecast, an error in phase grows in step with the time. Inputs
    # keep a driven system's phase, but its level may wander.
    growth = np.maximum(ahead / max(float(known.leads[-2]), 1e-300), 1) ** (0.5 if driven else 1.0)
    return np.minimum(widths * growth[:, None], ceiling)


def modelled_widths(
    known: Forecaster, ahead: np.ndarray, level: float, rows: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """Half widths around `rows`, (B, T, m), of a field whose table multiplies the `deviations`."""
    factors, ceiling = _at_level(known, ahead, level)
    lost = INFLATION * ndtri((1 + level) / 2) * unrelated_error(known, rows)
    return np.fmin(factors * deviations, np.maximum(lost, ceiling))


def unrelated_error(known: Forecaster, rows: np.ndarray) -> np.ndarray:
    """The root mean square error of these forecasts if the truth is any of the training rows."""
    mean, deviation, _ = packed(known.climate)
    return np.hypot(deviation, rows - mean)
