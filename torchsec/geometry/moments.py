"""Sums over samples that least squares on a basis needs. They add across chunks and ranks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.support.group import Group


def gram(features: Tensor) -> Tensor:
    """features.T @ features, with the lower left quarter mirrored and not computed."""
    count = features.shape[1]
    if count < 192:
        return features.T @ features
    left, right = features[:, : count // 2], features[:, count // 2 :]
    corner = left.T @ right
    return torch.cat([torch.cat([gram(left), corner], 1), torch.cat([corner.T, gram(right)], 1)])


def running_sum(values: Tensor) -> Tensor:
    """`cumsum(0)`, which CUDA refuses for floats in deterministic mode."""
    span = 1
    while span < len(values):
        values, span = torch.cat([values[:span], values[span:] + values[:-span]]), 2 * span
    return values


def cholesky(matrix: Tensor, jitter: float = 1e-13) -> Tensor:
    """The factor of a matrix that is positive semidefinite up to rounding."""
    diagonal = matrix.diagonal().clone()
    while True:
        # In place and then undone, since a copy costs a quarter of the factorisation.
        matrix.diagonal().copy_(
            diagonal * (1 + jitter) + jitter * diagonal.where(diagonal > 0, torch.nan).nanmedian()
        )
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        matrix.diagonal().copy_(diagonal)
        if not failed:
            return factor
        if jitter > 1:
            raise FloatingPointError("The normal equations are not finite. Rescale the data.")
        jitter *= 100


@dataclass(frozen=True)
class Moments:
    """The sufficient statistics of a regression of targets (N, k) on features (N, M)."""

    gram: Tensor  # (M, M) features.T @ features
    cross: Tensor  # (M, k) features.T @ targets
    energy: Tensor  # (k,) the targets' sums of squares
    count: Tensor  # () samples

    @classmethod
    def of(cls, features: Tensor, targets: Tensor) -> "Moments":
        count = features.new_tensor(len(features))
        return cls(gram(features), features.T @ targets, targets.square().sum(0), count)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*map(torch.add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(*map(torch.sub, vars(self).values(), vars(other).values()))

    def summed(self, group: Group) -> "Moments":
        return Moments(*map(group.sum, vars(self).values()))

    def columns(self, which: slice) -> "Moments":
        return Moments(self.gram, self.cross[:, which], self.energy[which], self.count)

    def truncated(self, n_modes: int) -> "Moments":
        return Moments(self.gram[:n_modes, :n_modes], self.cross[:n_modes], self.energy, self.count)

    def residual(self, coefficients: Tensor) -> "Moments":
        """The moments of the targets less a fit to them."""
        cross = self.cross - self.gram @ coefficients
        energy = self.energy - (coefficients * (self.cross + cross)).sum(0)
        return Moments(self.gram, cross, energy.clamp(min=0), self.count)
