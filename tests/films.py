"""Wide recordings whose few variables are known."""

import numpy as np


def spots(places, width=0.25, count=80):
    """A spot at each of these places in [-1, 1], on a line of pixels."""
    return np.exp(-(((np.linspace(-1.6, 1.6, count) - places[..., None]) / width) ** 2))


def pulses(angles, count=80):
    """A pulse at each of these angles, on a ring of pixels."""
    return np.exp(20 * (np.cos(2 * np.pi * np.arange(count) / count - angles[..., None]) - 1))


def swings(sizes, rows, step=0.25):
    """(runs, rows) places of a damped spring."""
    times, phases = step * np.arange(rows), np.arange(len(sizes))[:, None]
    return np.asarray(sizes)[:, None] * np.exp(-0.03 * times) * np.cos(times + phases)


def noisy(rows, size=0.02, seed=0):
    return rows + size * np.random.default_rng(seed).standard_normal(rows.shape)
