"""Whether a controller set the inputs from the outputs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import rankdata

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.recordings.series import Series

# The regressions look this many rows back, and the test this many ahead.
N_LAGS, N_LEADS = 8, 3
MAX_WINDOWS = 6000
# In standard errors of a correlation.
CERTAIN = 5.0


def _ranked_residuals(causes: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Standardised ranks, so that the few jumps of a set point do not hide the rows between."""
    causes = causes.reshape(len(causes), -1)
    causes = np.c_[(causes - causes.mean(0)) / (causes.std(0) + 1e-300), np.ones(len(causes))]
    ranks = rankdata(effects - causes @ np.linalg.lstsq(causes, effects, rcond=None)[0], axis=0)
    return (ranks - ranks.mean(0)) / (ranks.std(0) + 1e-300)


def has_feedback(series: Series) -> bool:
    """Whether the outputs' innovations are correlated with later innovations of an input.

    Only a zero-order hold that changes at most rows is tested, as a digital controller's output
    does. A smooth input's later rows say something of the present even in an open loop.
    """
    if series.inputs is None or not series.step:
        return False
    tested = np.array(series.held) & ((np.diff(series.inputs, axis=0) != 0).mean(0) > 0.5)
    span = N_LAGS + 1 + N_LEADS
    first = np.flatnonzero(series.run[span - 1 :] == series.run[: 1 - span])
    first = first[:: len(first) // MAX_WINDOWS + 1]
    if not tested.any() or len(first) < 20 * N_LAGS:
        return False
    columns = series.filled[:, :FEW_COLUMNS], series.inputs
    y, u = (sliding_window_view(x, span, 0)[first] for x in columns)
    past = np.concatenate(
        [x.reshape(len(x), -1) for x in (y[..., :N_LAGS], u[..., : N_LAGS + 1])], 1
    )
    errors = _ranked_residuals(past, y[..., N_LAGS])
    later = (_ranked_residuals(u[..., :k], u[:, tested, k]) for k in range(N_LAGS + 1, span))
    return bool(max(np.abs(errors.T @ x).max() for x in later) > CERTAIN * np.sqrt(len(first)))
