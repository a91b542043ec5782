"""Which gaps a spline can bridge, and the pieces that the others leave."""

import numpy as np

from torchsec.recordings.clocks import PAUSE, Clock, pauses
from torchsec.recordings.column import Column, sample, stretches

# In characteristic times, each a radian of an oscillation. A spline is close over half of one.
# Where cells are missing everywhere, a rough guess over two beats a split.
SHORT, LONGEST = 0.5, 2.0
# A column has jumped if it crosses a gap this many times faster than it moves on either side.
JUMP = 3
# That speed is the greatest of this many steps on each side.
CONTEXT = 4


def count_ticks(clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """(T,) the ticks from the row before to each row, and whether a new piece begins there."""
    counts, broken = np.ones(len(clock.times) - 1), pauses(clock.times)
    if clock.step is not None:
        ticks = np.diff(clock.times) / clock.step
        counts = np.maximum(np.round(ticks), 1)
        # After a pause the clock may start afresh, out of step.
        broken &= np.abs(ticks - counts) > 0.1
    return np.r_[1, counts], np.r_[True, broken]


def long_gaps(column: Column, ticks: np.ndarray) -> np.ndarray:
    """The cells after which a gap is too long to bridge, or hides a jump."""
    widths = np.diff(ticks[column.rows]) * column.joined
    gaps = np.flatnonzero(widths > 1)
    if not len(gaps):
        return gaps
    longest = longest_bridge(column, ticks) if widths.max() > PAUSE else PAUSE
    speeds = np.abs(column.steps) / np.maximum(widths, 1)
    beside = np.full(len(gaps), max(sample(speeds).mean(), column.quantum / JUMP))
    for lag in (*range(-CONTEXT, 0), *range(1, CONTEXT + 1)):
        near = gaps + lag
        beside = np.maximum(
            beside, speeds.take(near, mode="clip") * (near >= 0) * (near < len(speeds))
        )
    return gaps[(widths[gaps] > longest) | (speeds[gaps] > JUMP * beside)]


def longest_bridge(column: Column, ticks: np.ndarray) -> float:
    """In ticks: the widest gap in this column that a spline can cross."""
    at = ticks[column.rows]
    common = PAUSE * np.quantile(sample(np.diff(at) * column.joined), 0.9)
    time = _characteristic_time(column, at)
    return max(PAUSE, SHORT * time, min(common, LONGEST * time))


def _characteristic_time(column: Column, at: np.ndarray) -> float:
    """In ticks: the lag over which the column changes by its standard deviation."""
    std, lag, time = column.values.std(), 1, 1.0
    if not std:
        return np.inf
    cells = sample(np.arange(len(column)))
    while lag < len(column):
        cells = cells[cells + lag < len(column)]
        cells = cells[column.run[cells] == column.run[cells + lag]]
        if not len(cells):
            break
        change = np.sqrt(np.mean((column.values[cells + lag] - column.values[cells]) ** 2))
        time = float(np.median(at[cells + lag] - at[cells]))
        if change >= std:
            return time * std / change
        lag = max(lag + 1, round(1.5 * lag))
    return time


def pieces(known: np.ndarray, lost: np.ndarray, begins: np.ndarray, least: int) -> list[slice]:
    """Stretches of rows that are not `lost`, cut where one `begins`, with `least` known cells in
    every column. `known` is (N, d)."""
    found = []
    for first, last in zip(*stretches(~lost, begins.cumsum()), strict=True):
        own = known[first : last + 1]
        if len(own) < least:
            continue
        # A spline is poor beyond its data, so a piece begins and ends where every column does.
        whole = np.flatnonzero(own.all(1))
        start, stop = own.argmax(0).max(), len(own) - own[::-1].argmax(0).max()
        if len(whole) and whole[0] <= start + least:
            start = whole[0]
        if len(whole) and whole[-1] >= stop - least:
            stop = whole[-1] + 1
        if own[start:stop].sum(0).min() >= least:
            found.append(slice(first + start, first + stop))
    return found
