"""Smoothed runs as a data set: their scales, their splits in time, and their arrows."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch

from torchsec.fitting.regression.samples import N_FOLDS, SELECTION_SIZE, Samples
from torchsec.fitting.rollouts import Windows, cut_windows
from torchsec.recordings.smoothing import Track
from torchsec.tensors.arrays import to_double

# Fewer runs than this are cut into blocks of time. A whole run held out from so few would often
# lie outside all the others, and then say nothing of any setting.
MIN_WHOLE_RUNS = 8
N_BLOCKS = 10


@dataclass(frozen=True)
class Tracks:
    tracks: list[Track]
    device: torch.device

    @cached_property
    def arrows(self) -> tuple[np.ndarray, np.ndarray]:
        points = np.concatenate([track.states[track.inner] for track in self.tracks])
        return points, np.concatenate([track.velocities[track.inner] for track in self.tracks])

    @property
    def spread(self) -> float:
        """The root mean square distance from the mean."""
        return math.sqrt(self.arrows[0].var(0).sum())

    @property
    def crossing(self) -> float:
        """The time in which the motion covers the spread: a radian's worth of an oscillation."""
        speed = math.sqrt(np.square(self.arrows[1]).sum(1).mean())
        longest = max(float(np.ptp(track.times)) for track in self.tracks)
        return min(self.spread / speed, longest) if speed else longest

    def _blocks(self) -> list[Track]:
        if len(self.tracks) >= MIN_WHOLE_RUNS:
            return self.tracks
        size = max(sum(map(len, self.tracks)) / N_BLOCKS, 3)
        cuts = [
            np.linspace(0, len(t), max(round(len(t) / size), 1) + 1, dtype=int) for t in self.tracks
        ]
        return [
            t[a:b] for t, ends in zip(self.tracks, cuts, strict=True) for a, b in pairwise(ends)
        ]

    def split(self) -> tuple["Tracks", "Tracks"]:
        """Training and validation: every fifth run or block is held out, never the first."""
        blocks = self._blocks()
        held = range(2, len(blocks), 5)
        training = [block for k, block in enumerate(blocks) if k not in held]
        return Tracks(training, self.device), Tracks([blocks[k] for k in held], self.device)

    def samples(self) -> Samples:
        """The arrows, in folds of whole blocks: neighbours in time are not independent."""
        blocks = self._blocks()
        stride = math.ceil(len(self.arrows[0]) / (SELECTION_SIZE / 2))
        count = min(N_FOLDS, len(blocks))
        folds = [Tracks(blocks[k::count], self.device).arrows for k in range(count)]
        x, v = (
            to_double(np.concatenate([f[i][::stride] for f in folds]), self.device) for i in (0, 1)
        )
        ends = accumulate((len(fold[0][::stride]) for fold in folds), initial=0)
        # The first fold scores the final regression, so it should not hold a run's beginning.
        rows = [slice(*pair) for pair in pairwise(ends)]
        rows = rows[count // 2 :] + rows[: count // 2]
        return Samples(
            x, v, rows, torch.ones_like(x[0]), everything=self.arrows if stride > 1 else None
        )

    def windows(self, duration: float, crossing: float, most: int, overlap: int) -> Windows:
        return cut_windows(self.tracks, duration, crossing, most, overlap, self.device)
