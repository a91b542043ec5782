"""Velocities from runs, by least-squares splines whose knots thin out as the noise grows."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline, make_lsq_spline
from scipy.linalg import solveh_banded

from torchsec.recordings.records import Run

DEGREE = 5
# Samples to a knot. If the fewest do best the data have no noise to remove, and are interpolated.
STRIDES = 1.5 ** np.arange(1, 18)
SHARPER = 1.3
TUNING_ROWS, TUNING_RUNS = 20_000, 32
# Up to this many rows, a QR factorisation costs no more than the normal equations.
QR_ROWS = 500
# Noise of this share of a column's standard deviation may be motion that is sampled too coarsely.
LOUD = 0.1
# A slope is unsure in a gap wider than both the knots' spacing and this many usual steps.
WIDE_GAP = 2.5
# A row is left out if more than this share of its slopes are unsure: any, of up to three.
UNSURE = 0.25
# In a wide gap, a spline that leaves the readings' range by this share of it has swung away.
SWING = 0.25


@dataclass(frozen=True)
class Track:
    """A run after smoothing."""

    times: np.ndarray  # (T,)
    states: np.ndarray  # (T, d)
    velocities: np.ndarray  # (T, d)
    inner: np.ndarray  # (T,) false at the ends and in wide gaps, where slopes are unsure

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Track":
        return Track(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Smoothed:
    tracks: list[Track]
    state_noise: np.ndarray  # (d,) the variance that noise leaves in the smoothed states
    velocity_noise: np.ndarray  # (d,) and in the velocities


def _spline(times: np.ndarray, values: np.ndarray, stride: float, sparse: bool = False) -> BSpline:
    count = len(times)
    if count == 1:
        return make_interp_spline(times + np.arange(2), values[[0, 0]], 1)
    if stride == 1 and sparse:
        # Between a slow sensor's first or last readings, a high degree would amplify their noise.
        return make_interp_spline(times, values, 3, bc_type="natural")
    if stride == 1:
        # High degrees swing between uneven samples.
        even = np.ptp(np.diff(times)) < 0.5 * np.diff(times).mean()
        return make_interp_spline(times, values, min(7 if even else DEGREE, count - 1))
    size = max(round(count / stride), 3)
    degree = min(DEGREE, size - 1)
    # Knots at averages of evenly picked samples leave every basis function some data.
    sites = np.interp(np.linspace(0, count - 1, size), np.arange(count), times)
    inner = np.convolve(sites[1:-1], np.ones(degree) / degree, "valid")[: size - degree - 1]
    knots = np.r_[[times[0]] * (degree + 1), inner, [times[-1]] * (degree + 1)]
    # SciPy's methods take time quadratic in the rows, but QR copes with stamps that nearly meet.
    if count > QR_ROWS:
        with suppress(np.linalg.LinAlgError):
            return _by_normal_equations(times, values, knots, degree)
    return make_lsq_spline(times, values, knots, degree)


def _by_normal_equations(
    times: np.ndarray, values: np.ndarray, knots: np.ndarray, degree: int
) -> BSpline:
    design = BSpline.design_matrix(times, knots, degree)
    gram = design.T @ design
    bands = np.stack([np.pad(gram.diagonal(k), (0, k)) for k in range(degree + 1)])
    return BSpline(knots, solveh_banded(bands, design.T @ values, lower=True), degree)


def _known(run: Run, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Groups of those columns, each with the times and values of its known cells."""
    missing = np.isnan(run.states[:, columns])
    gappy = missing.any(0)
    if not gappy.all():
        yield columns[~gappy], run.times, run.states[:, columns[~gappy]]
    for j in np.flatnonzero(gappy):
        rows = ~missing[:, j]
        yield columns[j : j + 1], run.times[rows], run.states[rows, columns[j], None]


def _choose_strides(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """Each column's stride by generalised cross-validation, and its noise variance."""
    runs = runs[:: -(-len(runs) // TUNING_RUNS)]
    width, length = runs[0].states.shape[1], TUNING_ROWS // len(runs)
    groups = [
        (columns, times[:length], values[:length] - values[0])
        for run in runs
        for columns, times, values in _known(run, np.arange(width))
        if len(times) > 3
    ]
    longest = max((len(times) for _, times, _ in groups), default=0)
    scores, variances = [], []
    for stride in STRIDES[: max(int((longest >= 3 * STRIDES).sum()), 1)]:
        misfit, freedom = np.zeros(width), np.zeros(width)
        for columns, times, values in groups:
            spline = _spline(times, values, stride)
            misfit[columns] += ((spline(times) - values) ** 2).sum(0)
            freedom[columns] += len(times) - len(spline.c)
        variances.append(misfit / np.maximum(freedom, 1))
        scores.append(variances[-1] / np.maximum(freedom, 1))
        if np.all(scores[-1] >= 4 * np.min(scores, 0)):
            break
    # Near ties go to less smoothing.
    best = np.argmax(scores <= 1.03 * np.min(scores, 0), 0)
    noise = np.take_along_axis(np.array(variances), best[None], 0)[0]
    return np.where(best == 0, 1.0, STRIDES[best]), np.where(best == 0, 0.0, noise)


def _unsure(times: np.ndarray, known: np.ndarray, stride: float) -> np.ndarray:
    """(T,) whether each time lies beyond the `known` ones, or in a wide gap between them."""
    rows = np.searchsorted(times, known)
    widths, unsure = np.diff(rows), np.ones(len(times), bool)
    if len(widths):
        wide = widths > max(stride * widths.mean(), WIDE_GAP * np.median(widths))
        unsure[rows[0] : rows[-1]] = np.repeat(wide, widths)
    unsure[rows] = False
    return unsure


def _straighten(
    curve: np.ndarray, times: np.ndarray, unsure: np.ndarray, known: np.ndarray, values: np.ndarray
) -> None:
    """In place: linear interpolation of the `values` in each gap where the curve swings away."""
    margin = SWING * np.ptp(values)
    swung = unsure & ((curve < values.min() - margin) | (curve > values.max() + margin))
    gap = np.searchsorted(known, times)
    rows = unsure & np.isin(gap, gap[swung])
    curve[rows] = np.interp(times[rows], known, values)


def _track(run: Run, strides: np.ndarray) -> Track:
    states, velocities = np.empty_like(run.states), np.empty_like(run.states)
    unsure = np.zeros(len(states))
    for stride in np.unique(strides):
        for columns, times, values in _known(run, np.flatnonzero(strides == stride)):
            # A spline extrapolates badly, so beyond its data a straight line takes over.
            within = np.clip(run.times, times[0], times[-1])
            sparse = 2 * len(times) < len(states)
            spline = _spline(times, values - values[0], stride, sparse)
            states[:, columns] = spline(within) + values[0]
            if len(times) < len(states):
                states[:, columns] += (run.times - within)[:, None] * spline(within, 1)
                guessed = _unsure(run.times, times, stride)
                _straighten(states[:, columns[0]], run.times, guessed, times, values[:, 0])
                unsure += guessed
            if stride > 1:
                # The regression averages the slopes' noise away, but would keep their bias.
                spline = _spline(times, values - values[0], stride / SHARPER)
            velocities[:, columns] = spline(within, 1)
    trim = min(int(np.median(strides)), len(states) // 5)
    rows = np.arange(len(states))
    inner = (rows >= trim) & (rows < len(states) - trim)
    sure = inner & (unsure <= UNSURE * len(strides))
    return Track(run.times, states, velocities, sure if sure.any() else inner)


def smooth(runs: list[Run]) -> Smoothed:
    """States and velocities at every row, from each column's known cells."""
    strides, variances = _choose_strides(runs)
    # A slow sensor's few readings make its quick motion pass for noise. The filter can tell them
    # apart by the other columns, if its first guess still has that motion.
    rows = np.concatenate([run.states for run in runs])
    coarse = (np.isnan(rows).mean(0) > 0.5) & (variances > LOUD**2 * np.nanvar(rows, 0))
    strides = np.where(coarse, 1.0, strides)
    # What survives smoothing is measured on simulated noise of the same size, with the same gaps.
    longest = max(runs, key=lambda run: len(run.times)).part(slice(2000))
    noise = np.random.default_rng(0).standard_normal(longest.states.shape) * variances**0.5
    missing = np.isnan(longest.states)
    noise[missing & ((~missing).sum(0) > DEGREE)] = np.nan
    probe = _track(Run(longest.times, noise), strides)
    left = (np.mean(x[probe.inner] ** 2, 0) for x in (probe.states, probe.velocities))
    return Smoothed([_track(run, strides) for run in runs], *left)
