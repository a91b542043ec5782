"""The smoothness prior on the coefficients, set by marginal likelihood."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.geometry.moments import Moments, cholesky, running_sum

SMOOTHNESS = (1.0, 1.5, 2.0, 3.0, 4.5, 7.0, 12.0, 30.0)
N_SCALES = 9
N_BINS = 48
# Sums of squares cancel at about this fraction, so a smaller noise cannot be measured.
NOISE_FLOOR = 1e-15


@dataclass(frozen=True)
class Prior:
    """Mode l has variance noise / ridge * (1 + rate_l / scale)^-smoothness.

    A mode's rate is -log of its Markov eigenvalue: its Laplace eigenvalue times bandwidth^2 / 4.
    """

    ridge: float
    scale: float
    smoothness: float
    noise: float  # the variance of one component of an arrow

    def gains(self, decays: Tensor) -> Tensor:
        """Each mode's prior variance over the noise's."""
        shape = (1 - decays.log() / self.scale) ** -self.smoothness
        return (shape / self.ridge).clamp(min=1e-30)


def choose_prior(
    moments: Moments,
    decays: Tensor,
    ridge: float | None = None,
    smoothness: float | None = None,
    n_free: int = 0,
) -> Prior:
    """Maximise the marginal likelihood over a grid, with the noise profiled out.

    In the basis that orthonormalises the modes at the samples, in order, the scores are taken
    to be independent. One factorisation then serves the whole grid. The first `n_free` features
    come before the modes, and have no prior.
    """
    factor = cholesky(moments.gram)
    powers = torch.linalg.solve_triangular(factor, moments.cross, upper=False).square().sum(1)
    total, width = float(moments.energy.sum()), moments.cross.shape[1]
    if total == 0:
        return Prior(ridge or 1.0, 1.0, smoothness or 2.0, 0.0)
    unexplained = max(total - float(powers.sum()), NOISE_FLOOR * total)
    n_values, powers = max(float(moments.count) - n_free, 1) * width, powers[n_free:]

    # Neighbouring modes have nearly one variance, so they share a bin.
    position = running_sum(torch.ones_like(decays)).sqrt()
    bins = (position * (N_BINS / position[-1])).long().unique_consecutive(return_inverse=True)[1]
    members = torch.nn.functional.one_hot(bins).to(decays)
    sizes, powers = members.sum(0), powers @ members
    rates = -decays.log() @ members / sizes
    log_samples = 2 * factor.diagonal()[n_free:].log() @ members / sizes

    exponents = decays.new_tensor(SMOOTHNESS if smoothness is None else [smoothness])
    scales = max(float(rates[-1]), 1e-3) * 3.0 ** (1 - decays.new_tensor(range(N_SCALES)))
    shapes = log_samples - exponents[:, None, None] * (rates / scales[:, None]).log1p()

    def losses(log_ridges: Tensor) -> tuple[Tensor, Tensor]:
        variances = 1 + (shapes[:, :, None] - log_ridges[..., None]).exp()
        noise = (unexplained + (powers / variances).sum(3)) / n_values
        return n_values * noise.log() + width * (variances.log() @ sizes), noise

    if ridge is None:
        log_ridges = decays.new_tensor(range(-42, 24, 3)).expand(*shapes.shape[:2], -1)
        best = log_ridges.gather(2, losses(log_ridges)[0].argmin(2, keepdim=True))
        log_ridges = best + decays.new_tensor(range(-4, 5)) / 2
    else:
        log_ridges = decays.new_full((*shapes.shape[:2], 1), math.log(ridge))
    loss, noise = losses(log_ridges)
    i, rest = divmod(int(loss.argmin()), loss[0].numel())
    j, k = divmod(rest, loss.shape[2])
    chosen = ridge or math.exp(log_ridges[i, j, k])
    return Prior(chosen, float(scales[j]), float(exponents[i]), float(noise[i, j, k]))
