"""Exact kernel ridge for f(y) + sum u_k g_k(y): a Gaussian in the point times 1 + u . u'."""

from collections.abc import Callable

import torch
from torch import Tensor

from scoreboard.methods.search import descend

AXES = {"sharpness": range(-9, 4), "ridge": range(-8, 2)}
STARTS = [{"sharpness": -5, "ridge": -4}, {"sharpness": -1, "ridge": -1}]
Velocity = Callable[[Tensor, Tensor], Tensor]  # of points and inputs


def _fit(
    points: Tensor, inputs: Tensor, velocities: Tensor, sharpness: int, ridge: int
) -> Velocity:
    scale = 2.0**sharpness / points.var(0).sum()

    def kernel(y: Tensor, u: Tensor) -> Tensor:
        return torch.cdist(y, points).square_().mul_(-scale).exp_().mul_(1 + u @ inputs.T)

    gram = kernel(points, inputs)
    gram.diagonal().add_(10.0**ridge)
    weights = torch.cholesky_solve(velocities, torch.linalg.cholesky(gram))
    return lambda y, u: kernel(y, u) @ weights


def affine_ridge(training: tuple[Tensor, Tensor, Tensor]) -> Velocity:
    """From points, inputs and velocities, in random order."""
    cut = len(training[0]) * 4 // 5
    points, inputs, velocities = (x[cut:] for x in training)

    def error(**settings: int) -> float:
        velocity = _fit(*(x[:cut] for x in training), **settings)
        return float((velocity(points, inputs) - velocities).square().mean())

    return _fit(*training, **descend(error, AXES, STARTS, 18))
