"""The Gauss-Newton equations of the whitened innovations. They add across folds and ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsec.filtering.kalman import Filtered
from torchsec.filtering.noise import correlation_time
from torchsec.fitting.regression.model import Model
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.geometry.moments import cholesky, gram

# The outputs leave a hidden state's basis free. It is taken to be known to this share.
GAUGE = 0.05


@dataclass(frozen=True)
class Equations:
    """Correlated innovations say less than white ones, so the sums are divided by `temper`."""

    hessians: Tensor  # (K, P, P), one for each fold
    gradients: Tensor  # (K, P)
    gauge: Tensor  # (P, P) a precision that holds the hidden states where they are
    temper: float

    @cached_property
    def hessian(self) -> Tensor:
        return self.hessians.sum(0)

    def factor(self, precision: Tensor, damping: float = 0.0, fold: int | None = None) -> Tensor:
        """Cholesky's, of the posterior precision with Marquardt's damping, or without a fold."""
        matrix = self.hessian + self.gauge
        if fold is not None:
            matrix -= self.hessians[fold]
        matrix.diagonal().add_(precision + damping * self.hessian.diagonal())
        return cholesky(matrix)

    def step(self, factor: Tensor, pull: Tensor, fold: int | None = None) -> Tensor:
        """`pull` is the prior's precision times the unknowns."""
        gradient = self.gradients.sum(0) - pull - (0 if fold is None else self.gradients[fold])
        return torch.cholesky_solve(gradient[:, None], factor)[:, 0]


def linearise(estimate: Estimate, filtered: Filtered) -> Equations:
    """At the estimate, whose pass of the filter this is."""
    data, model, size = estimate.data, estimate.model, len(estimate.unknowns)
    group, (_, m, n) = data.group, filtered.gains.shape
    n_folds = group.max(data.series.n_folds)
    hessians, gradients = (torch.zeros(n_folds, *[size] * k, dtype=torch.float64) for k in (2, 1))
    gauge, n_kept = torch.zeros_like(hessians[0]), 0
    whitened = torch.from_numpy(filtered.innovations * np.sqrt(filtered.precisions))
    chunks = filtered.sensitivities(
        lambda nodes: _features(model, nodes)[:, None],
        size,
        mixing=_mixing(model, filtered.nodes),
        n_blocks=data.n_learned,
        direct=data.direct_inputs,
        cuts=np.flatnonzero(np.diff(data.fold)) + 1,
        every=8 * n // m if data.hidden else len(whitened),
        width=len(model.basis.points),
    )
    for rows, slopes, states in chunks:
        jacobian, fold = torch.from_numpy(slopes).flatten(0, 1), data.fold[rows.start]
        hessians[fold] += gram(jacobian)
        gradients[fold] += whitened[rows].flatten() @ jacobian
        if data.hidden:
            gauge += gram(torch.from_numpy(states / data.units[:, None]).flatten(0, 1))
            n_kept += len(states) * n
    temper = group.max(correlation_time(filtered))
    gauge = group.sum(gauge) / (GAUGE**2 * group.sum(n_kept) or 1.0)
    return Equations(group.sum(hessians) / temper, group.sum(gradients) / temper, gauge, temper)


def _features(model: Model, nodes: np.ndarray) -> np.ndarray:
    n = len(model.basis.scales)
    points, inputs = torch.from_numpy(nodes[:, :n]), torch.from_numpy(nodes[:, n:])
    return model.features(points / model.basis.scales, inputs if inputs.shape[1] else None).numpy()


def _mixing(model: Model, nodes: np.ndarray) -> np.ndarray:
    """From the components' sums of features to the velocity: (n, n), or one for each node."""
    scales, tangents, spectrum = model.basis.scales, model.basis.tangents, model.features.spectrum
    if not model.projected:
        return np.diag(scales.numpy())
    modes = spectrum.modes[:, : model.features.n_safe]
    projectors = (tangents @ tangents.mT).flatten(1)
    table = spectrum.table(modes.T @ (spectrum.probabilities[:, None] * projectors))
    points = torch.from_numpy(nodes[:, : len(scales)]) / scales
    values = torch.cat([spectrum.transitions(part) @ table for part in points.split(4096)])
    return (scales[:, None] * values.view(-1, len(scales), len(scales))).numpy()
