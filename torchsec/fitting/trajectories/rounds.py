"""One candidate's work in each round of the search."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import Fitted, Trial, beats, simplest
from torchsec.fitting.trajectories.costs import iteration_cost, pass_cost
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import Estimator, with_less_noise, with_likely_noise
from torchsec.fitting.trajectories.guesses import from_parent
from torchsec.fitting.trajectories.spaces import MAX_FILTERED


class Round(NamedTuple):
    n_trials: int
    reach: float  # further work seldom makes up for this many times the leader's loss
    n_rows: int
    budget: float  # each trial's cost
    steep_budget: float  # and that of one whose descent is still steep


# Every candidate takes part in the first.
ROUNDS = (
    Round(0, math.inf, 1500, 0.1, 0.3),
    Round(5, 1.5, 3000, 0.3, 0.6),
    Round(3, 1.25, 6000, 0.8, 0.8),
    Round(2, 1.1, 6000, 2.0, 2.0),
)
# The budgets are for up to this many rows.
PLENTY = 5000
# Coarse rows each say more, and cost more, so the first round ends after this many time scales.
FIRST_TIME_SCALES = 400
# No real system is in a model's family, and the best prediction of one row need not be the best
# of many. So coefficients are also fitted under these shares of the process noise.
SHARES = (1.0, 1e-2, 1e-4, 0.0)
# The estimator is cubic in the coefficients. Families stay within this many, or are not refined.
MAX_UNKNOWNS = 1400
# A gain of less than this share of the loss, or about 1% of the error, is a tie.
MARGIN = 0.003


@dataclass(frozen=True)
class Progress:
    best: Estimate
    latest: Estimate  # where the estimator goes on
    rounds: int = 1
    settled: int = 0  # the rows on which it has nothing left to gain


def leader_of(trials: Iterable[Trial[Fitted]]) -> Trial[Fitted]:
    """Of trials that are given simplest first."""
    return simplest(trials, MARGIN, most=10 * MARGIN)


@dataclass(frozen=True)
class Rounds:
    losses: Callable[[Estimate], np.ndarray]  # on held-out rows
    refine: bool
    loop: bool  # under feedback, a fit with any but the likeliest noise is biased

    def first(
        self, candidate: Candidate, guess: Estimate, parent: Estimate | None
    ) -> Trial[Progress]:
        """From the guess or from a simpler field in the same state, whichever is likelier."""
        start, series = guess, guess.data.series
        if len(guess.data.units) <= MAX_FILTERED:
            n_rows: float = ROUNDS[0].n_rows
            if series.inputs is None:
                needed = 10 * len(guess.unknowns) / guess.data.outputs.shape[1]
                n_rows = min(
                    n_rows, max(FIRST_TIME_SCALES * series.time_scale / series.stride, needed)
                )
            guess = replace(guess, data=guess.data.selection(n_rows), filters=True)
            start = guess = self._likelier(guess, parent and replace(parent, data=guess.data))
            if candidate.deterministic and guess.share:
                start = with_less_noise(guess, 0.0).estimate
        trial = Trial(candidate, Progress(guess, start), np.full(1, math.inf))
        if self._affords(start, 0):
            return self.advance(trial, 0)
        return replace(trial, losses=self.losses(guess))

    def _likelier(self, guess: Estimate, parent: Estimate | None) -> Estimate:
        starts = [guess]
        if parent and parent.refined and math.isfinite((filtered := parent.filtered()).loss):
            if not (heir := from_parent(guess, parent, filtered.states)).share:
                return heir
            starts.append(replace(heir, share=1.0, working=None))
        fits = (Estimator(x).fit_noise(2 if self.refine else 12) for x in starts)
        return min(fits, key=lambda x: x.loss).estimate

    def _affords(self, estimate: Estimate, number: int) -> bool:
        small = len(estimate.unknowns) <= 1.25 * MAX_UNKNOWNS
        small &= len(estimate.data.units) <= MAX_FILTERED
        return self.refine and small and iteration_cost(estimate) < 2 * ROUNDS[number].budget

    def advance(self, trial: Trial[Progress], number: int) -> Trial[Progress]:
        """To convergence; after the first round, on to less process noise while no harm shows."""
        (_, _, n_rows, budget, steep_budget), latest = ROUNDS[number], trial.fitted.latest
        if number:  # and a longer recording is worth more work
            series, latest = latest.data.series, replace(latest, data=latest.data.selection(n_rows))
            more = min(max(len(series.rows) / series.stride / PLENTY, 1.0), 2.0)
            budget, steep_budget = more * budget, more * steep_budget
        if trial.fitted.settled >= len(latest.data.active) or not self._affords(latest, number):
            return replace(trial, fitted=replace(trial.fitted, rounds=number + 1))
        best, spent = Trial(trial.candidate, trial.fitted.best, trial.losses), 0.0
        estimator = Estimator(replace(latest, filters=True)).fit_noise(0 if latest.filters else 3)
        while True:
            converged = estimator.run(budget - spent, steep_budget - spent)
            latest, spent = estimator.validated(), spent + estimator.spent
            if latest.working:
                latest, spent = with_likely_noise(latest, 3), spent + 6 * pass_cost(latest)
            new = Trial(trial.candidate, latest, self.losses(latest))
            # More steps on the same likelihood need only not lose. Another likelihood has to win.
            lost, same = beats(best, new, MARGIN / 2), latest.share == best.fitted.share
            lost |= new.loss > (1 + 10 * MARGIN) * best.loss
            if (same and not lost) or beats(new, best, MARGIN / 2, caution=0.5):
                best = new
            if not (converged and number and spent < budget):
                progress = Progress(best.fitted, latest, number + 1)
                break
            if (lost and not same) or self.loop or not estimator.uses_process_noise():
                progress = Progress(best.fitted, best.fitted, number + 1, len(latest.data.active))
                break
            estimator = with_less_noise(latest, SHARES[SHARES.index(latest.share) + 1])
        return Trial(trial.candidate, progress, best.losses)
