"""One basis, scored by cross-validation."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchsec.fitting.regression.prior import Prior, choose_prior
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.selection.selector import Candidate
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.embedding import Embedding, fit_embedding, summed_gradients, survival
from torchsec.geometry.moments import Moments
from torchsec.geometry.spectrum import Spectrum


@dataclass(frozen=True)
class Validated:
    spectrum: Spectrum
    moments: Moments  # of the arrows, then of the centred points
    first_fold: Moments  # of the arrows
    gradients: Tensor
    prior: Prior
    error: float  # cross-validated NMSE
    column_errors: Tensor  # (d,) cross-validated sums of squares
    variance: float  # the part of it that comes from fitting noise
    embedding: Embedding
    survival: float
    samples: Samples  # as they were scored: perhaps denoised or rescaled
    fold_errors: np.ndarray  # their mean is `error`

    @property
    def size(self) -> int:
        return len(self.spectrum.points)

    @property
    def bandwidth(self) -> float:
        return self.spectrum.bandwidth


def joint_moments(spectrum: Spectrum, features: Tensor, points: Tensor, arrows: Tensor) -> Moments:
    return Moments.of(features, torch.cat([arrows, points - spectrum.centre], 1))


def split_moments(moments: Moments) -> tuple[Moments, Moments]:
    d = moments.cross.shape[1] // 2
    return moments.columns(slice(d)), moments.columns(slice(d, None))


def assess(
    spectrum: Spectrum, samples: Samples, regression: LeastSquares, candidate: Candidate
) -> Validated:
    """Regress each component on the modes: far cheaper than the frame, and it ranks bases alike."""
    group, dimension = samples.group, candidate.dimension
    features, folds = [], []
    gradients = spectrum.points.new_zeros(len(spectrum.decays), spectrum.points.shape[1])
    for rows in samples.folds:
        transitions = spectrum.transitions(samples.points[rows])
        features.append((transitions @ spectrum.modes).div_(spectrum.decays))
        gradients += summed_gradients(spectrum, transitions)
        own = joint_moments(spectrum, features[-1], samples.points[rows], samples.velocities[rows])
        folds.append(own.summed(group))
    moments = reduce(add, folds)
    gradients = group.sum(gradients) / moments.count
    arrows, places = split_moments(moments)
    prior = choose_prior(arrows, spectrum.decays, regression.ridge, regression.smoothness)
    prior = group.agree(prior)
    gains = prior.gains(spectrum.decays)

    misfits = []
    for rows, held_out, fold in zip(samples.folds, features, folds, strict=True):
        solution = solve_by_component(arrows - split_moments(fold)[0], gains)
        misfits.append((held_out @ solution.arrows - samples.velocities[rows]).square().sum(0))
    misfit = group.sum(torch.stack(misfits))
    fold_errors = len(folds) * misfit.sum(1).cpu().numpy() / (float(arrows.energy.sum()) or 1.0)
    error = float(fold_errors.mean())
    error = error if math.isfinite(error) else math.inf
    signal = gains * moments.count
    variance = error * float((signal / (1 + signal)).sum() / moments.count)

    embedding = fit_embedding(spectrum, places, gradients, dimension)
    kept, variance = group.agree((survival(spectrum, embedding, dimension), variance))
    first = split_moments(folds[0])[0]
    return Validated(
        spectrum,
        moments,
        first,
        gradients,
        prior,
        error,
        misfit.sum(0),
        variance,
        embedding,
        kept,
        samples,
        fold_errors,
    )
