"""A first guess on Laguerre filter states, where only the outputs' rates have to be learned."""

from functools import reduce
from operator import add

import numpy as np
import torch

from torchsec.coordinates.encoders import laguerre_rates
from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.prior import choose_prior
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.settings import Settings
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.flow.terms import Terms
from torchsec.geometry.basis import build_basis
from torchsec.geometry.embedding import quadrature_embedding
from torchsec.geometry.landmarks import Landmarks
from torchsec.geometry.moments import Moments
from torchsec.geometry.spectrum import check_size, diffusion_maps


def laguerre_guess(
    data: Measurements, settings: Settings, size: int, width: float, most_modes: int
) -> Estimate:
    """The outputs' arrows on the modes alone, beside the filter states' known rates.

    The kernel has `size` landmarks, and is `width` times as wide as the states' deviation.
    """
    rows, fixed = data.active[np.isfinite(data.arrows[data.active, 0])], settings.basis
    points, arrows = (torch.from_numpy(x[rows]) for x in (data.guesses, data.arrows))
    size = len(rows) if fixed.n_landmarks == "all" else fixed.n_landmarks or size
    check_size(size, fixed.n_eigenpairs)
    bandwidth = fixed.bandwidth or width * float(points.var(0).sum().sqrt())
    spectrum = diffusion_maps(Landmarks(points).take(size), bandwidth, fixed.n_eigenpairs)
    n, r, nothing = points.shape[1], data.n_learned, spectrum.decays[:0]
    axes, factors = torch.eye(n, dtype=points.dtype), torch.arange(n + 1)[None]
    terms = Terms(axes, factors, nothing, nothing, nothing.view(0, 0), 0)
    features = Features(spectrum, len(spectrum.decays), terms).truncated(most_modes)

    fold, values = data.series.fold[data.source[rows]], features(points)
    parts = [Moments.of(values[fold == k], arrows[fold == k]) for k in range(data.series.n_folds)]
    whole = reduce(add, parts)
    moments, *folds = (features.of_modes(x).columns(slice(r)) for x in (whole, *parts))
    prior = choose_prior(moments, features.decays)
    gains = prior.gains(features.decays)

    assert data.delay
    known = torch.from_numpy(laguerre_rates(r, n // r - 1, data.delay * data.series.interval))
    solved = gains.new_zeros(len(folds) + 1, features.size, n)
    solved[:, : n + 1, r:] = torch.cat([spectrum.centre[None], axes]) @ known.T
    for coefficients, seen in zip(solved, [moments, *(moments - x for x in folds)], strict=True):
        coefficients[n + 1 :, :r] = solve_by_component(seen, gains).arrows
    held_out = zip(folds, solved[1:, n + 1 :, :r], strict=True)
    misfit = sum(float(part.residual(x).energy.sum()) for part, x in held_out)
    error = max(misfit / float(moments.energy.sum()), 0.0)

    basis = build_basis(spectrum, quadrature_embedding(spectrum), n)
    model = Model(basis, features, solved[0], whole, prior, error).pulled(settings.attraction, 0.0)
    share = float(gains.sum() * prior.noise * moments.count / moments.energy.mean())
    return Estimate.first(model, data, solved[1:], (1.0, min(share, 1e4)))
