"""Stretches of measured orbits, and a field's attempts to follow them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.flow import Flow
from torchsec.recordings.smoothing import Track
from torchsec.tensors.arrays import to_double

# Runge-Kutta steps in the time that the motion takes to cross the data's spread.
STEPS_PER_CROSSING = 8


@dataclass(frozen=True)
class Windows:
    """W stretches of K + 1 states. Short ones are padded with steps of zero."""

    steps: Tensor  # (K, W, 1)
    states: Tensor  # (K + 1, W, d)
    longest_step: float

    @property
    def used(self) -> Tensor:
        return self.steps > 0

    @property
    def duration(self) -> float:
        return float(self.steps.sum(0).mean())

    def follow(self, flow: Flow, start: Tensor) -> Iterator[tuple[Tensor, Tensor, bool]]:
        """Each Runge-Kutta step's size, its end, and whether that is one of the measured times."""
        longest = min(self.longest_step, 2 / (max(flow.recall, flow.attraction) or 1e-300))
        counts = (self.steps.amax((1, 2)) / longest).ceil().clamp(1, 64).long().tolist()
        y = start
        for step, count in zip(self.steps, counts, strict=True):
            h = step / count
            for taken in range(1, count + 1):
                k1 = flow.velocity(y)
                k2 = flow.velocity(y.addcmul(h, k1, value=0.5))
                k3 = flow.velocity(y.addcmul(h, k2, value=0.5))
                k4 = flow.velocity(y.addcmul(h, k3))
                y = y.addcmul(h, k1.add_(k2.add_(k3), alpha=2).add_(k4), value=1 / 6)
                yield h, y, taken == count

    def residuals(self, flow: Flow, start: Tensor | None = None) -> Tensor:
        """(K, W, d): the orbits less the measurements."""
        steps = self.follow(flow, self.states[0] if start is None else start)
        return (torch.stack([y for _, y, seen in steps if seen]) - self.states[1:]) * self.used

    def errors(self, flow: Flow, units: Tensor) -> Tensor:
        """(W,): each window's root mean square distance, in `units` (d,)."""
        squares = (self.residuals(flow) / units).square().sum((0, 2)) / self.used.sum((0, 2))
        return squares.sqrt().nan_to_num(math.inf, math.inf)


def cut_windows(
    tracks: list[Track],
    duration: float,
    crossing: float,
    most: int,
    overlap: int,
    device: torch.device,
) -> Windows:
    """Up to `most` windows of about `duration`, with each time in about `overlap` of them."""
    longest = crossing / STEPS_PER_CROSSING
    pieces = []
    for track in tracks:
        span = track.times[-1] - track.times[0]
        thinned = track[:: max(min(int(longest * len(track) / span), len(track) // 4), 1)]
        length = min(max(round(duration * len(thinned) / span), 2), len(thinned) - 1)
        room = len(thinned) - 1 - length
        starts = np.linspace(0, room, min(math.ceil(overlap * room / length), room) + 1)
        pieces += [thinned[start : start + length + 1] for start in starts.astype(int)]
    pieces = [
        pieces[k] for k in np.linspace(0, len(pieces) - 1, min(most, len(pieces))).astype(int)
    ]
    size = max(map(len, pieces))
    rows = [np.minimum(np.arange(size), len(piece) - 1) for piece in pieces]
    times = np.stack([piece.times[r] for piece, r in zip(pieces, rows, strict=True)], 1)
    states = np.stack([piece.states[r] for piece, r in zip(pieces, rows, strict=True)], 1)
    steps = to_double(np.diff(times, axis=0)[:, :, None], device)
    return Windows(steps, to_double(states, device), 1.2 * longest)
