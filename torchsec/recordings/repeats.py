"""Slow sensors: columns that update every few rows, while the logger repeats their last value."""

from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from torchsec.recordings.codes import MIN_LEVELS
from torchsec.recordings.column import Column

# An update may come early or late by this share of the interval, and always by one row.
JITTER = 0.25
# A value that lasts this many intervals was read twice.
TWICE = 2 - JITTER
# This share of the updates must be on time. The others may be lost, or read the same value.
ON_TIME = 2 / 3
# The level of the test for a clock. A false alarm would discard most of a column.
SIGNIFICANCE = 1e-6


def update_interval(column: Column) -> float | None:
    """The mean number of rows between a slow sensor's updates, or None for any other column."""
    changes = np.flatnonzero(column.steps) + 1
    waits = np.diff(column.rows[changes])[np.diff(column.run[changes]) == 0]
    interval = _regular_wait(waits) if len(waits) else None
    if interval is None or _is_quantised(column, changes):
        return None
    # A fast response to a staircase input is a true staircase.
    return None if column.responses(changes).mean() > 0.5 else interval


def _regular_wait(waits: np.ndarray) -> float | None:
    """The usual wait between changes, if a binomial test finds that they keep to a clock.

    Under the null hypothesis the column changes at random rows, as a count does. Its waits are
    then geometric, and the test takes the fastest such law that has the observed median.
    """
    median = int(np.quantile(waits, 0.5, method="lower"))
    if median < 2:
        return None
    stay = 0.5 ** (1 / (median - 1))
    for slack in (max(int(JITTER * median), 1), 0):
        usual = waits[np.abs(waits - median) <= slack]
        share = stay ** (median - slack - 1) - stay ** (median + slack)
        p_value = bdtrc(len(usual) - 1, len(waits), share)
        if len(usual) >= ON_TIME * len(waits) and p_value < SIGNIFICANCE:
            return float(usual.mean())
    return None


def _is_quantised(column: Column, changes: np.ndarray) -> bool:
    """Whether the column moves one level at a time, as a rounded curve or a counter does."""
    levels, ranks = np.unique(column.values, return_inverse=True)
    sizes = np.abs(column.steps[changes - 1])
    # Below 1.5 times the smallest steps, a step rounds to one quantum.
    single = sizes < 1.5 * np.quantile(sizes, 0.05)
    if 2 * len(levels) < len(changes):
        # Levels that recur are the sensor's own, even if a calibration spaces them unevenly.
        single |= np.abs(ranks[changes] - ranks[changes - 1]) == 1
    return len(levels) < MIN_LEVELS or bool(single.mean() > 0.5)


def find_repeats(column: Column, interval: float) -> np.ndarray:
    """The rows in which a slow sensor's value is no new reading."""
    opens = np.r_[True, ~column.joined]
    new = opens | np.r_[True, column.steps != 0]
    first, stretch = np.flatnonzero(new), new.cumsum() - 1
    length = np.maximum.reduceat(column.rows, first) - column.rows[first] + 1
    # A sensor that is saturated, coarse or at rest reads the same value again, once an interval.
    n_readings = np.maximum(np.floor(length / interval + JITTER), 1)
    age = column.rows - column.rows[first][stretch]
    reading = age * n_readings[stretch] // length[stretch]
    fresh = new | np.r_[True, np.diff(reading) > 0]
    # A run's first value was read before the run began, unless it lasts a whole interval.
    fresh[opens] = length[stretch[opens]] >= int(interval)
    return column.rows[~fresh]


def without_repeats(rows: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """A copy of rows (..., H, m), with NaN where one of these columns repeats its last value."""
    result = with_repeats(rows, columns)
    for j in columns:
        values = result[..., j]
        values[..., 1:][values[..., 1:] == values[..., :-1]] = np.nan
        values[np.isnan(rows[..., j])] = np.nan
    return result


def with_repeats(rows: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """A copy of rows (..., H, m), with a zero-order hold over these columns' missing cells."""
    result = rows.astype(rows.dtype if rows.dtype.kind == "f" else float)
    for j in columns:
        known = np.where(np.isnan(rows[..., j]), 0, np.arange(rows.shape[-2]))
        result[..., j] = np.take_along_axis(rows[..., j], np.maximum.accumulate(known, -1), -1)
    return result
