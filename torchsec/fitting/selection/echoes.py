"""Fields on the outputs and their echoes, where only the outputs' rates have to be learned."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates.encoders import echo_rates
from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.prior import Prior, choose_prior
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.flow.terms import Terms
from torchsec.geometry.basis import build_basis
from torchsec.geometry.embedding import quadrature_embedding
from torchsec.geometry.landmarks import Landmarks
from torchsec.geometry.moments import Moments
from torchsec.geometry.spectrum import Spectrum, diffusion_maps

# A state is judged by how well it tells the outputs this many crossings ahead.
LEADS = (1.0, 3.0, 9.0)


@dataclass(frozen=True)
class Echoes:
    """A kernel on `size` landmarks, as wide as this share of the states' spread."""

    data: Measurements
    size: int
    width: float

    @cached_property
    def spectrum(self) -> Spectrum:
        points = torch.from_numpy(self.data.guesses[self.data.active])
        bandwidth = self.width * float(points.var(0).sum().sqrt())
        return diffusion_maps(Landmarks(points).take(self.size), bandwidth, None)

    def _regress(
        self, rows: np.ndarray, targets: np.ndarray, n_modes: int
    ) -> tuple[list[Moments], Moments, Prior]:
        """Each fold's moments on the modes, their sum, and the prior."""
        data, features = self.data, Features(self.spectrum, n_modes)
        fold, folds = data.series.fold[data.source[rows]], []
        for own in (fold == k for k in range(data.series.fold.max() + 1)):
            values = features(torch.from_numpy(data.guesses[rows[own]]))
            folds.append(Moments.of(values, torch.from_numpy(targets[own])))
        moments = reduce(add, folds)
        return folds, moments, choose_prior(moments, features.decays)

    def foresight(self) -> np.ndarray:
        """(K,) each fold's error in telling later outputs from the state: a cheap first sieve."""
        data, series = self.data, self.data.series
        leads = np.ceil(np.array(LEADS) * series.crossing / series.stride).astype(int)
        later = np.minimum(data.active[:, None] + leads, len(data.source) - 1)
        runs = series.run[data.source]
        kept = runs[later[:, -1]] == runs[data.active]
        targets = data.guesses[later[kept], : data.n_learned].reshape(kept.sum(), -1)
        decays = self.spectrum.decays
        folds, moments, prior = self._regress(data.active[kept], targets, len(decays))
        errors = torch.stack([_misfit(fold, moments, prior.gains(decays)) for fold in folds])
        errors = errors.unflatten(1, (len(LEADS), -1)).sum(2) / moments.energy.sum()
        return errors.clamp(min=1e-20).log().mean(1).div(2).exp().numpy()

    def shot(self, settings: Settings, most_modes: int) -> Shot:
        """The regression of the outputs' arrows on the modes, beside the echoes' known rates."""
        data, spectrum = self.data, self.spectrum
        n, r, count = data.guesses.shape[1], data.n_learned, min(len(spectrum.decays), most_modes)
        rows = data.active[np.isfinite(data.arrows[data.active, 0])]
        folds, moments, prior = self._regress(rows, data.arrows[rows, :r], count)
        gains, nothing = prior.gains(spectrum.decays[:count]), spectrum.decays[:0]
        axes, factors = torch.eye(n, dtype=gains.dtype), torch.arange(n + 1)[None]
        terms = Terms(axes, factors, nothing, nothing, nothing.view(0, 0), 0)
        features = Features(spectrum, count, terms)

        assert data.delay and data.series.step
        known = torch.from_numpy(echo_rates(r, n // r - 1, data.delay * data.series.step))
        solved = gains.new_zeros(len(folds) + 1, features.size, n)
        solved[:, : n + 1, r:] = torch.cat([spectrum.centre[None], axes]) @ known.T
        for coefficients, seen in zip(solved, [moments, *(moments - x for x in folds)], strict=True):
            coefficients[n + 1 :, :r] = solve_by_component(seen, gains).arrows
        misfit = sum(float(_misfit(fold, moments, gains).sum()) for fold in folds)
        error = max(misfit / float(moments.energy.sum()), 0.0)

        points, arrows = (torch.from_numpy(x[rows]) for x in (data.guesses, data.arrows))
        basis = build_basis(spectrum, quadrature_embedding(spectrum), n)
        whole = Moments.of(features(points), arrows)
        model = Model(basis, features, solved[0], whole, prior, error)
        share = float(gains.sum() * prior.noise * moments.count / moments.energy.mean())
        noise = data.output_units * math.sqrt(min(error, 1.0) + 1e-18)
        start = data, solved[1:], data.guesses, noise, data.spread, (1.0, min(share, 1e4))
        return Shot(model.pulled(settings.attraction, 0.0), *start).with_noise(noise)


def _misfit(fold: Moments, moments: Moments, gains: Tensor) -> Tensor:
    """Each column's sum of squares on a fold, after a fit to the others."""
    return fold.residual(solve_by_component(moments - fold, gains).arrows).energy
