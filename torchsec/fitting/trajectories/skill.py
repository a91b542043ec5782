"""How far ahead held-out forecasts hold, and whether they beat naive ones."""

import numpy as np

from torchsec.fitting.trajectories.validation import Forecasts

# A forecast is useful until it is this many standard deviations off, and trusted while three in
# four are.
USEFUL, TRUSTED_SHARE = 0.4, 0.75
# Forecasts that at some lead have this share of a naive one's error are worth having.
SKILL = 0.75


def lead_times(forecasts: Forecasts) -> np.ndarray:
    """The usual time ahead of each row that some forecast reaches."""
    times, used = forecasts.series.times[forecasts.future], forecasts.used
    ahead = np.where(used, times - times[:, :1], np.nan)[:, used.any(0)]
    return np.maximum.accumulate(np.nanmedian(ahead, 0))


def trusted_horizon(
    forecasts: Forecasts, predicted: np.ndarray, leads: np.ndarray, white: bool
) -> float:
    """If the innovations are `white`, no model could avoid a row's error, and it does not count."""
    series = forecasts.series
    squares = forecasts.squares(predicted, series.units)[:, : len(leads)]
    limit = USEFUL**2 + white * 2 * np.nanmean(squares[:, 1])
    squares = np.nan_to_num(squares)
    # A mean over half a characteristic time, so that noise and spikes in the truth end no forecast.
    width = max(round(series.time_scale / series.stride / 2), 1)
    sums = np.pad(squares, ((0, 0), (width, 0))).cumsum(1)
    lost = np.maximum.accumulate((sums[:, width:] - sums[:, :-width]) / width > limit, 1)
    used = forecasts.used[:, : len(leads)]
    failed = np.flatnonzero((lost & used).sum(0) / np.maximum(used.sum(0), 10) > 1 - TRUSTED_SHARE)
    return float(leads[max(failed[0] - 1, 0)] if len(failed) else leads[-1])


def relative_error(forecasts: Forecasts, predicted: np.ndarray) -> float:
    """The least ratio, over the leads, of the error to that of the better naive forecast."""
    series = forecasts.series
    own, *naive = (
        forecasts.running(forecasts.squares(x, series.units)).mean(0)
        for x in (predicted, series.filled[forecasts.future[:, :1]], series.filled.mean(0))
    )
    return float(np.min(own / (np.min(naive, 0) + 1e-300)))
