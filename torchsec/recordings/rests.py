"""Stretches in which nothing moves: a hand that holds the system, or a recorder that ran on."""

import warnings
from collections.abc import Iterator

import numpy as np

from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.records import Run

# Means of at least this many rows are compared: noise does not move them by two deviations.
BLOCK, MAX_BLOCKS = 10, 2000
# A rest stays within twice the noise, or within this share of the range.
STILL = 2e-3
# A rest from which the motion starts again lasts at least this share of its run: at the run's
# start, and later. Any slow passage stays a while within the noise, unless that is small too.
FIRST_REST, LATER_REST, QUIET = 0.05, 0.1, 0.03
# A last rest is an equilibrium. It is kept for this share of the motion before it.
TAIL = 0.3


def without_rests(run: Run, interval: float = 1) -> Iterator[Run]:
    """The parts that move. No field both rests at a state and leaves it.

    `interval` is the number of rows between the slowest sensor's updates.
    """
    size = max(BLOCK, round(MIN_ROWS * interval), len(run.times) // MAX_BLOCKS)
    count = len(run.times) // size
    if count < 8 or (run.inputs is not None and np.ptp(run.inputs, axis=0).any()):
        yield run
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a block may be all missing
        means = np.nanmean(run.states[: count * size].reshape(count, size, -1), 1)
        median = np.nanmedian if np.isnan(run.states).any() else np.median  # which is far quicker
        bends = median(np.abs(np.diff(run.states, 2, axis=0)), 0)
        # A slow sensor has no values in adjacent rows.
        for j in np.flatnonzero(np.isnan(bends)):
            values = run.states[:, j]
            bends[j] = np.median(np.abs(np.diff(values[~np.isnan(values)], 2)))
        noise = 0.6 * np.nan_to_num(bends)
        ranges = np.nanmax(means, 0) - np.nanmin(means, 0)
    tolerance = np.maximum(2 * noise, STILL * ranges)
    quiet, begin, anchor = (tolerance < QUIET * ranges).any(), 0, 0
    for block in range(count):
        if (np.abs(means[block] - means[anchor]) > tolerance).any():
            length, least = block - anchor, (LATER_REST if anchor else FIRST_REST) * count
            # A slow creep also leaves the noise band at last. Only after a rest is the motion fast.
            after = np.abs(means[block : block + length] - means[anchor])
            if quiet and length >= max(least, 3) and (after > 10 * tolerance).any():
                if anchor > begin + 1:
                    yield run.part(slice(begin * size, anchor * size))
                begin = min(block + 1, count - 2)
            anchor = block
    level = np.nan_to_num(np.median(means[-3:], 0), nan=np.inf)
    moving = np.flatnonzero((np.abs(means - level) > tolerance).any(1)).max(initial=-1) + 1
    end = moving + int(TAIL * (moving - begin)) + 3
    settled = moving > begin and (tolerance < 5 * QUIET * ranges).any()
    yield run.part(slice(begin * size, end * size if settled and end < count else None))
