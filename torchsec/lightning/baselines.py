"""A study's models that have nothing to train."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.lightning.splits import Split
from torchsec.storage.state import FittedModule
from torchsec.tensors.arrays import CPU, cast_like, centre_and_scale, to_double

# The cost is cubic: on one core, 0.1 s for a trial and 1 s for the last fit.
TUNING_ROWS, MOST_ROWS = 1500, 4000
# Powers of two of the kernel's sharpness, and of ten of the ridge.
SHARPNESS, RIDGES = range(-8, 11), range(-12, 2)
STARTS = ((-2, -10), (-2, -4), (1, -6), (1, -2), (4, -1))


class Standstill(nn.Module):
    """The zero field, whose orbits repeat their start."""

    def forward(self, t: Any, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def velocity(self, y: Tensor, u: Any = None) -> Tensor:
        return torch.zeros_like(y)


class LastRow(nn.Module):
    """Repeats a recording's last row, whatever the coordinates."""

    def forecast_rows(self, history: Tensor, times: Tensor, *inputs: Tensor) -> Tensor:
        return history[:, -1:].expand(-1, times.shape[1], -1)


class KernelRidge(FittedModule):
    """Exact Gaussian kernel ridge regression of each velocity on the state and any inputs."""

    centre: Tensor
    scales: Tensor
    points: Tensor
    weights: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("centre", "scales", "points", "weights")

    def fit(self, train: Split, validation: Split) -> dict[str, float]:
        """Choose width and ridge by a compass search on the validation arrows, and return them."""
        x, checked = (torch.cat(split.batch[::2], 1) for split in (train, validation))
        centre, spread = centre_and_scale(x)
        # A step of 1 is then the typical distance from the centre.
        scales = spread * math.sqrt(x.shape[1])
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))

        def solve(sharpness: int, ridge: int, count: int) -> bool:
            own, rows = scales / 2 ** (sharpness / 2), order[:count]
            points = (x[rows] - centre) / own
            gram = _kernel(points, points)
            gram.diagonal().add_(10.0**ridge)
            factor, failed = torch.linalg.cholesky_ex(gram)
            weights = torch.cholesky_solve(train.arrows.velocities[rows], factor)
            self._assign(centre=centre, scales=own, points=points, weights=weights.contiguous())
            return not failed

        @cache
        def error(pair: tuple[int, int]) -> float:
            if pair[0] not in SHARPNESS or pair[1] not in RIDGES or not solve(*pair, TUNING_ROWS):
                return math.inf
            return float((self._at(checked) - validation.arrows.velocities).square().sum())

        last, best = None, min(STARTS, key=error)
        while best != last:
            moves = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
            last, best = best, min(((best[0] + a, best[1] + b) for a, b in moves), key=error)
        sharpness, ridge = best
        while not solve(sharpness, ridge, MOST_ROWS) and ridge < RIDGES[-1]:
            ridge += 1  # rounding defeated it
        return {"sharpness": 2.0**sharpness, "ridge": 10.0**ridge}

    def forward(self, t: Any, y: Tensor) -> Tensor:
        return self.velocity(y)

    def velocity(self, y: Tensor, u: Tensor | None = None) -> Tensor:
        return cast_like(self._at(to_double(y if u is None else torch.cat([y, u], -1), CPU)), y)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Under a small ridge the weights nearly cancel, so they stay in float64, on the CPU."""
        return self

    def _at(self, x: Tensor) -> Tensor:
        scaled = (x - self.centre) / self.scales
        return _kernel(scaled, self.points) @ self.weights


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    # Subnormal numbers are slow.
    return torch.cdist(a, b).square_().clamp_(max=60).neg_().exp_()
