"""The Gauss-Newton equations of the whitened innovations. They add across folds and ranks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsec.filtering.kalman import Filtered
from torchsec.filtering.noise import correlation_time
from torchsec.fitting.regression.model import Model
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.geometry.moments import cholesky, gram


@dataclass(frozen=True)
class Equations:
    """Correlated innovations say less than white ones, so the sums are divided by `temper`."""

    hessians: Tensor  # (K, P, P), one for each fold
    gradients: Tensor  # (K, P)
    gauge: tuple[Tensor, Tensor]  # the folds' Hessians and the gradient of `Estimate.gauge`
    temper: float

    @cached_property
    def hessian(self) -> Tensor:
        return self.hessians.sum(0)

    @cached_property
    def _held(self) -> Tensor:
        return self.gauge[0].sum(0)

    def factor(self, precision: Tensor, damping: float = 0.0, fold: int | None = None) -> Tensor:
        """Cholesky's, of the posterior precision with Marquardt's damping, or without a fold."""
        matrix = self.hessian + self._held
        if fold is not None:  # the gauge, too, would hold the states to that fold's rows
            matrix -= self.hessians[fold] + self.gauge[0][fold]
        matrix.diagonal().add_(precision + damping * self.hessian.diagonal())
        return cholesky(matrix)

    def step(self, factor: Tensor, pull: Tensor, fold: int | None = None) -> Tensor:
        """`pull` is the prior's precision times the unknowns."""
        gradient = (
            self.gradients.sum(0)
            + self.gauge[1]
            - pull
            - (0 if fold is None else self.gradients[fold])
        )
        return torch.cholesky_solve(gradient[:, None], factor)[:, 0]


def linearise(estimate: Estimate, filtered: Filtered, strays: np.ndarray) -> Equations:
    """At the estimate, whose pass of the filter this is. Its states have moved by `strays`."""
    data, model, size = estimate.data, estimate.model, len(estimate.unknowns)
    group, (_, m, n) = data.group, filtered.gains.shape
    n_folds = group.max(data.series.n_folds)
    hessians, gradients = (torch.zeros(n_folds, *[size] * k, dtype=torch.float64) for k in (2, 1))
    weight, every, n_kept = estimate.gauge, max(8 * n // m, 1), 0
    gauge = (
        torch.zeros_like(hessians if weight else hessians[:, :1, :1]),
        torch.zeros_like(gradients[0]),
    )
    whitened = torch.from_numpy(filtered.innovations * np.sqrt(filtered.precisions))
    chunks = filtered.sensitivities(
        lambda nodes: _features(model, nodes)[:, None],
        size,
        mixing=_mixing(model, filtered.nodes),
        n_blocks=data.n_learned,
        direct=data.direct_inputs,
        cuts=np.flatnonzero(np.diff(data.fold)) + 1,
        every=every if weight else len(whitened),
        width=len(model.basis.points),
    )
    for rows, slopes, states in chunks:
        jacobian, fold = torch.from_numpy(slopes).flatten(0, 1), data.fold[rows.start]
        hessians[fold] += gram(jacobian)
        gradients[fold] += whitened[rows].flatten() @ jacobian
        if weight:
            moves, n_kept = (
                torch.from_numpy(states / data.units[:, None]).flatten(0, 1),
                n_kept + states[..., 0].size,
            )
            gauge[0][fold].add_(gram(moves))
            gauge[1].sub_(torch.from_numpy(strays[rows][::every]).flatten() @ moves)
    temper = group.max(correlation_time(filtered))
    weight /= group.sum(n_kept) or 1
    gauge = weight * group.sum(gauge[0]), weight * group.sum(gauge[1])
    return Equations(group.sum(hessians) / temper, group.sum(gradients) / temper, gauge, temper)


def _features(model: Model, nodes: np.ndarray) -> np.ndarray:
    n = len(model.basis.scales)
    points, inputs = torch.from_numpy(nodes[:, :n]), torch.from_numpy(nodes[:, n:])
    return model.features(points / model.basis.scales, inputs if inputs.shape[1] else None).numpy()


def _mixing(model: Model, nodes: np.ndarray) -> np.ndarray:
    """From the components' sums of features to the velocity: (n, n), or one for each node."""
    scales, tangents, spectrum = model.basis.scales, model.basis.tangents, model.features.spectrum
    if model.hold is not None:
        free = torch.from_numpy(_mixing(replace(model, hold=None), nodes))
        return model.hold.tangent(
            torch.from_numpy(nodes[:, : len(scales)]), free.expand(len(nodes), -1, -1).mT
        ).mT.numpy()
    if not model.projected:
        return np.diag(scales.numpy())
    modes = spectrum.modes[:, : model.features.n_safe]
    projectors = (tangents @ tangents.mT).flatten(1)
    table = spectrum.table(modes.T @ (spectrum.probabilities[:, None] * projectors))
    points = torch.from_numpy(nodes[:, : len(scales)]) / scales
    values = torch.cat([spectrum.transitions(part) @ table for part in points.split(4096)])
    return (scales[:, None] * values.view(-1, len(scales), len(scales))).numpy()
