"""Training, validation and test splits. Nothing is smoothed or differenced across their ends."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.datasets.system import Arrows, System
from torchsec.recordings.runs import MIN_ROWS, Run, encode_runs
from torchsec.recordings.smoothing import smooth
from torchsec.tensors.arrays import MIN_POINTS

# The share of the data for validation, and as much again for the test.
HELD_OUT = 0.15
MIN_WHOLE_RUNS = 5


@dataclass(frozen=True)
class Split:
    arrows: Arrows
    runs: list[Run] | None = None  # as measured, in the field's coordinates
    smoothed: list[Run] | None = None


@dataclass(frozen=True)
class Splits:
    train: Split
    validation: Split
    test: Split
    system: System | None = None
    distance: Callable[[Tensor], Tensor] | None = None  # from the true manifold, if it is known
    recorded: list[Run] | None = None  # the training runs, in the recording's own columns
    coordinates: Chain | None = None


def split_arrows(arrows: Arrows, times: np.ndarray | None, seed: int) -> Splits:
    """At random; or, for samples with times, into past and future."""
    count = len(arrows.points)
    held = round(HELD_OUT * count)
    if count - 2 * held < 2 * MIN_POINTS:
        raise ValueError(f"{count} samples are too few to split. Give at least {3 * MIN_POINTS}.")
    if times is None:
        order = np.random.default_rng(seed).permutation(count)
    elif times.shape == (count,):
        order = np.argsort(times, kind="stable")
    else:
        raise ValueError(
            f"times must have shape ({count},), one for each point, got {times.shape}."
        )
    parts = np.split(order, [count - 2 * held, count - held])
    train, validation, test = (Split(Arrows(*(x[rows] for x in arrows))) for rows in parts)
    return Splits(train, validation, test)


def divide_runs(runs: list[Run]) -> list[list[Run]]:
    """Whole runs, the last ones for the test; or with few runs, the end of each."""
    if len(runs) >= MIN_WHOLE_RUNS:
        held = max(round(HELD_OUT * len(runs)), 1)
        return [runs[: -2 * held], runs[-2 * held : -held], runs[-held:]]
    return [
        [
            run.part(slice(round(start * len(run.times)), round(end * len(run.times))))
            for run in runs
            if (end - start) * len(run.times) > MIN_ROWS
        ]
        for start, end in pairwise([0, 1 - 2 * HELD_OUT, 1 - HELD_OUT, 1])
    ]


def split_runs(parts: list[list[Run]], coordinates: Chain) -> Splits:
    """The coordinates are learned from the training runs alone."""
    if not all(parts):
        raise ValueError("The recording is too short to split in three. Give at least 40 rows.")
    coordinates.fit([torch.from_numpy(run.states) for run in parts[0]])
    train, validation, test = (smoothed_split(encode_runs(part, coordinates)) for part in parts)
    return Splits(train, validation, test, recorded=parts[0], coordinates=coordinates)


def smoothed_split(runs: list[Run]) -> Split:
    tracks = smooth(runs).tracks
    pairs = [(track.states[track.inner], track.velocities[track.inner]) for track in tracks]
    arrows = Arrows(*(torch.from_numpy(np.concatenate(x)) for x in zip(*pairs, strict=True)))
    return Split(arrows, runs, [Run(track.times, track.states) for track in tracks])
