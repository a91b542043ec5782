"""Known Jacobians as further rows of the regression: one for each sample and tangent."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.samples import Batch, Samples
from torchsec.fitting.regression.solve import posterior_root, solve_by_component
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.moments import Moments
from torchsec.support.group import Group

# Misfits come from sums of squares, whose rounding hides a smaller NMSE.
LEAST_NMSE = 1e-11
# A round about squares the error of exact Jacobians, so these reach that floor.
MAX_ROUNDS = 8
# The fit barely depends on the weight within this factor.
SETTLED = 1.5


@dataclass(frozen=True)
class Slopes:
    """The sums of the Jacobians' rows, weighted so that their noise is the arrows'."""

    basis: DiffusionBasis  # whose tangents they are taken along
    weight: float
    noise: float  # the variance of one component of an arrow
    folds: list[Moments]
    whole: Moments

    def fold_errors(self, left_out: Tensor) -> np.ndarray:
        """Each fold's NMSE, from the coefficients (K, F, d) that were fitted without it."""
        pairs = zip(self.folds, left_out, strict=True)
        misfits = np.array([float(fold.residual(solved).energy.sum()) for fold, solved in pairs])
        energy = float(self.whole.energy.sum()) or self.weight
        return np.maximum(len(misfits) * misfits / energy, LEAST_NMSE)

    def of_all(self, features: Features, samples: Samples) -> "Slopes":
        """With the samples that the search did not see."""
        n, d = features.spectrum.points.shape
        batches = samples.chunks(max(n, features.size) + d * (d + features.n_trend))
        whole = _sums(features, self.basis, batches, samples.group)
        return replace(self, whole=_weighted(whole, self.weight))


def _sums(
    features: Features, basis: DiffusionBasis, batches: Iterable[Batch], group: Group
) -> Moments:
    parts = (
        Moments.of(features.slopes(points, inputs, t), torch.einsum("bij,bj->bi", jacobians, t))
        for points, _, inputs, jacobians in batches
        for t in basis.tangent_frame(points).unbind(2)
    )
    return reduce(add, parts).summed(group)


def _weighted(sums: Moments, weight: float) -> Moments:
    return Moments(weight * sums.gram, weight * sums.cross, weight * sums.energy, sums.count)


def _variance(sums: Moments, solved: Tensor, n_fitted: float) -> float:
    """Of one component's noise: the misfit over the values that the fit leaves free."""
    least = LEAST_NMSE * (float(sums.energy.mean()) or 1.0) / float(sums.count)
    misfit = float(sums.residual(solved).energy.mean())
    return max(misfit / max(float(sums.count) - n_fitted, 1.0), least)


def weigh_slopes(
    features: Features,
    basis: DiffusionBasis,
    arrows: Moments,
    samples: Samples,
    regression: LeastSquares,
) -> Slopes:
    """Weigh each kind of row by one over its noise's variance, and refit until that settles.

    The first fit is to the arrows alone, so Jacobians that contradict them count for little.
    """
    group, weight = samples.group, 0.0
    folds = [_sums(features, basis, [samples.fold(k)], group) for k in range(len(samples.folds))]
    slopes = reduce(add, folds)
    for _ in range(MAX_ROUNDS):
        whole = arrows + _weighted(slopes, weight) if weight else arrows
        gains = features.gains(group.agree(features.choose_prior(whole, regression)), whole)
        solved, root = solve_by_component(whole, gains).arrows, posterior_root(whole, gains, 1.0)
        # The traces of the hat matrix over each kind of row.
        fitted = [float((root * (x.gram @ root)).sum()) for x in (arrows, slopes)]
        noise = group.agree(_variance(arrows, solved, fitted[0]))
        last, weight = weight, group.agree(noise / _variance(slopes, solved, weight * fitted[1]))
        if 1 / SETTLED < last / weight < SETTLED:
            break
    folds = [_weighted(fold, weight) for fold in folds]
    return Slopes(basis, weight, noise, folds, _weighted(slopes, weight))
