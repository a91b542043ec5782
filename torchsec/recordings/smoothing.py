"""Velocities from runs, by least-squares splines whose knots thin out as the noise grows."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline, make_lsq_spline

from torchsec.recordings.runs import Run

DEGREE = 5
# Samples to a knot. If the fewest do best the data have no noise to remove, and are interpolated.
STRIDES = 1.5 ** np.arange(1, 18)
SHARPER = 1.3
TUNING_ROWS, TUNING_RUNS = 20_000, 32


@dataclass(frozen=True)
class Track:
    """A run after smoothing."""

    times: np.ndarray  # (T,)
    states: np.ndarray  # (T, d)
    velocities: np.ndarray  # (T, d)
    inner: np.ndarray  # (T,) false at the ends, where a spline's slope is least sure

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Track":
        return Track(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Smoothed:
    tracks: list[Track]
    state_noise: np.ndarray  # (d,) the variance that noise leaves in the smoothed states
    velocity_noise: np.ndarray  # (d,) and in the velocities


def _spline(times: np.ndarray, values: np.ndarray, stride: float) -> BSpline:
    count = len(times)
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
    return make_lsq_spline(times, values, knots, degree)


def _choose_strides(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """Each column's stride by generalised cross-validation, and its noise variance."""
    runs = runs[:: -(-len(runs) // TUNING_RUNS)]
    length = TUNING_ROWS // len(runs)
    runs = [Run(times[:length], states[:length] - states[0]) for times, states, _ in runs]
    count = sum(len(run.times) for run in runs)
    scores, variances = [], []
    for stride in STRIDES[: max(int((max(len(r.times) for r in runs) >= 3 * STRIDES).sum()), 1)]:
        splines = [_spline(run.times, run.states, stride) for run in runs]
        misfit = sum(((s(t) - x) ** 2).sum(0) for s, (t, x, _) in zip(splines, runs, strict=True))
        freedom = count - sum(len(spline.c) for spline in splines)
        variances.append(misfit / freedom)
        scores.append(misfit / freedom**2)
        if np.all(scores[-1] >= 4 * np.min(scores, 0)):
            break
    # Near ties go to less smoothing.
    best = np.argmax(scores <= 1.03 * np.min(scores, 0), 0)
    noise = np.take_along_axis(np.array(variances), best[None], 0)[0]
    return np.where(best == 0, 1.0, STRIDES[best]), np.where(best == 0, 0.0, noise)


def _track(run: Run, strides: np.ndarray) -> Track:
    states, velocities = np.empty_like(run.states), np.empty_like(run.states)
    for stride in np.unique(strides):
        columns = strides == stride
        start = run.states[0, columns]
        spline = _spline(run.times, run.states[:, columns] - start, stride)
        states[:, columns] = spline(run.times) + start
        if stride > 1:
            # The regression averages the slopes' noise away, but would keep their bias.
            spline = _spline(run.times, run.states[:, columns] - start, stride / SHARPER)
        velocities[:, columns] = spline(run.times, 1)
    trim = min(int(np.median(strides)), len(states) // 5)
    rows = np.arange(len(states))
    return Track(run.times, states, velocities, (rows >= trim) & (rows < len(states) - trim))


def smooth(runs: list[Run]) -> Smoothed:
    strides, variances = _choose_strides(runs)
    # What survives smoothing is measured on made-up noise of the same size.
    times = max((run.times for run in runs), key=len)[:2000]
    noise = np.random.default_rng(0).standard_normal((len(times), len(strides))) * variances**0.5
    probe = _track(Run(times, noise), strides)
    left = (np.mean(x[probe.inner] ** 2, 0) for x in (probe.states, probe.velocities))
    return Smoothed([_track(run, strides) for run in runs], *left)
