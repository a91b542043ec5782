"""Choose a field for a recording: arrows propose, shooting fits, held-out forecasts decide."""

import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchsec.fitting.regression.least_squares import VISIBLE, split_moments
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.selection.cross_validation import Validated
from torchsec.fitting.selection.forecasts import FLOOR, Forecasts
from torchsec.fitting.selection.scoring import contracts
from torchsec.fitting.selection.search import choose_basis
from torchsec.fitting.selection.selector import Candidate, Selector, Trial
from torchsec.fitting.selection.shape import landmarks_for
from torchsec.fitting.selection.trend import couplings, degrees, linear_trial, selector_for
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot, iteration_cost, measured, shoot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.geometry.dimension import estimate_dimension
from torchsec.geometry.moments import Moments

DEBUG = os.environ.get("DEBUG")
# Shooting's windows, in crossings: from a quarter of a turn to sixteen turns.
WINDOWS = (1.5, 6.0, 24.0, 96.0)
# Shooting is cubic in the coefficients, and its sensitivities in the state's variables.
MAX_UNKNOWNS, MAX_VARIABLES = 1400, 64
# The multiplications that one fit to windows of one length may take: about a second's.
BUDGET = 3e10
KERNEL_SIZES, THIN_SIZES, CURVE_SIZES = (48, 144, 384), (48, 96, 192, 384), (48, 96)
# Smoothing makes the errors of a state and of its velocity depend on each other. A fine basis can
# learn that, and so score a little better on held-out arrows while it is in truth worse.
ARROW_MARGIN = 0.03
# Arrows this many times worse than the best so far are not worth shooting.
HOPELESS = 3.0
# Losses are fourth roots, so this is 4% of the error.
MARGIN = 0.01
# Forecasts within this many spreads are as good as any, and a manifold then keeps its attraction.
CLOSE_ENOUGH = 1e-3


@dataclass
class Search:
    """In one choice of coordinates. It keeps every trial, for the check of the final model."""

    data: Measurements
    forecasts: Forecasts
    settings: Settings
    refine: bool
    budget: float = BUDGET

    def __post_init__(self) -> None:
        self.samples = self.data.samples(rescale=self.settings.basis.bandwidth is None)
        self.landmarks = landmarks_for(self.samples, self.settings)
        self.linear = linear_trial(self.samples, self.landmarks, self.settings)
        self.selector: Selector[Shot] = Selector(self._unused, MARGIN, caution=1.0)
        self.trials: list[Trial[Shot]] = []
        series = self.data.series
        longest = int(np.diff(self.data.pieces).max())
        lengths = (max(round(x * series.crossing / series.stride), 2) for x in WINDOWS)
        self.lengths = sorted({min(length, longest) for length in lengths})
        self.n_variables = self.data.guesses.shape[1]

    def _unused(self, candidate: Candidate) -> Trial[Shot]:
        raise NotImplementedError

    def score(self, candidate: Candidate, shot: Shot) -> Trial[Shot]:
        t0 = time.process_time()
        losses = self.forecasts.losses(self.forecasts.predict(shot, self.memory(shot)))
        self.trials.append(trial := Trial(candidate, shot, losses))
        if DEBUG:
            c = candidate
            print(f"{time.process_time():6.1f} ({time.process_time()-t0:.2f}) n={self.n_variables} dim={c.dimension} L={c.n_landmarks if c.kernel else 0}/{shot.model.features.n_modes} bw={c.bandwidth:.2g} p={c.degree} {c.coupling} w={c.window} P={shot.model.coefficients.numel()} arrows={shot.model.error:.2g} misfit={shot.misfit:.3g} widths={shot.widths[0]:.0e},{shot.widths[1]:.0e} err={trial.loss**4:.3g}", flush=True)
        return trial

    def memory(self, shot: Shot) -> int:
        """A middling one for all trials. The winner's is chosen later."""
        return 0 if self.n_variables > MAX_VARIABLES else 4

    def _first_shot(self, arrows: Validated) -> Shot:
        """The arrows' own regression, without the modes that their noise hides."""
        features, data, prior = arrows.features, self.data, arrows.prior
        moments, basis = split_moments(arrows.moments)[0], arrows.basis(arrows.embedding)
        if features.n_modes > 1:
            visible = int((prior.gains(features.decays) * moments.count > VISIBLE / 100).sum())
            least = max(features.n_modes // 3, 2 * arrows.dimension + 1)
            wanted = getattr(self.settings.regression, "n_functions", None)
            features = features.truncated(wanted or max(visible, least))
        moments, thin = moments.truncated(features.size), bool(basis.tangents.shape[2])
        solved = solve_by_component(moments, features.gains(prior, moments)).arrows
        model = Model(basis, features, solved, moments, prior, arrows.error, thin, thin)
        model = model.pulled(self.settings.attraction, thin * model.speed / basis.bandwidth)
        share = float(prior.gains(features.decays).sum()) * prior.noise / (model.speed**2 or 1.0)
        widths = 1.0, min(max(share * self.n_variables, arrows.error / 10, 1e-20), 1e4)
        left_out = arrows.left_out[:, : features.size]
        # Rows that are the state need no guess; it is only for a start that was not measured.
        deviation = data.spread * (1.0 if data.readout is None else 0.05)
        noise = data.output_units * math.sqrt(min(arrows.error, 1.0) + 1e-18)
        shot = Shot(model, data, left_out, data.guesses, noise, deviation, widths)
        return measured(shot, self.lengths[0])

    def _inherit(self, shot: Shot, parent: Shot) -> Shot:
        """The parent's field, on the new features."""
        model, rows = shot.model, self.data.active
        states, scales = torch.from_numpy(parent.states[rows]), model.basis.scales
        inputs = None if self.data.inputs is None else torch.from_numpy(self.data.inputs[rows])
        arrows = parent.model.flow().velocity(states, inputs) / scales
        moments = Moments.of(model.features(states / scales, inputs), arrows)
        gains = model.features.gains(model.prior, model.moments)
        gains[: model.features.n_trend] = 1e12 / moments.count
        solved = solve_by_component(moments, gains).arrows
        model, widths = replace(model, coefficients=solved), (parent.widths[0], shot.widths[1])
        shot = replace(parent, model=model, left_out=shot.left_out, widths=widths, refined=False)
        return measured(shot, self.lengths[0])

    def fit(self, arrows: Trial[Validated], parent: Trial[Shot] | None) -> Trial[Shot]:
        """Shoot from the arrows or from a simpler field, whichever follows the rows better."""
        shot, candidate = self._first_shot(arrows.fitted), arrows.candidate
        size = shot.model.coefficients.numel()
        if not self.refine or size > 1.25 * MAX_UNKNOWNS or self.n_variables > MAX_VARIABLES:
            return self.score(candidate, shot)
        length = self.lengths[0]
        if parent and parent.fitted.refined:
            heir = self._inherit(shot, parent.fitted)
            if heir.misfit < shot.misfit:
                shot, length = heir, parent.candidate.window
        trial = self.score(replace(candidate, window=length), shoot(shot, length, self.budget))
        return self.lengthen(trial) if 8 * iteration_cost(shot) < self.budget else trial

    def lengthen(self, trial: Trial[Shot]) -> Trial[Shot]:
        """Longer windows, for as long as they forecast no worse."""
        for length in self.lengths:
            if length > trial.candidate.window and trial.fitted.refined and not _exact(trial):
                shot = shoot(trial.fitted, length, self.budget)
                longer = self.score(replace(trial.candidate, window=length), shot)
                if not longer.loss < trial.loss:
                    break
                trial = longer
        return trial

    def polynomials(self, most_unknowns: int = MAX_UNKNOWNS // 2) -> Trial[Shot]:
        """A trend alone: by degree, and by the way in for the inputs."""
        score, fitted = selector_for(self.linear, self.settings).score, self.linear.fitted
        proposed = [self.linear]
        for degree in degrees(fitted.spectrum, float(fitted.moments.count)):
            for coupling in couplings(self.samples):
                candidate = replace(self.linear.candidate, degree=degree, coupling=coupling)
                if candidate != self.linear.candidate:
                    trial = score(candidate)
                    if trial.fitted.features.size * self.n_variables > most_unknowns:
                        break
                    proposed.append(trial)
        proposed.sort(key=lambda trial: trial.fitted.features.size)
        bar = HOPELESS * min(trial.loss for trial in proposed)
        best, lost = None, 0
        for arrows in proposed:
            # Spline slopes are biased, so exact arrows say no more of a degree than good ones.
            if arrows.loss <= max(bar, 1e-5) or (arrows is self.linear and self.samples.drive):
                trial = self.fit(arrows, best)
                won = best is None or self.selector.beats(trial, best)
                best, lost = (trial, 0) if won else (best, lost + 1)
                if lost >= 1 + len(couplings(self.samples)) or (best and _exact(best)):
                    break
        assert best is not None
        return best

    def _proposed(self, start: Candidate, sizes: tuple[int, ...]) -> Trial[Validated]:
        arguments = self.samples, self.landmarks, self.settings, start
        return choose_basis(*arguments, sizes=sizes, margin=ARROW_MARGIN)

    def kernels(self, best: Trial[Shot] | None, sizes: tuple[int, ...]) -> Trial[Shot]:
        """Modes beside the trend, on ever more landmarks, in the flat space of the data."""
        start = replace((best or self.linear).candidate, kernel=True)
        start = replace(start, degree=min(start.degree, 3), window=0)
        room = MAX_UNKNOWNS // self.n_variables if self.refine else 0
        start = replace(start, most_features=max(room, 64) if room else 0)
        last, parent = None, best
        for size in sizes:
            if best and _exact(best):
                break
            arrows = self._proposed(start, (size,))
            if last and arrows.fitted.features.size <= 1.2 * last.fitted.features.size:
                break
            promising = last is None or arrows.loss < 0.7 * last.loss
            if last and not promising and parent is not best:
                break
            last, parent = arrows, self.fit(arrows, best)
            best = parent if best is None or self.selector.beats(parent, best) else best
        assert best is not None
        return best

    def manifolds(self, flat: Trial[Shot] | None) -> Iterator[Trial[Shot]]:
        """Fields that are held to the data's manifold, or to the mean of their cycles."""
        rank, fixed = self.linear.candidate.dimension, self.settings.basis.manifold_dim
        dimension = fixed or estimate_dimension(self.landmarks)
        error = min((trial.fitted.model.error for trial in self.trials), default=math.inf)
        start = Candidate(dimension, coupling="affine")
        if dimension < rank or flat is None:
            arrows = self._proposed(start, THIN_SIZES)
            fits = contracts(arrows.fitted) and arrows.fitted.error < 1.25 * error + 1e-6
            if fits or flat is None:
                yield self.fit(arrows, None)
        if not fixed and dimension > 1 and rank > 1 and error > 0.01:
            arrows = self._proposed(replace(start, dimension=1), CURVE_SIZES)
            if arrows.fitted.error < 2 * error:
                yield self.fit(arrows, None)

    def choose(self, best: Trial[Shot] | None = None) -> Trial[Shot]:
        """The winner, going on from `best`."""
        rank = self.linear.candidate.dimension
        if best is None and self.settings.allows_trend_alone(rank):
            best = self.polynomials()
        if self.settings.basis.manifold_dim in (None, rank):
            best = self.kernels(best, KERNEL_SIZES)
        for thin in self.manifolds(best):
            # On a tie the manifold wins, since only its orbits are sure to stay on it.
            if best is None or not self.selector.beats(_floored(best), _floored(thin)):
                best = thin
        assert best is not None
        longer = any(x.candidate == replace(best.candidate, window=x.candidate.window) and x.candidate.window > best.candidate.window for x in self.trials)
        return best if longer else self.lengthen(best)


def _exact(trial: Trial[Shot]) -> bool:
    return trial.fitted.misfit < FLOOR / 3


def _floored(trial: Trial[Shot]) -> Trial[Shot]:
    return replace(trial, losses=(trial.losses**4 + CLOSE_ENOUGH) ** 0.25)
