"""A smooth map between two sets of coordinates, as a sum of diffusion eigenfunctions."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.geometry.attention import attend, attend_with_jacobian
from torchsec.geometry.landmarks import spacing
from torchsec.geometry.spectrum import diffusion_maps
from torchsec.storage.state import FittedModule
from torchsec.tensors.arrays import cast_like

RIDGES = tuple(10.0**x for x in range(-9, -1))
# A table's entries cancel, and float32 knows their weights to about this. That counts as error.
ROUNDING = 2e-5
# Neighbours in time are not independent, so every fifth of these blocks is held out.
N_BLOCKS = 25


class Smoother(FittedModule):
    """softmax(bias + (x - centre) @ keys) @ table: the Nystrom extension, which is bounded."""

    centre: Tensor
    keys: Tensor
    bias: Tensor
    table: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("centre", "keys", "bias", "table")

    def forward(self, x: Tensor) -> Tensor:
        centre, *rest = (cast_like(y, x) for y in (self.centre, self.keys, self.bias, self.table))
        flat = attend((x - centre).reshape(-1, len(centre)), *rest)
        return flat.reshape(*x.shape[:-1], flat.shape[1])

    def with_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(N, k) and (N, k, d) at points (N, d)."""
        return attend_with_jacobian(x - self.centre, self.keys, self.bias, self.table)


class Regression(NamedTuple):
    smoother: Smoother
    error: float  # the mean square distance from held-out targets


def held_out(count: int) -> Tensor:
    """Of rows in the order of time, (count,) whether each is held out."""
    return (torch.arange(count) * N_BLOCKS // count) % 5 == 2


def regress(landmarks: Tensor, width: float, points: Tensor, targets: Tensor) -> Regression:
    """Kernel ridge from points (N, d) to targets (N, k). `width` is in the landmarks' spacings."""
    spectrum = diffusion_maps(landmarks, width * spacing(landmarks, 2))
    roots, mean, held = spectrum.decays.sqrt(), targets.mean(0), held_out(len(points))
    features, targets = spectrum.features(points).mul_(roots), targets - mean
    (x, y), (x_held, y_held) = ((features[rows], targets[rows]) for rows in (~held, held))
    gram, cross = x.T @ x, x.T @ y
    sizes, axes = torch.linalg.eigh(gram)

    def error(ridge: float) -> float:
        weights = axes @ (axes.T @ cross / (sizes[:, None] + ridge * len(x)))
        rounding = ROUNDING**2 * (weights / roots[:, None]).square().sum()
        return float((x_held @ weights - y_held).square().sum(1).mean() + rounding)

    # Near ties go to the smoother map, which strays less between and beside the points.
    errors = {ridge: error(ridge) for ridge in RIDGES}
    ridge = max(x for x in RIDGES if errors[x] <= 1.01 * min(errors.values()))
    gram += x_held.T @ x_held
    gram.diagonal().add_(ridge * len(points))
    weights = torch.linalg.solve(gram, cross + x_held.T @ y_held)
    smoother, (keys, bias) = Smoother(), spectrum.attention()
    table = spectrum.table(roots[:, None] * weights) + mean
    keys, table = keys.contiguous(), table.contiguous()
    smoother._assign(centre=spectrum.centre, keys=keys, bias=bias, table=table)
    return Regression(smoother, errors[ridge])
