"""Choose a field for a recording: arrows propose, shooting fits, held-out forecasts decide."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product, starmap

import torch

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.fitting.regression.least_squares import VISIBLE, split_moments
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.selection.cross_validation import Validated
from torchsec.fitting.selection.scoring import contracts
from torchsec.fitting.selection.search import choose_basis
from torchsec.fitting.selection.selector import Candidate, Trial
from torchsec.fitting.selection.shape import landmarks_for
from torchsec.fitting.selection.trend import couplings, degrees, linear_trial, selector_for
from torchsec.fitting.selection.trials import MAX_UNKNOWNS, Trials, beats, is_exact, window_lengths
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot, measured
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.geometry.dimension import estimate_dimension
from torchsec.geometry.moments import Moments

KERNEL_SIZES, THIN_SIZES, CURVE_SIZES = (48, 144, 384), (48, 96, 192, 384), (48, 96)
# Smoothing makes the errors of a state and of its velocity depend on each other. A fine basis can
# learn that, and so score a little better on held-out arrows while it is in truth worse.
ARROW_MARGIN = 0.03
# Arrows this many times worse than the best so far are not worth shooting.
HOPELESS = 3.0
# Hidden state is tried many times over, and these few landmarks are enough for a trend's gate.
GATE_LANDMARKS = 48
# Forecasts within this many spreads are as good as any, and a manifold then keeps its attraction.
CLOSE_ENOUGH = 1e-3


@dataclass
class Search:
    """In one choice of coordinates."""

    data: Measurements
    settings: Settings
    trials: Trials

    def __post_init__(self) -> None:
        settings, fixed = self.settings, self.settings.basis
        self.samples = self.data.samples(rescale=fixed.bandwidth is None)
        self.landmarks = landmarks_for(self.samples, settings)
        if self.data.chain.observer and not (fixed.n_landmarks or fixed.n_eigenpairs):
            settings = replace(settings, basis=replace(fixed, n_landmarks=GATE_LANDMARKS))
        self.linear = linear_trial(self.samples, self.landmarks, settings)
        self.allows_trend = settings.allows_trend_alone(self.linear.candidate.dimension)
        self.shortest, self.n_variables = window_lengths(self.data)[0], self.data.guesses.shape[1]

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
        return measured(shot, self.shortest)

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
        return measured(shot, self.shortest)

    def fit(self, arrows: Trial[Validated], parent: Trial[Shot] | None) -> Trial[Shot]:
        """Shoot from the arrows or from a simpler field, whichever follows the rows better."""
        shot, length = self._first_shot(arrows.fitted), self.shortest
        if parent and parent.fitted.refined and self.trials.can_shoot(shot):
            heir = self._inherit(shot, parent.fitted)
            if heir.misfit < shot.misfit:
                shot, length = heir, parent.candidate.window
        return self.trials.shoot(arrows.candidate, shot, length)

    def _polynomial(self, degree: int, coupling: str) -> Trial[Validated] | None:
        candidate = replace(self.linear.candidate, degree=degree, coupling=coupling)
        if candidate == self.linear.candidate:
            return self.linear
        trial = selector_for(self.linear, self.settings).score(candidate)
        return trial if 2 * trial.fitted.features.size * self.n_variables <= MAX_UNKNOWNS else None

    @cached_property
    def _polynomials(self) -> list[Trial[Validated]]:
        """Smallest first."""
        fitted = self.linear.fitted
        kinds = product(degrees(fitted.spectrum, float(fitted.moments.count)), couplings(self.samples))
        found = filter(None, starmap(self._polynomial, kinds))
        return sorted(found, key=lambda trial: trial.fitted.features.size)

    def first_trial(self) -> Trial[Shot]:
        """A quick one, to compare this state with others."""
        if self.samples.drive or self.data.series.rows.shape[1] > FEW_COLUMNS:
            return self.fit(self.linear, None)
        # A linear field can only ring down, unless inputs push it or many columns show overtones.
        arrows = min((x for x in self._polynomials if x.candidate.degree <= 3), key=lambda x: x.loss)
        return self.trials.score(arrows.candidate, self._first_shot(arrows.fitted))

    def like(self, candidate: Candidate, parent: Trial[Shot]) -> Trial[Shot]:
        """The trend that did best in other coordinates."""
        arrows = self._polynomial(candidate.degree, candidate.coupling)
        return parent if arrows is None or arrows is self.linear else self.fit(arrows, parent)

    def polynomials(self, best: Trial[Shot] | None = None) -> Trial[Shot]:
        """A trend alone: by degree, and by the way in for the inputs."""
        driven, lost = bool(self.samples.drive), 0
        # Spline slopes are biased, so exact arrows say no more of a degree than good ones.
        bar = max(HOPELESS * min(trial.loss for trial in self._polynomials), 1e-5)
        for arrows in self._polynomials:
            done = best and best.fitted.refined and best.fitted.model.features is arrows.fitted.features
            if not done and (arrows.loss <= bar or (driven and arrows is self.linear)):
                trial = self.fit(arrows, best)
                best, lost = (trial, 0) if beats(trial, best) else (best, lost + 1)
                if lost > len(couplings(self.samples)) or is_exact(trial):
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
        room = MAX_UNKNOWNS // self.n_variables if self.trials.refine else 0
        start = replace(start, most_features=max(room, 64) if room else 0)
        last, parent = None, best
        for size in sizes:
            if best and is_exact(best):
                break
            arrows = self._proposed(start, (size,))
            if last and arrows.fitted.features.size <= 1.2 * last.fitted.features.size:
                break
            promising = last is None or arrows.loss < 0.7 * last.loss
            if last and not promising and parent is not best:
                break
            last, parent = arrows, self.fit(arrows, best)
            best = parent if beats(parent, best) else best
        assert best is not None
        return best

    def manifolds(self, flat: Trial[Shot] | None) -> Iterator[Trial[Shot]]:
        """Fields that are held to the data's manifold, or to the mean of their cycles."""
        rank, fixed = self.linear.candidate.dimension, self.settings.basis.manifold_dim
        dimension = fixed or estimate_dimension(self.landmarks)
        own = (trial.fitted for trial in self.trials.made if trial.fitted.data is self.data)
        error = min((shot.model.error for shot in own), default=math.inf)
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

    def choose(self, first: Trial[Shot] | None = None) -> Trial[Shot]:
        """The winner, going on from the first trial."""
        return self.beyond_trend(self.polynomials(first) if self.allows_trend else None)

    def beyond_trend(self, best: Trial[Shot] | None) -> Trial[Shot]:
        rank, best = self.linear.candidate.dimension, best if self.allows_trend else None
        if self.settings.basis.manifold_dim in (None, rank):
            best = self.kernels(best, KERNEL_SIZES)
        for thin in self.manifolds(best):
            # On a tie the manifold wins, since only its orbits are sure to stay on it.
            if best is None or not beats(_floored(best), _floored(thin)):
                best = thin
        assert best is not None
        return self.trials.lengthen(best)


def _floored(trial: Trial[Shot]) -> Trial[Shot]:
    return replace(trial, losses=(trial.losses**4 + CLOSE_ENOUGH) ** 0.25)
