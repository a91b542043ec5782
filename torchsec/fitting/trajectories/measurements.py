"""A recording in one choice of coordinates: its arrows, and what the filter is given."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.filtering.kalman import Rows
from torchsec.fitting.regression.samples import Samples
from torchsec.flow.signal import Signal
from torchsec.geometry.landmarks import Landmarks, nearest
from torchsec.recordings.runs import MIN_ROWS, Run
from torchsec.recordings.series import Series, resampled
from torchsec.recordings.smoothing import Smoothed, Track, smooth
from torchsec.support.group import ALONE, Group

# Models are chosen on about this many rows, in stretches of at most the second.
SELECTION_ROWS, STRETCH = 6000, 500
# Columns whose standard deviations differ by more than this are put on a common scale.
DISPARITY = 2.0
# A direction holds only noise if its variance is within this many times the noise's, and its
# deviation within this share of the columns'.
ONLY_NOISE, SMALL = 4.0, 0.2
# The filter linearises the field this many times in a characteristic time, and at every row.
LINEARISATIONS = 3


def _flattened(
    rows: np.ndarray, states: np.ndarray, arrows: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Without the directions in which there is only noise, as where columns add up to a constant.

    A field's slopes along those would be chance, and steep.
    """
    mean, deviation = states.mean(0), states.std(0)
    units = np.sqrt(noise + (1e-6 * deviation) ** 2 + 1e-300)
    some = (states[:: math.ceil(len(states) / SELECTION_ROWS)] - mean) / units
    _, sizes, axes = np.linalg.svd(some, full_matrices=False)
    kept = sizes**2 > ONLY_NOISE * len(some)
    # A motion too quick for the splines also passes for noise, but is not small.
    kept |= (rows @ (axes / units).T).var(0) > SMALL**2 * (axes / units) ** 2 @ rows.var(0)
    if kept.all() or not kept.any() or not noise.any():
        return states, arrows
    states, arrows = (
        x / units @ axes[kept].T @ axes[kept] * units for x in (states - mean, arrows)
    )
    return states + mean, arrows


def _priority(series: Series) -> np.ndarray:
    """For each row, the thinned rows taken before its stretch. Outlying stretches come first."""
    within = np.arange(len(series.run)) - series.edges[series.run]
    lengths = np.diff(series.edges)
    counts = -(
        -lengths
        // round(
            min(max(100 * series.time_scale, STRETCH * series.stride / 4), STRETCH * series.stride)
        )
    )
    stretch = (counts.cumsum() - counts)[series.run]
    stretch += within * counts[series.run] // lengths[series.run]
    probes = np.arange(0, len(within), math.ceil(len(within) / 20_000))
    points = torch.from_numpy(series.smooth_rows[probes] / series.units)
    far = probes[nearest(Landmarks(points).take(64), points, 1)[1][:, 0].numpy()]
    others = np.random.default_rng(0).permutation(counts.sum())
    order = np.array(list(dict.fromkeys([*stretch[far], *others])))
    sizes = np.bincount(stretch)[order] / series.stride
    return (sizes.cumsum() - sizes)[order.argsort()][stretch]


def _encoded(series: Series, chain: Chain) -> tuple[Smoothed, np.ndarray, np.ndarray]:
    """The smoothed states, the rows that have one, and the states before smoothing."""
    even, runs = series.even if chain.n_past else series, []
    for run, rows in zip(even.runs, even.by_run(even.filled), strict=True):
        if len(rows) >= chain.n_past + MIN_ROWS:
            inputs = None if run.inputs is None else torch.from_numpy(run.inputs)
            states = chain(torch.from_numpy(rows), inputs).numpy()
            runs.append(Run(run.times[chain.n_past :], states))
    smoothed, numbers = smooth(runs), series.by_run(np.arange(len(series.rows)))
    if even is series:
        kept = [rows[chain.n_past :] for rows in numbers if len(rows) >= chain.n_past + MIN_ROWS]
        return smoothed, np.concatenate(kept), np.concatenate([run.states for run in runs])
    # Back from the even times to the rows' own.
    needed = (chain.n_past + MIN_ROWS - 1) * series.interval
    long = (rows for rows in numbers if np.ptp(series.times[rows]) > needed)
    kept, tracks = [], []
    for rows, track in zip(long, smoothed.tracks, strict=True):
        kept.append(rows[series.times[rows] >= track.times[0]])
        at = series.times[kept[-1]]
        parts = track.states, track.velocities, track.inner[:, None].astype(float)
        states, slopes, inner = (resampled(at, track.times, x) for x in parts)
        tracks.append(Track(at, states, slopes, inner[:, 0] == 1))
    states = np.concatenate([track.states for track in tracks])
    return replace(smoothed, tracks=tracks), np.concatenate(kept), states


@dataclass(frozen=True)
class Measurements:
    """One entry for each row that is kept after thinning."""

    series: Series
    chain: Chain
    source: np.ndarray  # (N,) the rows' numbers in the series
    encoded: np.ndarray  # (N, n) states with their noise
    guesses: np.ndarray  # (N, n) smoothed states
    arrows: np.ndarray  # (N, n), NaN where a spline's slope is least sure
    outputs: np.ndarray  # (N, m), NaN where nothing was measured. Thinned rows are smoothed.
    readout: np.ndarray  # (n + 1, m) from a state and a one
    smoothed: Smoothed
    priority: np.ndarray  # of each row in the series
    most: float = math.inf  # the rows in use are those of a lower priority
    group: Group = ALONE  # the ranks that hold the other rows

    @classmethod
    def of(cls, series: Series, chain: Chain, priority: np.ndarray | None = None) -> "Measurements":
        """All coordinates of one series should share a `priority`, and so be judged alike."""
        smoothed, kept = series.smoothed, np.arange(len(series.rows))
        measured = series.rows if series.stride == 1 else series.smooth_rows
        outputs, encoded = measured, series.filled if series.stride == 1 else measured
        if len(chain.steps):
            smoothed, kept, encoded = _encoded(series, chain)
            outputs = encoded
        guesses, arrows, inner = (
            np.concatenate([getattr(track, name) for track in smoothed.tracks])
            for name in ("states", "velocities", "inner")
        )
        if chain.observer:
            observed = chain.observer.outputs(torch.from_numpy(measured[kept]))
            outputs, readout = observed.numpy(), chain.observer.readout(observed).numpy()
        else:
            readout = np.eye(guesses.shape[1] + 1, guesses.shape[1])
            guesses, arrows = _flattened(encoded, guesses, arrows, smoothed.state_noise)
        arrows[~inner] = np.nan
        thinned = (kept - series.edges[series.run[kept]]) % series.stride == 0
        values = (x[thinned] for x in (kept, encoded, guesses, arrows, outputs))
        priority = _priority(series) if priority is None else priority
        return cls(series, chain, *values, readout, smoothed, priority)  # type: ignore[call-arg]

    def selection(self, most: float = SELECTION_ROWS) -> "Measurements":
        """With about `most` rows in use."""
        most = most if len(self.priority) / self.series.stride > 1.25 * most else math.inf
        return self if most == self.most else replace(self, most=most)

    def unsmoothed(self) -> "Measurements":
        """With the outputs as a forecast's history has them."""
        rows, observer = self.series.rows[self.source], self.chain.observer
        if observer:
            return replace(self, outputs=observer.outputs(torch.from_numpy(rows)).numpy())
        return self if len(self.chain.steps) else replace(self, outputs=rows)

    @cached_property
    def active(self) -> np.ndarray:
        """The entries in use."""
        used = np.flatnonzero(self.priority[self.source] < self.most)
        return used if len(used) >= MIN_ROWS else np.arange(len(self.source))

    @cached_property
    def rows(self) -> Rows:
        """Those in use, for the filter."""
        series, active = self.series, self.active
        apart = (np.diff(active) > 1) | (np.diff(series.run[self.source[active]]) > 0)
        edges = np.r_[0, np.flatnonzero(apart) + 1, len(active)]
        signal = None if self.inputs is None else Signal(self.inputs[active], series.held)
        given = self.times[active], self.outputs[active], self.readout, self.guesses[active]
        # Where the state moves fast, as in a spike, the field is linearised more often.
        columns = series.filled[self.source[active], :FEW_COLUMNS] / series.units[:FEW_COLUMNS]
        moves = np.abs(np.diff(columns, axis=0, prepend=0)).max(1)
        spans = np.abs(np.diff(self.times[active], prepend=0)) + 1e-300
        longest = np.minimum(
            2.2 * self.longest_step, spans / np.maximum(LINEARISATIONS * moves - 1.5, 1)
        )
        return Rows(*given, edges, longest, signal, 20 if self.hidden else 100)

    @property
    def longest_step(self) -> float:
        series = self.series
        return series.interval * max(series.time_scale, 1.0) / LINEARISATIONS

    @cached_property
    def fold(self) -> np.ndarray:
        """Of each row in use."""
        return self.series.fold[self.source[self.active]]

    @cached_property
    def times(self) -> np.ndarray:
        return self.series.times[self.source]

    @cached_property
    def inputs(self) -> np.ndarray | None:
        """As they act on each row."""
        inputs = self.series.inputs
        return None if inputs is None else inputs[self.source - self.chain.dead_rows]

    @cached_property
    def direct_inputs(self) -> np.ndarray:
        """(rows in use, k) in standard units if they feed through, and else with no column."""
        observer = self.chain.observer
        if observer is None or self.inputs is None or not observer.feed.numel():
            return np.zeros((len(self.active), 0))
        return observer.drive(torch.from_numpy(self.inputs[self.active])).numpy()

    @cached_property
    def units(self) -> np.ndarray:
        """(n,) the states' standard deviations, never zero."""
        if not len(self.chain.steps):
            return self.series.units
        deviation = self.guesses.std(0)
        return np.where(deviation > 1e-9 * deviation.max(), deviation, deviation.max())

    @property
    def hidden(self) -> bool:
        return self.chain.observer is not None

    @property
    def output_units(self) -> np.ndarray:
        return np.ones(self.outputs.shape[1]) if self.hidden else self.units

    @cached_property
    def noise_share(self) -> float:
        """What smoothing took from the states, in standard deviations."""
        return float(np.sqrt(np.mean(np.square((self.encoded - self.guesses) / self.units))))

    @property
    def delay(self) -> float | None:
        """In rows, if the state is the outputs and their Laguerre filter states."""
        return self.chain.observer.delay if self.chain.observer else None

    @property
    def n_learned(self) -> int:
        """The leading variables whose rates are unknown."""
        return (self.outputs if self.delay else self.guesses).shape[1]

    def samples(self, rescale: bool) -> Samples:
        """The arrows, in the series' folds."""
        known = np.isfinite(self.arrows[:, 0])
        rows = self.active[known[self.active]]
        fold = self.series.fold[self.source[rows]]
        rows = rows[fold.argsort(kind="stable")]
        ends = np.cumsum([0, *np.bincount(fold, minlength=self.series.n_folds)]).tolist()
        x, v = (torch.from_numpy(values[rows]) for values in (self.guesses, self.arrows))
        samples = Samples(x, v, [slice(*pair) for pair in pairwise(ends)], torch.ones_like(x[0]))
        if self.inputs is not None:
            samples = samples.with_inputs(torch.from_numpy(self.inputs[rows]))
        scales = self.units / self.units.max()
        if rescale and not self.hidden and scales.min() < 1 / DISPARITY:
            return samples.rescaled(torch.from_numpy(scales))
        return samples
