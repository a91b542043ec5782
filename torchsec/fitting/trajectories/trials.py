"""A recording's trials: the estimator fits each candidate, and held-out forecasts score it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from torchsec.filtering.noise import shares
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import Trial, beats, simplest, successive_halving
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import Estimator, iteration_cost, with_less_noise
from torchsec.fitting.trajectories.guesses import from_parent
from torchsec.fitting.trajectories.spaces import MAX_FILTERED
from torchsec.fitting.trajectories.validation import FLOOR, Forecasts

# The rounds of the search: how many trials take part, their rows, and the cost of each.
ROUNDS = ((math.inf, 1500, 0.12), (6, 3000, 0.4), (3, 6000, 1.0), (2, 6000, 2.0))
# No real system is in a model's family, and the best prediction of one row need not be the best
# of many. So coefficients are also fitted under these shares of the process noise.
SHARES = (1.0, 1e-2, 1e-4, 0.0)
# The estimator is cubic in the coefficients.
MAX_UNKNOWNS = 1400
# Losses are fourth roots, so this is 4% of the error.
MARGIN = 0.01
# Only a manifold is sure to keep its orbits, so errors up to this many deviations are free there.
CLOSE_ENOUGH = 1e-3


@dataclass(frozen=True)
class Progress:
    best: Estimate
    latest: Estimate  # where the estimator goes on
    rounds: int = 1
    settled: int = 0  # the rows on which it has nothing left to gain


def is_thin(estimate: Estimate) -> bool:
    return estimate.model.tangent and bool(estimate.model.rates.attraction)


@dataclass
class Trials:
    forecasts: Forecasts
    refine: bool
    ticks: Iterator[int]  # of a progress bar
    made: list[Trial[Progress]] = field(default_factory=list)

    def states(self, estimate: Estimate) -> np.ndarray:
        """At the selection's rows, each from the rows up to it."""
        data = estimate.data.selection()
        if not estimate.filters:
            return data.encoded[data.active]
        filtered = replace(estimate, data=data).filtered(estimate.noise)
        return filtered.states if math.isfinite(filtered.loss) else np.nan * filtered.states

    def losses(self, estimate: Estimate, held_out: bool = True) -> np.ndarray:
        next(self.ticks, None)
        data, forecasts = estimate.data.selection(), self.forecasts
        at = np.searchsorted(data.source[data.active], forecasts.future[:, 0])
        starts = self.states(estimate)[at.clip(max=len(data.active) - 1)]
        predicted = np.full_like(forecasts.truth, np.nan)
        if np.isfinite(starts).all():
            predicted = forecasts.predict(estimate, starts, held_out)
        return forecasts.losses(predicted, CLOSE_ENOUGH * is_thin(estimate))

    def guessed(self, guess: Estimate, candidate: Candidate = Candidate()) -> Trial[Progress]:  # noqa: B008
        """A first guess as it is."""
        return Trial(candidate, Progress(guess, guess), self.losses(guess))

    def enter(self, candidate: Candidate, guess: Estimate, parent: Trial[Progress] | None) -> None:
        """The first round, from the guess or from a field in the same state, whichever fits better."""
        if len(guess.data.units) > MAX_FILTERED or guess.data.delay:
            self.made.append(self.guessed(guess, candidate))
            return
        guess, heir = replace(guess, data=guess.data.selection(ROUNDS[0][1]), filters=True), None
        if parent and parent.fitted.best.filters:
            old = replace(parent.fitted.best, data=guess.data)
            guess = replace(guess, noise=old.noise, starts=old.starts, direct=old.direct)
            filtered = old.filtered(old.noise)
            if old.refined and math.isfinite(filtered.loss):
                heir = from_parent(guess, old, filtered.states)
                rival = guess.filtered(old.noise).loss
                heir = heir if heir.filtered(old.noise).loss < rival else None
        if heir is None or not self._affords(heir, 0):
            guess = Estimator(guess).fit_noise(3 if self.refine else 12).estimate
        if self._affords(guess, 0):
            unscored = Trial(candidate, Progress(guess, heir or guess), np.full(1, math.inf))
            self.made.append(self.advance(unscored, 0))
        else:
            trial = self.guessed(guess, candidate)
            self.made.append(replace(trial, fitted=Progress(guess, heir or guess)))

    def _affords(self, estimate: Estimate, number: int) -> bool:
        small = len(estimate.unknowns) <= 1.25 * MAX_UNKNOWNS
        small &= len(estimate.data.units) <= MAX_FILTERED
        return self.refine and small and iteration_cost(estimate) < 2 * ROUNDS[number][2]

    def advance(self, trial: Trial[Progress], number: int) -> Trial[Progress]:
        """One round's work: on to convergence, then to less process noise while that does no harm."""
        (_, n_rows, budget), progress = ROUNDS[number], trial.fitted
        best, latest = replace(trial, fitted=progress.best), progress.latest
        latest, settled = replace(latest, data=latest.data.selection(n_rows)), progress.settled
        if settled < len(latest.data.active) and self._affords(latest, number):
            settled = 0
            while budget > 0 and not settled:
                estimator = Estimator(replace(latest, filters=True))
                if not latest.filters:
                    estimator.fit_noise(3)
                converged, latest = estimator.run(budget), estimator.validated()
                budget -= estimator.spent
                new = Trial(trial.candidate, latest, self.losses(latest))
                lost, same = beats(best, new, MARGIN / 2), latest.share == best.fitted.share
                best = new if (not lost if same else beats(new, best, MARGIN / 2, 0.5)) else best
                if not converged:
                    break
                noisy = latest.share < 1 or (
                    math.isfinite(estimator.loss)
                    and shares(latest.noise, estimator.scores()).process > 1e-3 * estimator.n_cells
                )
                if (lost and not same) or not latest.share or not noisy or latest.misfit < FLOOR:
                    latest, settled = best.fitted, len(latest.data.active)
                else:
                    share = SHARES[SHARES.index(latest.share) + 1]
                    latest = with_less_noise(latest, share, estimator.filtered)
        return replace(best, fitted=Progress(best.fitted, latest, number + 1, settled))  # type: ignore[arg-type]

    def in_order(self) -> list[Trial[Progress]]:
        """Simplest first: a manifold, then the columns as they are, then by the coefficients."""

        def complexity(trial: Trial[Progress]) -> tuple[bool, bool, int]:
            best = trial.fitted.best
            return best.data.hidden, not is_thin(best), len(best.unknowns)

        return sorted(self.made, key=complexity)

    def leader(self) -> Trial[Progress]:
        return simplest(self.in_order(), MARGIN)

    def promote(self, trial: Trial[Progress], number: int) -> Trial[Progress]:
        """Give one trial a later round's work."""
        index = next(k for k, other in enumerate(self.made) if other is trial)
        self.made[index] = self.advance(trial, number)
        return self.made[index]

    def halve(self) -> None:
        survivors = [int(count) for count, _, _ in ROUNDS[1:]]
        self.made = successive_halving(self.in_order(), self.advance, survivors, MARGIN)
