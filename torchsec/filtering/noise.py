"""The two noises, by maximum likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.signal import correlate

from torchsec.filtering.kalman import Filtered, Noise, Scores

# One step changes a variance by at most this factor, and its acceleration by the second.
MAX_CHANGE, MAX_ACCELERATION = 1e6, 30.0
# The eigenvalues of the process noise stay within this ratio, so that none is stuck at zero.
CONDITION = 1e-9


class Shares(NamedTuple):
    """The effective degrees of freedom that each noise takes up. They add up to the cells."""

    process: float
    sensor: float


def shares(noise: Noise, scores: Scores) -> Shares:
    return Shares(float(np.sum(noise.process * scores.process[1])), noise.sensor @ scores.sensor[1])


def improved(
    noise: Noise, scores: Scores, units: np.ndarray, power: float, with_process: bool
) -> Noise:
    """A Fellner-Schall step (Wood and Fasiolo, 2017): each variance times the ratio of its sums.

    For the process noise that is Q <- T Q T', where T^2 = (sum of N)^-1 (sum of r r').

    Args:
        noise: Where the scores were taken.
        scores: Summed over all the rows.
        units: (d,) the states' standard deviations.
        power: Above 1, it speeds a noise's slow way toward zero or back.
        with_process: False leaves the process noise as it is.
    """
    found = np.array([np.sum(noise.process * scores.process[0]), noise.sensor @ scores.sensor[0]])
    expected = np.array(shares(noise, scores)) + 1e-300
    ratios = (scores.sensor[0] + 1e-300) / (scores.sensor[1] + 1e-300)
    sensor = noise.sensor * ratios.clip(1 / MAX_CHANGE, MAX_CHANGE)
    if not with_process or not noise.process.any():
        return noise._replace(sensor=sensor)
    relative = (found / expected + 1e-300) / (found.sum() / expected.sum() + 1e-300)
    if expected[0] < len(units) and relative[0] < 1:  # too little is left to tell from none
        return noise._replace(process=noise.process * found.sum() / expected.sum(), sensor=sensor)
    limit = np.log(MAX_ACCELERATION)
    faster = np.exp(((power - 1) * np.log(relative)).clip(-limit, limit))

    square = np.outer(units, units)
    seen, wanted = scores.process * square
    if not (np.trace(wanted) > 0 and np.isfinite(seen).all()):  # rounding has spoilt the sums
        return noise._replace(sensor=sensor)
    # A direction that no output shows keeps its noise.
    unseen = (1e-10 * np.trace(wanted) + 1e-300) * np.eye(len(units))
    sizes, axes = np.linalg.eigh(wanted + unseen)
    whiten = axes / np.sqrt(sizes.clip(unseen[0, 0]))
    ratios, turn = np.linalg.eigh(whiten.T @ (seen + unseen) @ whiten)
    axes = whiten @ turn
    change = axes * np.sqrt(ratios.clip(1 / MAX_CHANGE, MAX_CHANGE)) @ np.linalg.inv(axes)
    process = change @ (noise.process / square) @ change.T
    sizes, axes = np.linalg.eigh(process)
    process = axes * sizes.clip(CONDITION * sizes[-1]) @ axes.T * square
    return Noise(process * faster[0], sensor * faster[1], noise.start)


def autocorrelations(filtered: Filtered, n_lags: int) -> np.ndarray:
    """(n_lags, m) of the whitened innovations, from lag 1 on. A right model leaves none."""
    whitened = filtered.innovations * np.sqrt(filtered.precisions)
    sums = [correlate(x, x, method="fft")[len(x) - 1 :][: n_lags + 1] for x in whitened.T]
    return np.array([x[1:] / (x[0] or 1.0) for x in sums]).T


def correlation_time(filtered: Filtered) -> float:
    """Rows for each independent innovation, by Geyer's (1992) initial positive sequence."""
    mean = autocorrelations(filtered, max(len(filtered.states) // 100, 1)).mean(1)
    return 1 + 2 * float(mean[np.logical_and.accumulate(mean > 0)].sum())
