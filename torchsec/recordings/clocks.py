"""Time stamps to the times of measurement. The states say whether the stamps can be believed."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from torchsec.recordings.column import sample

# A step is a pause if it is this many times both the run's longer steps and its neighbours.
PAUSE = 3.5
# Steps that agree to this part of their size differ by rounding alone.
EXACT = 1e-6
# Steps that agree to this part are even enough for delays.
EVEN = 0.2
# Fewer packets than this may be runs with pauses between them.
MIN_PACKETS = 8
# Waits between packets are this many times the steps within them. Random sampling gives 4.
WAIT = 6
# One clock is clearly the better if it leaves the states this much smoother.
SMOOTHER = 1.25
# Fewer rows than this cannot show which clock is the better.
MIN_EVIDENCE = 20
# A stamp that is late by more steps than this is not jitter.
MAX_JITTER = 3


class Clock(NamedTuple):
    times: np.ndarray  # (T,)
    step: float | None = None  # if the rows fall on the ticks of an even clock, with some absent
    shift: float = 0.0  # the furthest that a stamp was moved, in steps


def pauses(times: np.ndarray) -> np.ndarray:
    """(T - 1,) whether each step is a pause."""
    steps = np.diff(times)
    if len(steps) < 2 or steps.max() <= PAUSE * steps.min():
        return np.zeros(len(steps), bool)
    longer = np.quantile(steps, 0.9, method="lower")
    return steps > PAUSE * np.maximum(longer, median_filter(steps, 7, mode="mirror"))


def read_clock(times: np.ndarray, states: np.ndarray) -> Clock:
    """From stamps that never go backward. Those that repeat are left alone, unless in packets."""
    steps = np.diff(times)
    if len(steps) < 2 or not steps.any():
        return Clock(times)
    if np.ptp(steps) <= EXACT * steps.mean():
        return Clock(times, float(steps.mean()))
    restored = _unpacked(times, states)
    return restored or (_on_ticks(times, states) if steps.all() else Clock(times))


def _line(ticks: np.ndarray, times: np.ndarray, part: np.ndarray) -> tuple[float, np.ndarray]:
    """Least squares for times = step * ticks + offset[part]."""
    counts = np.bincount(part)
    tick, time = (np.bincount(part, x - x[0]) / counts + x[0] for x in (ticks, times))
    centred = ticks - tick[part]
    step = float(centred @ (times - time[part]) / max(centred @ centred, 1e-300))
    return step, time - step * tick


def _unpacked(times: np.ndarray, states: np.ndarray) -> Clock | None:
    """The even clock of rows that were stamped when their packet arrived."""
    steps = np.diff(times)
    # With two rows or more to a packet, the lower half of the steps are within packets.
    waits = steps > (WAIT - 1) * np.quantile(steps, 0.3)
    if waits.sum() < MIN_PACKETS or np.median(steps[waits]) < WAIT * steps[~waits].mean():
        return None
    if np.mean(waits[1:][waits[:-1]]) > 0.5:
        return None
    moves = _sizes(np.diff(states, axis=0), states)
    within, across = (moves[x & ~np.isnan(moves)] for x in (~waits, waits))
    # If the waits are real, the state moves further in them.
    if not (len(within) and len(across)) or _bulk(across) > 2 * _bulk(within):
        return None
    # Equal stamps on rows that zigzag are several runs in one table.
    if not steps.all() and np.nanmean(_sizes(states[2:] - states[:-2], states)) < 0.7 * np.nanmean(
        moves
    ):
        return None
    ends = np.r_[np.flatnonzero(waits), len(steps)]
    pace = np.diff(times[ends]) / np.diff(ends)
    late = pace / np.median(pace)
    # A packet that is merely late follows on from the last one.
    beside = np.fmax(
        moves[np.maximum(ends[:-1] - 1, 0)], moves[np.minimum(ends[:-1] + 1, len(moves) - 1)]
    )
    lost = (late > 1.5) & (moves[ends[:-1]] > 2 * np.fmax(beside, _bulk(within)))
    lost |= np.diff(times[ends]) > PAUSE * np.quantile(np.diff(times[ends]), 0.9)
    part = np.r_[0, lost.cumsum()]
    step, offsets = _line(ends, times[ends], part)
    if step <= 0:
        return None
    skipped = np.r_[0, np.maximum(np.round(np.diff(offsets) / step), 0).cumsum()]
    rows = np.arange(len(times))
    even = offsets[0] + step * (rows + skipped[part[np.searchsorted(ends, rows)]])
    return Clock(even, step, max(float(np.abs(even - times).max() / step), 1.0))


def _sizes(changes: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The mean size of each row's known changes, in their columns' usual steps."""
    steps = np.abs(np.diff(states, axis=0))
    units = np.nan_to_num([_bulk(own[~np.isnan(own)]) for own in steps.T])
    known = ~np.isnan(changes) & (units > 0)
    total = (np.where(known, np.abs(changes), 0) / np.where(units > 0, units, 1)).sum(1)
    return np.where(known.any(1), total / np.maximum(known.sum(1), 1), np.nan)


def _bulk(sizes: np.ndarray) -> float:
    """A mean that leaves out spikes, and unlike a median sees a signal that is often still."""
    if not len(sizes):
        return 0.0
    sizes = sample(sizes)
    return float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean())


def _on_ticks(times: np.ndarray, states: np.ndarray) -> Clock:
    steps, paused = np.diff(times), pauses(times)
    # The shortest common step is one tick, even if half of the rows are absent.
    tick = np.quantile(steps, 0.3)
    for _ in range(2):
        tick = steps[steps < 1.5 * tick].mean()
    part = np.r_[0, paused.cumsum()]
    for counts in (np.maximum(np.round(steps / tick), 1), np.ones(len(steps))):
        ticks = np.r_[0, counts.cumsum()]
        step, offsets = _line(ticks, times, part)
        even = step * ticks + offsets[part]
        if counts[~paused].mean() > 2 or not (np.diff(even) > 0).all():
            continue
        shift = float(np.abs(even - times).max() / step)
        if shift <= EXACT:
            return Clock(times, step)
        if shift > (0.5 if counts[~paused].max() > 1 else MAX_JITTER):
            continue
        gain = _gain(times, even, states)
        regular = np.ptp((steps / counts)[~paused]) <= EVEN * step
        # Where noise hides the difference, an even clock loses nothing and allows delays.
        if gain > SMOOTHER or (not regular and shift < 0.5 and gain > SMOOTHER**-0.5):
            return Clock(even, step, shift)
        if regular:
            return Clock(times, step)
    return Clock(times)


def _gain(stamps: np.ndarray, even: np.ndarray, states: np.ndarray) -> float:
    """How much smoother the even clock leaves the states, by fourth divided differences that are
    scaled to be equally large for noise."""
    ratios = []
    for values in states.T:
        known = np.flatnonzero(~np.isnan(values))
        if len(known) < MIN_EVIDENCE:
            continue
        rows = known[sample(np.arange(len(known) - 4))[:, None] + np.arange(5)]
        rough = []
        for times in (stamps, even):
            lags = (times[rows] - times[rows[:, :1]]) / np.ptp(times[rows], axis=1)[:, None]
            weights = 1 / (lags[:, :, None] - lags[:, None] + np.eye(5)).prod(2)
            changes = (weights * (values[rows] - values[rows[:, :1]])).sum(1)
            rough.append(_bulk(np.abs(changes) / np.linalg.norm(weights, axis=1)))
        if min(rough) > 0:
            ratios.append(np.log(rough[0] / rough[1]))
        # The columns share one clock, and a few tell as much as many.
        if len(ratios) == 8:
            break
    return float(np.exp(np.mean(ratios))) if ratios else 0.0
