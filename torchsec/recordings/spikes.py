"""Spikes: a few cells far off a curve that runs smoothly on without them.

A true sharp event has flanks and an aftermath. One that falls between the samples may show
neither, but others of its size do, so events of one size are judged together.
"""

import numpy as np
from scipy.ndimage import median_filter

from torchsec.recordings.column import Column, sample, stretches, typical

# A running median of this many cells passes over three bad ones in a row.
MEDIAN_CELLS = 7
# The usual step near a cell is the median of this many, which a spike or two cannot move.
STEP_CELLS = 21
# A suspect is this many usual steps off the running median: more than any smooth peak.
SUSPECT = 4
# And this part of the column's range. The robust loss copes with less.
NOTABLE = 0.15
# A cubic goes through this many sound cells, half on each side.
NEIGHBOURS = 8
# A spike is this many times their scatter off it, which normal noise never is.
CLEAR = 10
# Events within this factor of each other's size are peers, and this share of them must be clear.
PEERS, MAJORITY = 2.0, 0.75
# A run may begin with a fast transient, so an end cell with no peers must be this many ranges off.
GROSS = 3
# Large spikes hide the small ones beside them, and crowds hide their own members.
PASSES = 3


def find_spikes(column: Column) -> np.ndarray:
    """The rows of the spikes."""
    found = [column.rows[:0]]
    for _ in range(PASSES):
        if len(column) < 2 * NEIGHBOURS or not (spikes := _spikes(column)).any():
            break
        found.append(column.rows[spikes])
        column = column[~spikes]
    return np.concatenate(found)


def _spikes(column: Column) -> np.ndarray:
    spikes = np.zeros(len(column), bool)
    # A median keeps steps, so the joints between runs do it no harm.
    median = median_filter(column.values, MEDIAN_CELLS, mode="mirror")
    off, span = (
        np.abs(column.values - median),
        float(np.ptp(np.quantile(sample(median), [0.002, 0.998]))),
    )
    suspect = off > max(SUSPECT * max(typical(column.steps), column.quantum), NOTABLE * span)
    if not span or not suspect.any():
        return spikes
    cells = np.flatnonzero(suspect)
    around = cells[:, None] + np.arange(STEP_CELLS) - STEP_CELLS // 2
    around = np.abs(around) % len(column.steps)
    suspect[cells] = off[cells] > SUSPECT * np.median(np.abs(column.steps[around]), 1)
    if not suspect.any() or (~suspect).sum() < NEIGHBOURS:
        return spikes

    cells = np.flatnonzero(suspect)
    misses, scatter, inside = _against_neighbours(column, suspect)
    first, last = (np.searchsorted(cells, ends) for ends in stretches(suspect, column.run))
    size, inside = np.maximum.reduceat(misses, first), inside[first]
    # White noise has second differences of 1.65 deviations.
    noise = max(column.bend / 1.65, column.quantum) if _is_noisy(column) else column.quantum
    ratio = size / np.maximum(np.maximum.reduceat(scatter, first), max(noise, 1e-9 * span))
    flankless = np.minimum(misses[first], misses[last]) > size / PEERS
    clear = (ratio > CLEAR) & flankless

    pushed = column.pushed[cells[first]]
    judged = ~pushed if column.follows_inputs(pushed) else np.ones(len(first), bool)
    peers, votes = (_count_peers(size, size[judged & inside & x]) for x in (True, clear))
    guilty = np.where(peers > 0, votes >= MAJORITY * peers, clear & (size > GROSS * span))
    guilty &= judged & (ratio > CLEAR / PEERS) & (size > NOTABLE * span)
    spikes[cells[np.repeat(guilty, last - first + 1)]] = True
    return spikes


def _is_noisy(column: Column) -> bool:
    """Whether the bends are noise. Those of a curve are smaller than its steps."""
    return column.bend > typical(column.steps)


def _count_peers(size: np.ndarray, others: np.ndarray) -> np.ndarray:
    others = np.sort(others)
    return np.searchsorted(others, size * PEERS, "right") - np.searchsorted(others, size / PEERS)


def _against_neighbours(column: Column, suspect: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each suspect: its distance from a cubic through the sound cells around it, their own
    scatter about that cubic, and whether they lie on both sides."""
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
    cubic = np.linalg.pinv(design) @ values
    freedom = used.sum(1) - 4
    scatter = np.sqrt(np.square(values - design @ cubic).sum((1, 2)) / np.maximum(freedom, 1))
    inside = (after > begin) & (after < end)
    return np.abs(cells.values - cubic[:, 0, 0]), np.where(freedom > 0, scatter, np.inf), inside
