"""Choose a field in given coordinates: a trend alone, then modes beside it, then a manifold."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.arrows.scoring import contracts
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS
from torchsec.fitting.search import Trial
from torchsec.fitting.selection.drift import across_drift, withstands
from torchsec.fitting.selection.proposals import COARSE, HOPELESS, KERNEL_SIZES, Proposals
from torchsec.fitting.selection.trials import MARGIN, beats, is_exact
from torchsec.fitting.shooting.descent import Shot, measured
from torchsec.fitting.shooting.starts import from_arrows, from_parent, from_steps
from torchsec.geometry.dimension import estimate_dimension
from torchsec.geometry.landmarks import spacing

THIN_SIZES, CURVE_SIZES = (48, 96, 192, 384), (48, 96)
# Landmarks, and a width in their spacings. Held-out arrows cannot choose it: their error is
# mostly that of a few rare places.
FINE_KERNELS = ((448, 3.0), (1024, 3.0))
# For a linear field on many columns: ridges in units of their variance, and steps in crossings.
RIDGES, LAGS = (0.0, 1e-4, 1e-3), (0.5, 1.5, 3.0, 6.0)
# The margin, in fourth roots, that halves an error. A riskier kind of field has to pass it.
HALF = 0.16
# Forecasts within this many spreads are as good as any, and a manifold then keeps its attraction.
CLOSE_ENOUGH = 1e-3


class Search(Proposals):
    pushed: Trial[Shot] | None = None  # the best trend that inputs only add to
    drift: np.ndarray | None

    def _start(self, arrows: Trial[Validated], ridge: float = 0.0, lag: int = 1) -> Shot:
        shot = from_arrows(arrows.fitted, self.data, self.settings)
        if arrows is self.linear and self.data.series.step:
            shot = from_steps(shot, ridge, lag)
        return measured(shot, self.lengths[0])

    def fit(self, arrows: Trial[Validated], parent: Trial[Shot] | None) -> Trial[Shot]:
        """Shoot from the arrows or from a simpler field, whichever follows the rows better."""
        # A few outputs need about a turn to tell a hidden state from a change in the field.
        shot, length = self._start(arrows), self.lengths[: 1 + (self.data.readout is not None)][-1]
        if parent and parent.fitted.refined and self.trials.can_shoot(shot):
            heir = measured(from_parent(shot, parent.fitted), self.lengths[0])
            if self.blind or heir.misfit < shot.misfit:
                shot, length = heir, min(parent.candidate.window, self.lengths[:2][-1])
        return self.trials.shoot(arrows.candidate, shot, length)

    def first_trial(self) -> Trial[Shot]:
        """A quick one, to compare this state with others."""
        many, candidate = self.data.series.rows.shape[1] > FEW_COLUMNS, self.linear.candidate
        # A linear field can only ring down, unless inputs push it or many columns show overtones.
        if not self.driven and not many:
            arrows = min(self._polynomials[:3], key=lambda trial: trial.loss)
            return self.trials.score(arrows.candidate, self._start(arrows))
        if self.driven and self.trials.can_shoot(shot := self._start(self.linear)):
            return self.trials.shoot(candidate, shot, self.lengths[:2][-1])

        def scored(ridge: float, lag: int) -> Trial[Shot]:
            return self.trials.score(candidate, self._start(self.linear, ridge, lag))

        if self.driven or not self.data.series.step:
            return scored(0.0, 1)
        # They may be too many to shoot. Longer steps do some of that work: they weigh slow modes.
        tried = {ridge: scored(ridge, 1) for ridge in RIDGES}
        ridge = min(tried, key=lambda ridge: tried[ridge].loss)
        lags = {int(x * self.data.series.crossing / self.data.series.stride) for x in LAGS}
        longer = (scored(ridge, lag) for lag in sorted(lags) if 1 < lag < self.lengths[-1] / 4)
        return min([tried[ridge], *longer], key=lambda trial: trial.loss)

    def polynomials(self, first: Trial[Shot] | None) -> Trial[Shot]:
        """A trend alone."""
        if self.driven or self.data.series.rows.shape[1] > FEW_COLUMNS:
            first = first or self.first_trial()
        if self.driven and first:
            return self._driven_polynomials(first)
        best, lost, has_time = first, 0, self.trials.stage()
        for arrows in filter(self._worth_shooting, self._polynomials):
            again = best and arrows is self.linear and self.n_variables > FEW_COLUMNS
            if not again and (not best or has_time()):
                trial = self.fit(arrows, best)
                best, lost = (trial, 0) if beats(trial, best) else (best, lost + 1)
                if lost > 1 or is_exact(trial):
                    break
        if best is None:
            closest = min(self._polynomials, key=lambda trial: trial.loss)
            return self.trials.score(closest.candidate, self._start(closest))
        return best

    def _driven_polynomials(self, linear: Trial[Shot]) -> Trial[Shot]:
        """By degree, then by the way in for the inputs."""
        best = self.trials.lengthen(linear)
        self.drift, has_time = across_drift(best.fitted), self.trials.stage()
        if self.drift is not None and (free := self.polynomial(1, COUPLINGS[0])):
            drifting = self.trials.lengthen(self.fit(free, best))
            if beats(best, drifting, HALF / 2):
                self.drift = None
            else:
                best = drifting

        def better(degree: int, coupling: str) -> Trial[Shot]:
            if (
                is_exact(best)
                or not has_time()
                or not (arrows := self.polynomial(degree, coupling))
            ):
                return best
            trial, drifts = self.fit(arrows, best), self.drift is not None
            risky = coupling == COUPLINGS[-1] or (drifts and best.fitted.is_linear)
            won = beats(trial, best, HALF if risky else MARGIN)
            return trial if won and (not drifts or withstands(trial.fitted)) else best

        # Inputs will take it past the recorded range, where higher degrees run away.
        for degree in (2, 3):
            best = better(degree, COUPLINGS[0])
        self.pushed, degree, has_time = best, best.candidate.degree, self.trials.stage()
        for coupling in COUPLINGS[1:]:
            best = better(degree, coupling)
        # A wrong coupling can hide the degree.
        for higher in range(degree + 1, 4) if best.candidate.coupling != COUPLINGS[0] else ():
            best = better(higher, best.candidate.coupling)
        return best

    def kernels(self, best: Trial[Shot] | None) -> Trial[Shot]:
        """On ever more landmarks, in the flat space of the data."""
        trend = (best or self.linear).candidate
        propose = partial(self._kernel, min(trend.degree, 3), coupling=trend.coupling)
        last, parent, has_time = None, best, self.trials.stage()
        for size, finer in zip_longest(KERNEL_SIZES, KERNEL_SIZES[1:]):
            if best and (is_exact(best) or not has_time()):
                break
            arrows = propose(size)
            if last and arrows.fitted.features.size <= 1.2 * last.fitted.features.size:
                break
            promising = last is None or (not self.blind and arrows.loss < 0.7 * last.loss)
            if not promising and parent is not best:
                break
            if finer and not self.blind and arrows.loss > HOPELESS * propose(finer).loss:
                continue
            trial = self.fit(arrows, best)
            won = beats(trial, best) or (last and best and _closer(trial, best))
            last, parent, best = arrows, trial, trial if won else best
        assert best is not None
        return best

    def fine(self, best: Trial[Shot]) -> Trial[Shot]:
        """More modes than shooting can take, for clean rows of a field with sharp bends."""
        start = Candidate(self.rank, coupling=best.candidate.coupling)
        for size, spacings in FINE_KERNELS:
            explained = is_exact(best) or best.fitted.misfit < 3 * self.data.noise_share
            if explained or best.fitted.model.error > 10 * COARSE:
                break
            arrows = self._at_width(start, size, spacings, spacing)
            trial = self.trials.score(arrows.candidate, self._start(arrows))
            if trial.loss > HOPELESS**0.25 * best.loss:
                break
            best = trial if beats(trial, best) else best
        return best

    def manifolds(self, flat: Trial[Shot] | None) -> Iterator[Trial[Shot]]:
        """Fields that are held to the data's manifold, or to the mean of their cycles."""
        fixed = self.settings.basis.manifold_dim
        dimension = fixed or estimate_dimension(self.landmarks)
        own = (trial.fitted for trial in self.trials.made if trial.fitted.data is self.data)
        error = min((shot.model.error for shot in own), default=math.inf)
        start = Candidate(dimension, coupling="affine")
        if dimension < self.rank or flat is None:
            arrows = self._proposed(start, THIN_SIZES)
            fits = contracts(arrows.fitted) and arrows.fitted.error < 1.25 * error + 1e-6
            if flat is None or (fits and self._could_win(arrows, flat)):
                yield self.fit(arrows, None)
        if not fixed and not self.driven and min(dimension, self.rank) > 1 and error > 0.01:
            arrows = self._proposed(replace(start, dimension=1), CURVE_SIZES)
            if arrows.fitted.error < 2 * error:
                yield self.fit(arrows, None)

    def _could_win(self, arrows: Trial[Validated], flat: Trial[Shot]) -> bool:
        """A manifold that is only a thin attractor's outline leaves misfits that show at once."""
        limit = 2 * measured(flat.fitted, self.lengths[0]).misfit + CLOSE_ENOUGH
        return self._start(arrows).misfit < limit

    def choose(self, first: Trial[Shot] | None = None) -> Trial[Shot]:
        """The winner, going on from the first trial."""
        return self.beyond_trend(self.polynomials(first) if self.allows_trend else None)

    def beyond_trend(self, best: Trial[Shot] | None) -> Trial[Shot]:
        if best and self.drift is not None:  # modes would depend on how far it has got
            return self.trials.lengthen(best)
        if self.settings.basis.manifold_dim in (None, self.rank):
            pushed, coupled = self.pushed, best and best.candidate.coupling != COUPLINGS[0]
            # A richer way in for the inputs may only have stood in for the modes.
            unsure = coupled and pushed and best and not beats(best, pushed, HALF)
            best = self.kernels(best)
            if unsure and not beats(best, simpler := self.kernels(pushed)):
                best = simpler
            best = best if self.blind or self.n_variables > FEW_COLUMNS else self.fine(best)
        for thin in self.manifolds(best) if best is None or not self.blind else ():
            # On a tie the manifold wins, since only its orbits are sure to stay on it.
            if best is None or not beats(_floored(best), _floored(thin)):
                best = thin
        assert best is not None
        return self.trials.lengthen(best)


def _closer(finer: Trial[Shot], best: Trial[Shot]) -> bool:
    """Between two kernels whose forecasts tie, a clearly closer fit to the rows decides."""
    closer = finer.fitted.misfit < (1 - MARGIN) ** 4 * best.fitted.misfit
    return closer and best.candidate.kernel and finer.loss < best.loss


def _floored(trial: Trial[Shot]) -> Trial[Shot]:
    return replace(trial, losses=(trial.losses**4 + CLOSE_ENOUGH) ** 0.25)
