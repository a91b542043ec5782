"""The shapes of a column's excursions: how far off the curve each lies, and how it gets there."""

from typing import NamedTuple

import numpy as np

from torchsec.recordings.column import Column, stretches, typical

# A cubic goes through this many sound cells, half on each side.
NEIGHBOURS = 8
# A cell is off the cubic, and a step is a jump, at this many times what is usual beside it.
UNUSUAL = 4
# Each step up a flank is this many times the one before.
STEEPER = 1.5
# At a run's end one flank must tell, and this part of the jump is more than a trace.
TRACE = 0.01


class Events(NamedTuple):
    """One entry for each unbroken stretch of suspect cells."""

    first: np.ndarray  # its first cell
    width: np.ndarray  # in cells
    size: np.ndarray  # its greatest distance from the cubic
    ratio: np.ndarray  # that, over how far a sound cell might be
    inside: np.ndarray  # whether its run has sound cells on both sides
    flanked: np.ndarray  # whether the motion is seen to rise to it
    abrupt: np.ndarray  # whether it begins and ends with a jump
    tight: np.ndarray  # whether no gap lies beside it
    off: np.ndarray  # for each suspect cell, whether it is off the cubic


def measure_events(column: Column, suspect: np.ndarray, span: float) -> Events:
    """Describe each stretch of `suspect` (n,) cells. `span` is the range of the column."""
    misses, scatter, inside = _against_neighbours(column, suspect)
    # White noise has second differences of 1.65 deviations. A curve's are below its steps.
    noisy = column.bend > typical(column.steps)
    noise = max(column.bend / 1.65 * noisy, column.quantum)
    scatter = np.maximum(scatter, max(noise, 1e-9 * span))

    first, last = stretches(suspect, column.run)
    width = last - first + 1
    starts = width.cumsum() - width
    size, inside = np.maximum.reduceat(np.abs(misses), starts), inside[starts]
    half = np.repeat(size / 2, width)
    off = np.abs(misses) > np.minimum(UNUSUAL * scatter, half)
    upward = np.repeat(np.maximum.reduceat(misses, starts) == size, width)
    flank = off & (np.abs(misses) < half) & ((misses > 0) == upward)

    rising, abrupt, tight = np.ones((3, len(first)), bool)
    usual = typical(np.diff(column.times)[column.joined])
    sound, ordinary = np.flatnonzero(~suspect), 2 * max(noise, typical(column.steps))
    for edge, offsets in ((first, [-1, -2, -3]), (last, [0, 1, 2])):
        beside = np.searchsorted(sound, edge)[:, None] + offsets
        cells = np.c_[edge, sound.take(beside, mode="clip")]
        jump, near, far = -np.diff(column.values[cells]).T
        outside = (beside[:, 0] < 0) | (beside[:, 0] >= len(sound))
        outside |= column.run[cells[:, 1]] != column.run[edge]
        # A smooth curve never steepens toward one point from both sides.
        steep = near * np.sign(jump) > STEEPER * np.maximum(np.abs(far), ordinary)
        rising &= outside | (steep & (inside | (np.abs(near) > TRACE * np.abs(jump))))
        abrupt &= np.abs(jump) > UNUSUAL * np.abs(near)
        lapses = np.ptp(column.times[cells[:, :2]], axis=1)
        tight &= lapses < (np.abs(cells[:, 1] - edge) + 0.5) * usual
    ratio = size / np.maximum.reduceat(scatter, starts)
    flanked = np.logical_or.reduceat(flank, starts) | rising
    return Events(first, width, size, ratio, inside, flanked, abrupt, tight, off)


def _against_neighbours(column: Column, suspect: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each suspect: its height above a cubic through the sound cells around it, how far a
    sound cell might miss that cubic, and whether they lie on both sides."""
    sound, cells = column[~suspect], column[suspect]
    after = np.searchsorted(sound.rows, cells.rows)
    begin, end = (np.searchsorted(sound.run, cells.run, side) for side in ("left", "right"))
    start = np.maximum(np.minimum(after - NEIGHBOURS // 2, end - NEIGHBOURS), begin)
    near = start[:, None] + np.arange(NEIGHBOURS)
    used, near = near < end[:, None], np.minimum(near, len(sound) - 1)
    lags = (sound.times[near] - cells.times[:, None]) * used
    lags /= np.maximum(np.abs(lags).max(1, keepdims=True), 1e-300)
    design = lags[..., None] ** np.arange(4) * used[..., None]
    values = (sound.values[near] * used)[..., None]
    weights = np.linalg.pinv(design)
    cubic = weights @ values
    freedom = used.sum(1) - 4
    scatter = np.sqrt(np.square(values - design @ cubic).sum((1, 2)) / np.maximum(freedom, 1))
    # Across a gap, or past the end, the cubic is less sure than its scatter shows.
    scatter *= np.maximum(np.linalg.norm(weights[:, 0], axis=1), 1)
    inside = (after > begin) & (after < end)
    return cells.values - cubic[:, 0, 0], np.where(freedom > 0, scatter, np.inf), inside
