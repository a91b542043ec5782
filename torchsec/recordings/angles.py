"""Angles that wrap: jumps of one size, the whole range, across which the motion runs smoothly."""

import numpy as np

from torchsec.recordings.clocks import PAUSE
from torchsec.recordings.column import Column, column_range, sample, typical

# Noise seldom passes this many of its usual second differences.
SLACK = 4
# Wraps agree on the period to this part of it, beyond what noise explains.
TOLERANCE = 0.02
# This share of the jumps must be wraps. The rest may be artefacts of other kinds.
MAJORITY = 0.75
# A rounded angle that is on its way changes within this many rows.
RESTING = 20
# A jump that is undone within this many rows may be a spike.
BRIEF = 4


def wraps(column: Column, period: float) -> np.ndarray:
    """The cells after which the column jumps by over half a period."""
    return np.flatnonzero(np.abs(column.steps) > period / 2)


def _candidate_wraps(column: Column, span: float) -> np.ndarray:
    """The jumps that could be wraps, if the column ever stays across the branch cut."""
    jumps = wraps(column, span)
    jumps = jumps[(jumps > 1) & (jumps < len(column) - 3)]
    jumps = jumps[column.run[jumps - 2] == column.run[jumps + 3]]
    # Noise at the cut jumps to and fro, and so do spikes, but only an angle stays across.
    flurry = (np.diff(jumps, prepend=-len(column)) > BRIEF).cumsum()
    if not np.bincount(flurry, np.sign(column.steps[jumps])).any():
        return jumps[:0]
    # A single jump from rest, or to it, is a step.
    before, after = column.steps[: jumps[0]][-RESTING:], column.steps[jumps[0] + 1 :][:RESTING]
    if len(jumps) == 1 and not (before.any() and after.any()):
        return jumps[:0]
    # Anything may happen in a long gap.
    lapses = np.diff(column.times[jumps[:, None] + np.arange(-1, 3)], axis=1)
    return jumps[lapses[:, 1] <= PAUSE * np.maximum(lapses[:, 0], lapses[:, 2])]


def find_period(column: Column) -> float | None:
    """The period at which the column wraps, if it does."""
    span = column_range(column.values, 0.002) if len(column) else 0.0
    if not span or not len(jumps := _candidate_wraps(column, span)):
        return None
    near = sample(jumps)[:, None] + np.arange(-2, 3)
    steps, lapses = column.steps[near], column.times[near + 1] - column.times[near]
    period = span
    # The range falls short of the period by up to a step, so the first estimate is rough.
    for _ in range(2):
        slopes = (steps - period * np.round(steps / period)) / lapses
        sizes = np.abs(steps[:, 2] - lapses[:, 2] * (slopes[:, 1] + slopes[:, 3]) / 2)
        period = max(float(np.median(sizes)), span / 2)
    bends = np.diff(column.steps)
    bend = max(typical(bends - period * np.round(bends / period)), column.quantum)
    slack = TOLERANCE * period + SLACK * bend
    # Rough data fit any period, and the jump of a relaxation falls short of the range.
    if slack > period / 3 or span > period + min(slack, 5 * TOLERANCE * period):
        return None
    # Beside a wrap the motion is smooth and in range. Beside a spike it is neither.
    calm = np.abs(np.diff(slopes, axis=1)).max(1) * lapses.min(1) < min(2 * slack, period / 3)
    calm &= np.abs(steps).max(1) < period + slack
    if np.mean(calm & (np.abs(sizes - period) < slack)) < MAJORITY:
        return None
    # A reset changes the slope.
    kinks = np.abs(slopes[:, [3, 1, 4]] - slopes[:, [1, 0, 3]]) * lapses[:, 2:3]
    if typical(kinks[:, 0]) > SLACK * max(typical(kinks[:, 1:].min(1)), bend):
        return None
    # A switch between two levels stands still once its jumps are taken out.
    turned = np.exp(2j * np.pi * sample(column.values) / period)
    moved = (
        np.quantile(np.abs(np.angle(turned * turned.mean().conj())), 0.99) * period / (2 * np.pi)
    )
    return period if moved > max(SLACK * bend, TOLERANCE * period / 2) else None


def is_impact(other: Column, rows: np.ndarray) -> bool:
    """Whether another column turns sharply after these rows, as a ball's height does where its
    velocity jumps."""
    cells = np.searchsorted(other.rows, rows)
    cells = cells[(cells > 2) & (cells < len(other) - 4)]
    if not len(cells):
        return False
    steps = other.steps[cells[:, None] + np.arange(-3, 4)]
    before, after = steps[:, 2], steps[:, 4]
    bend = max(typical(np.diff(steps[:, :3]).ravel()), other.bend, other.quantum)
    return np.mean(before * after < 0) >= MAJORITY and typical(after - before) > SLACK * bend
