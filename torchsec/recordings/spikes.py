"""Spikes: a few cells far off a curve that runs smoothly on without them.

A true sharp event has flanks and an aftermath. One that falls between the samples may show
neither, but others of its size do, so events of one size are judged together.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from torchsec.recordings.column import Column, column_range, typical
from torchsec.recordings.events import NEIGHBOURS, measure_events

# A running median of this many cells passes over three bad ones in a row, or over fifteen.
NARROW, WIDE = 7, 31
# The usual step near a cell is the median of this many, which a spike or two cannot move.
STEP_CELLS = 21
# A suspect cell is this many usual steps off the running median: more than any smooth peak.
SUSPECT = 4
# And this part of the column's range. The robust loss copes with less.
NOTABLE = 0.15
# A spike misses the curve by this many times its neighbours' scatter, as normal noise never does.
CLEAR = 10
# Events within this factor of each other's size are peers, and this share of them must be clear.
PEERS, MAJORITY = 2.0, 0.75
# A value this many ranges off is gross. It ruins a fit, so less evidence will do to remove it.
GROSS = 1.5
# So few gross jumps and returns are spikes, however rough the curve beside them.
FEW = 2
# A column with this many clear spikes is known to have them.
HABIT = 4
# Spikes mask smaller ones beside them, and those in a cluster mask each other.
PASSES = 3


def find_spikes(column: Column) -> np.ndarray:
    """The rows of the spikes."""
    found = [column.rows[:0]]
    for _ in range(PASSES):
        before = len(column)
        for width in (WIDE, NARROW):
            if len(column) >= 2 * max(width, NEIGHBOURS) and len(cells := _spikes(column, width)):
                found.append(column.rows[cells])
                column = column[np.delete(np.arange(len(column)), cells)]
        if len(column) == before:
            break
    return np.sort(np.concatenate(found))


def _suspects(column: Column, width: int) -> tuple[np.ndarray, float]:
    """(n,) the cells far off a running median, and the range of the column without them."""
    # A median keeps steps, so the joints between runs do it no harm.
    median = median_filter(column.values, width, mode="mirror")
    off, span = np.abs(column.values - median), column_range(median, 0.002)
    least = NOTABLE * span
    if width == WIDE:
        # A wide median flattens a quick motion, and a column with no motion may be a switch.
        span = max(span, column_range(column.values, 0.1))
        least = GROSS * span if span > SUSPECT * column.bend else np.inf
    suspect = (off > max(SUSPECT * max(typical(column.steps), column.quantum), least)) & (span > 0)
    cells = np.flatnonzero(suspect)
    around = np.abs(cells[:, None] + np.arange(STEP_CELLS) - STEP_CELLS // 2) % len(column.steps)
    suspect[cells] = off[cells] > SUSPECT * np.median(np.abs(column.steps[around]), 1)
    # A spike drags the median, which makes suspects of the sound cells beside it.
    return suspect & (off * SUSPECT > maximum_filter1d(off * suspect, NARROW)), span


def _spikes(column: Column, width: int) -> np.ndarray:
    suspect, span = _suspects(column, width)
    if not suspect.any() or (~suspect).sum() < NEIGHBOURS:
        return column.rows[:0]
    events = measure_events(column, suspect, span)
    size, ratio = events.size, events.ratio
    clear = (ratio > CLEAR) & ~events.flanked
    judged = ~column.responses(events.first)
    # A gap may hide a flank, so an event beside one is no evidence about its peers.
    voters, gross = judged & events.inside & (events.tight | ~clear), size > GROSS * span
    peers, votes = (_count_peers(size, size[voters & x]) for x in (True, clear))
    # A run may begin with a fast transient, so an event with no peers must be gross to count.
    spike = np.where(peers > 0, votes >= MAJORITY * peers, clear & gross)
    # A true event would recur, so one or two gross jumps are spikes even where the curve is rough.
    rivals = judged.sum() - np.searchsorted(np.sort(size[judged]), size / PEERS)
    spike |= gross & events.abrupt & events.inside & (rivals <= FEW)
    # A spike on a true peak has its flanks, but towers above them.
    spike &= ~events.flanked | (gross & events.abrupt)
    # Two spikes side by side look like an event with a flank.
    if (voters & clear & gross).sum() >= max(HABIT, MAJORITY * (voters & gross).sum()):
        spike |= gross & (ratio > CLEAR) & (clear | (events.width <= NARROW // 2))
    spike &= judged & (ratio > CLEAR / PEERS) & (size > NOTABLE * span)
    if width == WIDE:
        # Stretches that are short enough for the narrow median are left to it.
        crowded = maximum_filter1d(np.convolve(suspect, np.ones(NARROW), "same"), NARROW)
        spike &= clear & events.abrupt & (crowded[events.first] > NARROW // 2)
    return np.flatnonzero(suspect)[np.repeat(spike, events.width) & events.off]


def _count_peers(size: np.ndarray, others: np.ndarray) -> np.ndarray:
    others = np.sort(others)
    return np.searchsorted(others, size * PEERS, "right") - np.searchsorted(others, size / PEERS)
