"""A recording's runs end to end, with their scales and their folds in time."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from torchsec.recordings.runs import MIN_ROWS, Run
from torchsec.recordings.smoothing import Smoothed, smooth

N_FOLDS = 5
# Fewer runs than this are cut into blocks of time. A whole run held out from so few would often
# lie outside all the others, and then say nothing of any setting.
MIN_WHOLE_RUNS = 8
N_BLOCKS = 10
# More rows than this in a characteristic time add cost and no shape, so plentiful rows are thinned.
ROWS_PER_TIME_SCALE, PLENTY = 8, 2500


def resampled(wanted: np.ndarray, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rows (T, m) at other times, on straight lines between their known cells."""
    known = np.isfinite(rows) | np.isnan(rows).all(0)
    return np.stack(
        [np.interp(wanted, times[k], x[k]) for x, k in zip(rows.T, known.T, strict=True)], 1
    )


@dataclass(frozen=True)
class Series:
    """Rows are numbered through all the runs."""

    runs: list[Run]
    held: tuple[bool, ...] = ()  # which inputs are a zero-order hold

    @cached_property
    def smoothed(self) -> Smoothed:
        return smooth(self.runs)

    @cached_property
    def times(self) -> np.ndarray:
        return np.concatenate([run.times for run in self.runs])

    @cached_property
    def rows(self) -> np.ndarray:
        """(N, m) as measured, with NaN in missing cells."""
        return np.concatenate([run.states for run in self.runs])

    @cached_property
    def smooth_rows(self) -> np.ndarray:
        return np.concatenate([track.states for track in self.smoothed.tracks])

    @cached_property
    def filled(self) -> np.ndarray:
        """(N, m) as measured, with smoothed values in missing cells."""
        return np.where(np.isnan(self.rows), self.smooth_rows, self.rows)

    @cached_property
    def variances(self) -> np.ndarray:
        return self.filled.var(0)

    @cached_property
    def inputs(self) -> np.ndarray | None:
        known = [run.inputs for run in self.runs if run.inputs is not None]
        return np.concatenate(known) if known else None

    @cached_property
    def edges(self) -> np.ndarray:
        """Each run's first row, then the number of rows."""
        return np.cumsum([0, *(len(run.times) for run in self.runs)])

    @cached_property
    def run(self) -> np.ndarray:
        """(N,) the run of each row."""
        return np.repeat(np.arange(len(self.runs)), np.diff(self.edges))

    def usable_lengths(self, n_past: int) -> list[int]:
        """Those of the runs that are long enough for states with this many earlier rows."""
        lengths = np.diff(self.edges).tolist()
        return [length for length in lengths if not n_past or length >= n_past + MIN_ROWS]

    def by_run(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.edges[1:-1])

    @cached_property
    def typical_length(self) -> int:
        """Half of the rows are in runs at least this long."""
        return int(np.median(np.diff(self.edges)[self.run]))

    @cached_property
    def step(self) -> float | None:
        """Between rows, if they are evenly spaced."""
        steps = np.concatenate([np.diff(run.times) for run in self.runs])
        return float(steps.mean()) if np.ptp(steps) <= 0.2 * np.median(steps) else None

    @cached_property
    def interval(self) -> float:
        """The mean time between rows."""
        return float(np.diff(self.times)[np.diff(self.run) == 0].mean())

    @cached_property
    def even(self) -> "Series":
        """Itself, or else its smoothed rows and its inputs at even times."""
        if self.step is not None:
            return self
        runs = []
        for run, track in zip(self.runs, self.smoothed.tracks, strict=True):
            times = np.arange(run.times[0], run.times[-1], self.interval)
            states = CubicHermiteSpline(run.times, track.states, track.velocities)(times)
            inputs = None if run.inputs is None else resampled(times, run.times, run.inputs)
            runs += [Run(times, states, inputs)] * (len(times) >= MIN_ROWS)
        return Series(runs, self.held)

    @cached_property
    def units(self) -> np.ndarray:
        """(m,) the columns' standard deviations, but more for a noisy or a constant one."""
        deviation, noise = self.smooth_rows.std(0), np.nanstd(self.rows - self.smooth_rows, 0)
        varying = deviation > 1e-7 * np.abs(self.smooth_rows.mean(0)) + 1e-12 * deviation.max()
        return np.where(varying, np.maximum(deviation, 5 * noise), deviation.max())

    @cached_property
    def time_scale(self) -> float:
        """The characteristic time, in rows: a standard deviation's motion, or a radian's."""
        scaled = self.smooth_rows / self.units
        moves = np.diff(scaled, axis=0)[np.diff(self.run) == 0]
        squared = scaled.var(0).sum() / max(np.square(moves).sum(1).mean(), 1e-300)
        return min(math.sqrt(squared), self.typical_length)

    @cached_property
    def stride(self) -> int:
        """The fit uses every so many rows: more than 1 where they are many and close together."""
        most = (
            self.time_scale / ROWS_PER_TIME_SCALE,
            len(self.rows) / PLENTY,
            self.typical_length / 16,
        )
        stride = max(int(min(most)), 1)
        if stride == 1 or self.inputs is None:
            return stride
        # Thinning must lose nothing of the inputs.
        bends = np.diff(self.inputs, 2, axis=0)[self.run[2:] == self.run[:-2]]
        smooth_enough = np.abs(bends).max(0) * stride**2 / 8 <= 1e-3 * self.inputs.std(0)
        return stride if smooth_enough.all() else 1

    @cached_property
    def block(self) -> np.ndarray:
        """(N,) whole runs or blocks of time: neighbours in time are not independent."""
        lengths = np.diff(self.edges)
        size = max(len(self.rows) / N_BLOCKS, 3)
        counts = np.maximum(np.round(lengths / size), 1).astype(int)
        if len(lengths) >= MIN_WHOLE_RUNS:
            counts[lengths < 2 * size] = 1
        share = (np.arange(len(self.rows)) - self.edges[self.run]) / lengths[self.run]
        return (counts.cumsum() - counts)[self.run] + (share * counts[self.run]).astype(int)

    @cached_property
    def fold(self) -> np.ndarray:
        """(N,) each row's fold of the cross-validation."""
        return self.block % N_FOLDS

    @cached_property
    def n_folds(self) -> int:
        return int(self.fold.max()) + 1
