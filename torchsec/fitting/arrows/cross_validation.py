"""One set of features, scored by cross-validation on the arrows."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.held import on_all_samples, solve_held, tangent_part
from torchsec.fitting.regression.jacobians import Slopes, weigh_slopes
from torchsec.fitting.regression.least_squares import (
    all_moments,
    joint_moments,
    modes_in_reach,
    regress,
    split_moments,
)
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.prior import Prior
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.basis import DiffusionBasis, build_basis
from torchsec.geometry.embedding import (
    Embedding,
    fit_embedding,
    quadrature_embedding,
    summed_gradients,
    survival,
)
from torchsec.geometry.moments import Moments
from torchsec.geometry.spectrum import Spectrum

# A trend alone holds beyond the data, so its blend weight reaches this share of their radius
# further.
TREND_REACH = 0.5
# Inputs can take a system far from where it was recorded, and a linear one stays right there.
DRIVEN_REACH, DRIVEN_LINEAR_REACH = 1.5, 20.0


@dataclass(frozen=True)
class Validated:
    features: Features
    dimension: int
    moments: Moments  # of the arrows, then of the centred points
    first_fold: Moments  # of the arrows
    gradients: Tensor
    prior: Prior
    error: float  # cross-validated NMSE; with Jacobians, the geometric mean of theirs and this
    column_errors: Tensor  # (d,) cross-validated sums of squares
    variance: float  # the part of it that comes from fitting noise
    embedding: Embedding
    survival: float
    samples: Samples  # as they were scored: perhaps denoised or rescaled
    fold_errors: np.ndarray  # their mean is `error`
    left_out: Tensor  # (K, F, d) the coefficients without each fold
    slopes: Slopes | None
    coefficients: Tensor | None  # (F, d) with all the folds, if the field is held

    @property
    def spectrum(self) -> Spectrum:
        return self.features.spectrum

    @property
    def size(self) -> int:
        return len(self.spectrum.points)

    @property
    def bandwidth(self) -> float:
        return self.spectrum.bandwidth

    @property
    def thickness(self) -> float:
        """The distance of the samples, as they were given, from their projections."""
        denoiser = self.samples.denoiser
        return denoiser._facts.thickness if denoiser else self.embedding.misfit

    @property
    def point_error(self) -> float:
        """The NMSE of their projections."""
        return self.thickness**2 / float(self.spectrum.points.var(0).sum())

    def error_in(self, scales: Tensor) -> float:
        """The arrows' error, had the user's columns been divided by these scales."""
        weights = (self.samples.scales / scales).square()
        energy = float(split_moments(self.moments)[0].energy @ weights)
        return float(self.column_errors @ weights) / (energy or 1.0)

    def basis(self, embedding: Embedding) -> DiffusionBasis:
        samples, features, reach = self.samples, self.features, 0.0
        if samples.denoiser:
            embedding = replace(embedding, misfit=self.thickness)
        terms, driven = features.terms, features.coupling and not features.curved
        if features.n_modes == 1 or driven:
            radius = float((self.spectrum.points - self.spectrum.centre).norm(dim=1).max())
            slow_load = terms is not None and terms.axes.shape[1] < self.dimension
            free = driven and features.n_modes == 1 and (features.degree == 1 or slow_load)
            reach = radius * (
                DRIVEN_LINEAR_REACH if free else DRIVEN_REACH if driven else TREND_REACH
            )
        return build_basis(self.spectrum, embedding, self.dimension, samples.scales, reach)

    def solve(
        self, regression: LeastSquares, basis: DiffusionBasis | None = None
    ) -> tuple[Model, Tensor]:
        """Bring in the samples that the search did not see. Also returns their Gram matrix."""
        features, moments, samples = self.features, self.moments, self.samples
        embedding, slopes = self.embedding, self.slopes
        if self.coefficients is not None:
            return self._solve_held(self.coefficients, basis), split_moments(moments)[0].gram
        if samples.everything:
            if slopes:
                slopes = slopes.of_all(features, samples)
            else:
                count = modes_in_reach(features, self.prior, samples, regression)
                features = features.truncated(count)
            moments = all_moments(features, samples)
            if embedding.n_modes <= (count := features.n_modes) and count > 1:
                places = features.of_modes(split_moments(moments)[1])
                gradients = self.gradients[:count]
                embedding = fit_embedding(self.spectrum, places, gradients, self.dimension)
        basis, arrows = basis or self.basis(embedding), split_moments(moments)[0]
        model = regress(basis, features, arrows, self.first_fold, samples, regression, slopes)
        return model, arrows.gram

    def _solve_held(self, coefficients: Tensor, basis: DiffusionBasis | None) -> Model:
        features, samples, prior = self.features, self.samples, self.prior
        arrows = split_moments(self.moments)[0]
        if samples.everything:
            arrows = split_moments(all_moments(features, samples))[0]
            gains = features.gains(prior, arrows)
            coefficients = on_all_samples(samples, features, coefficients, gains)
        # The components alone would count the normal parts that they miss as noise.
        noise = min(prior.noise, self.error * float(arrows.energy.mean() / arrows.count))
        known = arrows, replace(prior, noise=noise), self.error
        basis = basis or self.basis(self.embedding)
        return Model(basis, features, coefficients, *known, hold=samples.hold)


def assess(
    features: Features, samples: Samples, regression: LeastSquares, dimension: int
) -> Validated:
    """Regress each component alone: far cheaper than the frame, and it ranks bases alike."""
    group, spectrum, kernel = samples.group, features.spectrum, features.n_modes > 1
    batches, values, folds = list(map(samples.fold, range(len(samples.folds)))), [], []
    gradients = spectrum.points.new_zeros(len(spectrum.decays), spectrum.points.shape[1])
    for batch in batches:
        transitions = spectrum.transitions(batch.points) if kernel else None
        if transitions is not None:
            gradients += summed_gradients(spectrum, transitions)
        values.append(features(batch.points, batch.inputs, transitions))
        folds.append(joint_moments(features, values[-1], batch).summed(group))
    moments = reduce(add, folds)
    gradients = group.sum(gradients)[: features.n_modes] / moments.count
    arrows, places = split_moments(moments)
    embedding, kept = quadrature_embedding(spectrum), 0.0
    if kernel:
        embedding = fit_embedding(spectrum, features.of_modes(places), gradients, dimension)
        kept = survival(spectrum, embedding, dimension)

    folds, evidence, slopes = [split_moments(fold)[0] for fold in folds], arrows, None
    first_fold = folds[0]
    if samples.jacobians is not None and samples.hold is None:
        basis = build_basis(spectrum, embedding, dimension)
        slopes = weigh_slopes(features, basis, arrows, samples, regression)
        folds, evidence = list(map(add, folds, slopes.folds)), arrows + slopes.whole
    prior = group.agree(features.choose_prior(evidence, regression))
    gains = features.gains(prior, evidence)
    others, whole = [evidence - fold for fold in folds], None
    if samples.hold is None:
        left_out = torch.stack([solve_by_component(x, gains).arrows for x in others])
    else:
        solved = solve_held(samples, values, [evidence, *others], gains)
        whole, left_out = solved[0], solved[1:]
    held_out = zip(values, left_out, batches, strict=True)
    misses = (tangent_part(samples, b.points, x @ c) - b.velocities for x, c, b in held_out)
    misfit = group.sum(torch.stack([x.square().sum(0) for x in misses]))
    fold_errors = len(folds) * misfit.sum(1).cpu().numpy() / (float(arrows.energy.sum()) or 1.0)
    if slopes:
        # With both noises unknown, the likelihood depends on the product of the two errors.
        fold_errors = np.sqrt(fold_errors * group.agree(slopes.fold_errors(left_out)))
    error = float(fold_errors.mean())
    error = error if math.isfinite(error) else math.inf
    signal = gains * moments.count
    variance = error * float((signal / (1 + signal)).sum() / moments.count)
    kept, variance = group.agree((kept, variance))
    return Validated(
        features=features,
        dimension=dimension,
        moments=moments,
        first_fold=first_fold,
        gradients=gradients,
        prior=prior,
        error=error,
        column_errors=misfit.sum(0),
        variance=variance,
        embedding=embedding,
        survival=kept,
        samples=samples,
        fold_errors=fold_errors,
        left_out=left_out,
        slopes=slopes,
        coefficients=whole,
    )
