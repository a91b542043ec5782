"""Bands around a forecast, from the errors of held-out forecasts at each lead time."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchsec.forecasting.forecaster import Forecaster

LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95])
N_LEADS = 40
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
    errors: np.ndarray, unseen: np.ndarray, leads: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the leads, and the sizes of `errors` (S, T, m) at each of `LEVELS`.

    The last lead is infinite: its errors are those between two unrelated `rows`.
    """
    rows = rows[:: len(rows) // 4000 + 1]
    unrelated = np.abs(rows - np.random.default_rng(0).permutation(rows))
    ceiling = np.maximum(np.ptp(rows, axis=0), unrelated.max(0))
    ends = np.unique(np.geomspace(1, len(leads), N_LEADS).round().astype(int))
    table = np.zeros((len(LEVELS), len(ends) + 1, rows.shape[1]))
    for k, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        sizes = np.minimum(np.abs(errors[:, first:last]), 3 * ceiling)
        # Rows that the field had seen can only add to a band.
        for kept in (np.ones_like(unseen), unseen):
            values = sizes[kept[:, first:last]]
            enough = np.isfinite(values).sum(0) >= (MIN_FORECASTS if kept is unseen else 1)
            if enough.any():
                own = np.nanquantile(values[:, enough], LEVELS, axis=0)
                table[:, k, enough] = np.maximum(table[:, k, enough], own)
    table[:, -1] = np.quantile(unrelated, LEVELS, axis=0)
    middles = leads[(np.r_[0, ends[:-1]] + ends - 1) // 2]
    return np.r_[middles, 2 * middles[-1]], INFLATION * np.maximum.accumulate(table, 1)


def half_widths(known: Forecaster, ahead: np.ndarray, level: float, driven: bool) -> Tensor:
    """(T, m) at times ahead of the start."""
    leads, table = (x.detach().cpu().double().numpy() for x in (known.leads, known.errors))
    # Between and beyond the stored levels, sizes go as a normal distribution's.
    scores, score = ndtri((1 + LEVELS) / 2), ndtri((1 + level) / 2)
    shares = [np.interp(score, scores, corner) for corner in np.eye(len(LEVELS))]
    sizes = score * np.einsum("l,ltm->tm", shares / scores, table)
    widths = np.stack([np.interp(ahead, leads[:-1], column) for column in sizes[:-1].T], 1)
    # Past the longest held-out forecast, an error in phase grows in step with the time. Inputs
    # keep a driven system's phase, but its level may wander.
    growth = np.maximum(ahead / max(leads[-2], 1e-300), 1) ** (0.5 if driven else 1.0)
    return torch.from_numpy(np.minimum(widths * growth[:, None], sizes[-1]))
