"""A pulse between two samples looks like a spike, but changes the course of other columns."""

import numpy as np
from scipy.special import bdtrc

from torchsec.recordings.column import sample

# The course is taken this many rows either side, clear of the event itself.
CLEARANCE = 2
# A column counts as disturbed at this share of its rows: those where its course changes most.
DISTURBED = 0.25
# Keeping a false spike costs more than losing a true pulse, so the binomial test's level is low.
CHANCE = 0.002


def aftermaths(states: np.ndarray, run: np.ndarray) -> np.ndarray:
    """(N, d) whether the column's course after the row fails to continue its course before."""
    disturbed, reach = np.zeros(states.shape, bool), CLEARANCE + 1
    windows = np.lib.stride_tricks.sliding_window_view
    inside = run[2 * reach :] == run[: -2 * reach]
    for values, marks in zip(states.T, disturbed.T, strict=True):
        a, b, *_, c, d = windows(values, 2 * reach + 1).T
        # The course is carried across from either side, and the better of the two counts.
        misses = (np.abs(c - b - 2 * CLEARANCE * slope) for slope in (b - a, d - c))
        change = np.where(inside, np.minimum(*misses), np.nan)
        known = change[~np.isnan(change)]
        if len(known):
            marks[reach:-reach] = change > np.quantile(sample(known), 1 - DISTURBED)
    return disturbed


def felt_elsewhere(rows: np.ndarray, j: int, disturbed: np.ndarray) -> np.ndarray:
    """Which of these suspect rows of column j are true events, as another column shows."""
    starts = np.r_[True, np.diff(rows) > 1]
    hits = disturbed[rows[starts]]
    hits[:, j] = False
    counts = hits.sum(0)
    witness = int(counts.argmax())
    chance = bdtrc(counts[witness] - 1, len(hits), DISTURBED) * max(hits.shape[1] - 1, 1)
    return hits[starts.cumsum() - 1, witness] & (chance < CHANCE)
