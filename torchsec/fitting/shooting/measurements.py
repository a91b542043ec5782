"""A recording in one choice of coordinates: its arrows, and what orbits are compared with."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.fitting.regression.samples import Samples
from torchsec.flow.signal import Signal
from torchsec.geometry.landmarks import Landmarks, nearest
from torchsec.recordings.runs import MIN_ROWS, Run
from torchsec.recordings.series import Series
from torchsec.recordings.smoothing import Smoothed, smooth
from torchsec.support.group import ALONE, Group

# Settings are chosen on about this many rows.
SELECTION_ROWS = 6000
# Columns whose spreads differ by more than this are put on a common scale.
DISPARITY = 2.0
# A direction holds only noise if its variance is within this many times the noise's, and its
# deviation within this share of the columns'.
ONLY_NOISE, SMALL = 4.0, 0.2
# An orbit that needs more steps than this for each row has left the data. Measured columns may be
# stiff; a state that was found from their rows cannot be much quicker than those.
STEPS_PER_ROW, HIDDEN_STEPS_PER_ROW = 60, 12


@dataclass(frozen=True)
class Windows:
    """B stretches of R rows. A short one repeats its last row."""

    rows: np.ndarray  # (B, R)
    fold: np.ndarray  # (B,) in rising order

    @cached_property
    def used(self) -> np.ndarray:
        return np.diff(self.rows, axis=1, prepend=-1) > 0

    def __getitem__(self, which: slice | np.ndarray) -> "Windows":
        return Windows(self.rows[which], self.fold[which])


def _stretches(labels: np.ndarray) -> np.ndarray:
    """(K, 2) the first and last row of each stretch of one label."""
    cuts = np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
    return np.stack([cuts[:-1], cuts[1:] - 1], 1)


def _flattened(
    rows: np.ndarray, states: np.ndarray, arrows: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Without the directions in which there is only noise, as where columns add up to a constant.

    A field's slopes along those would be chance, and steep.
    """
    mean, spread = states.mean(0), states.std(0)
    units = np.sqrt(noise + (1e-6 * spread) ** 2 + 1e-300)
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


@dataclass(frozen=True)
class Measurements:
    """One entry for each row that is kept after thinning."""

    series: Series
    chain: Chain
    source: np.ndarray  # (N,) the rows' numbers in the series
    encoded: np.ndarray  # (N, n) states with their noise
    guesses: np.ndarray  # (N, n) smoothed states
    arrows: np.ndarray  # (N, n), NaN where a spline's slope is least sure
    outputs: np.ndarray  # (N, m), NaN where nothing was measured
    readout: np.ndarray | None  # (n + 1, m) from a state and a one; None if the outputs are states
    smoothed: Smoothed
    pieces: np.ndarray  # (K, 2) the first and last row of each stretch in use
    group: Group = ALONE  # the ranks that hold the other rows

    @classmethod
    def of(cls, series: Series, chain: Chain) -> "Measurements":
        smoothed, kept = series.smoothed, np.arange(len(series.rows))
        measured = series.rows if series.stride == 1 else series.smooth_rows
        outputs, readout = measured, None
        encoded = series.filled if series.stride == 1 else measured
        if len(chain.steps):
            runs, parts = [], []
            for run, rows in zip(series.runs, series.by_run(kept), strict=True):
                if len(rows) >= chain.n_past + MIN_ROWS:
                    inputs = None if run.inputs is None else torch.from_numpy(run.inputs)
                    states = chain(torch.from_numpy(series.filled[rows]), inputs).numpy()
                    runs.append(Run(run.times[chain.n_past :], states))
                    parts.append(rows[chain.n_past :])
            smoothed, kept = smooth(runs), np.concatenate(parts)
            outputs = encoded = np.concatenate([run.states for run in runs])
        if chain.observer:
            observed = chain.observer.outputs(torch.from_numpy(measured[kept]))
            outputs, readout = observed.numpy(), chain.observer.readout(observed).numpy()
        guesses, arrows, inner = (
            np.concatenate([getattr(track, name) for track in smoothed.tracks])
            for name in ("states", "velocities", "inner")
        )
        if readout is None:
            guesses, arrows = _flattened(encoded, guesses, arrows, smoothed.state_noise)
        arrows[~inner] = np.nan
        thinned = (kept - series.edges[series.run[kept]] - chain.n_past) % series.stride == 0
        source = kept[thinned]
        pieces = _stretches(series.block[source])
        values = (x[thinned] for x in (encoded, guesses, arrows, outputs))
        return cls(series, chain, source, *values, readout, smoothed, pieces)  # type: ignore[call-arg]

    @cached_property
    def times(self) -> np.ndarray:
        return self.series.times[self.source]

    @cached_property
    def inputs(self) -> np.ndarray | None:
        """As they act on each row."""
        inputs = self.series.inputs
        return None if inputs is None else inputs[self.source - self.chain.dead_rows]

    def most_steps(self, n_rows: int) -> int:
        return 100 + n_rows * (STEPS_PER_ROW if self.readout is None else HIDDEN_STEPS_PER_ROW)

    def signal(self, rows: np.ndarray) -> Signal | None:
        return None if self.inputs is None else Signal(self.inputs[rows], self.series.held)

    @cached_property
    def spread(self) -> np.ndarray:
        """(n,) of the states, never zero."""
        if not len(self.chain.steps):
            return self.series.units
        spread = self.guesses.std(0)
        return np.where(spread > 1e-9 * spread.max(), spread, spread.max())

    @property
    def output_units(self) -> np.ndarray:
        return self.spread if self.readout is None else np.ones(self.outputs.shape[1])

    @cached_property
    def noise_share(self) -> float:
        """What smoothing took from the states, in spreads."""
        return float(np.sqrt(np.mean(np.square((self.encoded - self.guesses) / self.spread))))

    @property
    def delay(self) -> float | None:
        """In rows, if the state is the outputs and their echoes."""
        return self.chain.observer.delay if self.chain.observer else None

    @property
    def n_learned(self) -> int:
        """The leading variables whose rates are unknown."""
        return (self.outputs if self.delay else self.guesses).shape[1]

    @cached_property
    def active(self) -> np.ndarray:
        return np.concatenate([np.arange(first, last + 1) for first, last in self.pieces])

    def whole(self, by_run: bool = False) -> "Measurements":
        """With all the rows in use, in blocks or else in whole runs."""
        labels = self.series.run if by_run else self.series.block
        return replace(self, pieces=_stretches(labels[self.source]))

    def selection(self, most: int = SELECTION_ROWS) -> "Measurements":
        """Stretches of about `most` rows in all, which between them go everywhere."""
        if len(self.active) <= 1.25 * most:
            return self
        ends = self.windows(min(most, SELECTION_ROWS) // 12).rows[:, [0, -1]]
        ends = ends[ends[:, 0].argsort()]
        probes = self.active[:: math.ceil(len(self.active) / 20_000)]
        points = torch.from_numpy(self.guesses[probes] / self.spread)
        far = probes[nearest(Landmarks(points).take(512), points, 1)[1][:, 0].numpy()]
        order = np.searchsorted(ends[:, 0], far, "right") - 1
        # Every fold comes first, then the stretches by how far out they reach.
        folds = self.series.fold[self.source[ends[:, 0]]]
        firsts = [next(k for k in (*order, *range(len(ends))) if folds[k] == f) for f in {*folds}]
        order = np.array(list(dict.fromkeys([*firsts, *order])))
        return replace(self, pieces=ends[np.sort(order[np.diff(ends)[order, 0].cumsum() <= most])])

    def windows(self, length: int) -> Windows:
        """Every piece, cut evenly into windows of at most `length` steps that share their ends."""
        first, steps = self.pieces[:, 0], np.diff(self.pieces)[:, 0]
        counts = -(-steps // length)
        piece = np.repeat(np.arange(len(first)), counts)
        index = np.arange(len(piece)) - (counts.cumsum() - counts)[piece]
        begin, end = (first[piece] + (index + k) * steps[piece] // counts[piece] for k in (0, 1))
        rows = np.minimum(begin[:, None] + np.arange((end - begin).max() + 1), end[:, None])
        fold = self.series.fold[self.source[begin]]
        order = fold.argsort(kind="stable")
        return Windows(rows[order], fold[order])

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
        scales = self.spread / self.spread.max()
        if rescale and self.readout is None and scales.min() < 1 / DISPARITY:
            return samples.rescaled(torch.from_numpy(scales))
        return samples
