"""Least squares for a field that is held to invariants: min |P(y) (f(y) - v)|^2.

The projection couples the components, so the normal equations are d times as many. Conjugate
gradients solve them without forming them, preconditioned by the regression of each component.
They start from that regression, and stop where held-out arrows do best: later steps add nearly
normal fields, which P hides, and which fit the noise.
"""

from functools import reduce
from operator import add

import torch
from torch import Tensor

from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.samples import Batch, Samples
from torchsec.fitting.regression.solve import posterior_factor, solve_by_component
from torchsec.geometry.moments import Moments

# Iterations end after PATIENCE of them have not lowered the held-out loss by the share GAIN.
MAX_ITERATIONS, PATIENCE, GAIN = 60, 4, 1e-3
# Passes over the samples that the search did not see.
N_PASSES = 3


def solve_held(
    samples: Samples, values: list[Tensor], moments: list[Moments], gains: Tensor
) -> Tensor:
    """(1 + K, F, d): the coefficients from all the folds, and then without each.

    Args:
        samples: With their `hold`.
        values: Each fold's features, (B, F).
        moments: The arrows' of all the folds, and then without each.
        gains: (F,) the coefficients' prior variances over the noise's.
    """
    assert samples.hold is not None
    group, deviations = samples.group, gains.sqrt()[:, None, None]
    units = samples.hold.found.scales / samples.scales  # in which P is orthogonal
    batches = list(map(samples.fold, range(len(values))))
    normals = [samples.hold.normals(x.points * samples.scales) for x in batches]
    factors = torch.stack([posterior_factor(x, gains) for x in moments])

    def product(z: Tensor, with_arrows: bool) -> tuple[Tensor, Tensor]:
        """Half the loss's gradient at whitened coefficients (F, 1 + K, d); held-out misses."""
        total, held_out = torch.zeros_like(z), []
        for k, (x, batch, normal) in enumerate(zip(values, batches, normals, strict=True)):
            missed = (x @ (deviations * z).flatten(1)).unflatten(1, z.shape[1:])
            if with_arrows:
                missed -= (batch.velocities / units)[:, None]
            missed = normal.tangent(missed)
            held_out.append(missed[:, k + 1].clone())
            missed[:, k + 1] = 0
            total += (x.T @ missed.flatten(1)).view_as(z)
        return deviations * group.sum(total) + z, torch.cat(held_out)

    def preconditioned(r: Tensor) -> Tensor:
        return torch.cholesky_solve(r.transpose(0, 1), factors).transpose(0, 1)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((0, 2))[:, None]

    z = preconditioned(deviations * torch.stack([x.cross / units for x in moments], 1))
    slope, misses = product(z, True)
    folds = 1 + torch.repeat_interleave(torch.tensor(list(map(len, values)), device=z.device))
    best, least, n_idle = z, samples.total(misses.square().sum()), 0
    direction = -preconditioned(slope)
    size = -dot(slope, direction)
    for _ in range(MAX_ITERATIONS):
        bent, change = product(direction, False)
        length = size / dot(direction, bent).clamp(min=1e-300)
        z, slope = z + length * direction, slope + length * bent
        misses += length[folds] * change
        loss, n_idle = samples.total(misses.square().sum()), n_idle + 1
        if group.agree(loss < (1 - GAIN) * least):
            best, least, n_idle = z, loss, 0
        elif n_idle == PATIENCE:
            break
        steepest, before = preconditioned(slope), size.clamp(min=1e-300)
        size = dot(slope, steepest)
        direction = size / before * direction - steepest
    return group.agree((deviations * best * units).transpose(0, 1).contiguous())


def tangent_part(samples: Samples, points: Tensor, vectors: Tensor) -> Tensor:
    """P applied to vectors (B, d), in the scaled columns."""
    if samples.hold is None:
        return vectors
    rows, scales = points * samples.scales, samples.scales
    return samples.hold.tangent(rows, (vectors * scales)[:, None])[:, 0] / scales


def on_all_samples(
    samples: Samples, features: Features, coefficients: Tensor, gains: Tensor
) -> Tensor:
    """Steps of expectation-maximisation, which fill the arrows' normal parts in from the fit."""

    def completed(batch: Batch) -> Moments:
        values = features(batch.points, batch.inputs)
        own = values @ coefficients
        return Moments.of(values, own + tangent_part(samples, batch.points, batch.velocities - own))

    assert samples.hold is not None
    width = (
        len(features.spectrum.points) + features.size + samples.hold.found.derivatives[0].numel()
    )
    for _ in range(N_PASSES):
        moments = reduce(add, map(completed, samples.chunks(width))).summed(samples.group)
        coefficients = samples.group.agree(solve_by_component(moments, gains).arrows)
    return coefficients
