"""A recording's trials: the estimator fits each candidate, and held-out forecasts score it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import Trial, beats, simplest, successive_halving
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import (
    Estimator,
    iteration_cost,
    with_less_noise,
    with_likely_noise,
)
from torchsec.fitting.trajectories.guesses import from_parent
from torchsec.fitting.trajectories.spaces import MAX_FILTERED
from torchsec.fitting.trajectories.validation import Forecasts

# The rounds of the search: how many trials take part, their rows, and the cost of each.
ROUNDS = ((math.inf, 1500, 0.12), (5, 3000, 0.3), (2, 6000, 0.9), (1, 6000, 2.5))
# In the first two rounds a steep descent may take this many times as much.
OVERDRAFT = 2.5
# No real system is in a model's family, and the best prediction of one row need not be the best
# of many. So coefficients are also fitted under these shares of the process noise.
SHARES = (1.0, 1e-2, 1e-4, 0.0)
# The estimator is cubic in the coefficients.
MAX_UNKNOWNS = 1400
# Losses are fourth roots, so this is 4% of the error.
MARGIN = 0.003
# And rises by this for as many coefficients as cells, which held-out rows of the same recording flatter.
OPTIMISM = 0.05
# Further work seldom makes up for this many times the leader's loss: five times its error.
REACH = 1.5
# Only a manifold is sure to keep its orbits, so errors up to this many deviations are free there.
CLOSE_ENOUGH = 3e-4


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
    from_rows: bool  # whether every other forecast starts at a row as it is, as a solver's does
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
        starts = self.states(estimate)[at := at.clip(max=len(data.active) - 1)]
        if self.from_rows:
            starts[::2] = data.encoded[data.active[at[::2]]]
        predicted = np.full_like(forecasts.truth, np.nan)
        if np.isfinite(starts).all():
            predicted = forecasts.predict(estimate, starts, held_out, bounded=not held_out)
        optimism = OPTIMISM * min(
            len(estimate.unknowns) / data.series.rows[data.source[data.active]].size, 1
        )
        return (1 + optimism) * forecasts.losses(predicted, CLOSE_ENOUGH * is_thin(estimate))

    def guessed(self, guess: Estimate, candidate: Candidate = Candidate()) -> Trial[Progress]:  # noqa: B008
        """A first guess as it is."""
        return Trial(candidate, Progress(guess, guess), self.losses(guess))

    def enter(self, candidate: Candidate, guess: Estimate, parent: Estimate | None) -> None:
        """The first round, from the guess or from a simpler field, whichever fits better."""
        start = guess
        if len(guess.data.units) <= MAX_FILTERED:
            # Coarse rows each say more, and cost more.
            series, cells = guess.data.series, len(guess.unknowns) / guess.data.outputs.shape[1]
            n_rows = min(
                ROUNDS[0][1],
                max(
                    400 * series.time_scale / series.stride,
                    10 * cells,
                    1500 * (series.inputs is not None),
                ),
            )
            guess = replace(guess, data=guess.data.selection(n_rows), filters=True)
            start = guess = self._likelier(guess, parent and replace(parent, data=guess.data))
            if candidate.deterministic and guess.share:
                start = with_less_noise(guess, 0.0).estimate
        trial = Trial(candidate, Progress(guess, start), np.full(1, math.inf))
        affordable = self._affords(start, 0)
        self.made.append(
            self.advance(trial, 0) if affordable else replace(trial, losses=self.losses(guess))
        )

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
        return self.refine and small and iteration_cost(estimate) < 2 * ROUNDS[number][2]

    def advance(self, trial: Trial[Progress], number: int) -> Trial[Progress]:
        """One round's work: to convergence, and then to less process noise while that does no harm."""
        (_, n_rows, budget), progress = ROUNDS[number], trial.fitted
        best: Trial[Any] = replace(trial, fitted=progress.best)
        latest = progress.latest
        latest = replace(latest, data=latest.data.selection(n_rows)) if number else latest
        if progress.settled >= len(latest.data.active) or not self._affords(latest, number):
            return replace(trial, fitted=replace(progress, rounds=number + 1))
        estimator = Estimator(replace(latest, filters=True)).fit_noise(0 if latest.filters else 3)
        while True:
            converged, latest = (
                estimator.run(budget, 1.0 if number > 1 else OVERDRAFT),
                estimator.validated(),
            )
            latest, budget = (
                with_likely_noise(latest, 4) if latest.working else latest,
                budget - estimator.spent,
            )
            new = Trial(trial.candidate, latest, self.losses(latest))
            lost, same = beats(best, new, MARGIN / 2), latest.share == best.fitted.share
            if not lost if same else beats(new, best, MARGIN / 2, 0.5):
                best = new
            if not (converged and number and budget > 0):
                return replace(best, fitted=Progress(best.fitted, latest, number + 1))
            if (lost and not same) or not estimator.uses_process_noise():
                return replace(
                    best,
                    fitted=Progress(best.fitted, best.fitted, number + 1, len(latest.data.active)),
                )
            estimator = with_less_noise(latest, SHARES[SHARES.index(latest.share) + 1])

    def in_order(self) -> list[Trial[Progress]]:
        """Simplest first: a manifold, then the columns as they are, then by the coefficients."""

        def complexity(trial: Trial[Progress]) -> tuple[bool, bool, int]:
            best = trial.fitted.best
            return best.data.hidden, not is_thin(best), len(best.unknowns)

        return sorted(self.made, key=complexity)

    def leader(self) -> Trial[Progress]:
        return simplest(self.in_order(), MARGIN)

    def winner(self) -> Trial[Progress]:
        """The leader; but where forecasts tie, as noise makes them, the likelihood may not.

        So among ties in its state, the Bayesian information criterion decides.
        """
        leader, best = self.leader(), min(self.made, key=lambda trial: trial.loss)
        own = leader.fitted.best
        tied = [
            x
            for x in self.made
            if x.fitted.best.data.chain is own.data.chain
            and x.fitted.best.refined
            and not x.fitted.best.working
            and not beats(best, x, MARGIN)
        ]
        if len(tied) < 2 or is_thin(own) or own.working or not own.refined:
            return leader

        def criterion(trial: Trial[Progress]) -> float:
            estimator = Estimator(replace(trial.fitted.best, data=own.data.selection())).fit_noise(
                2
            )
            return estimator.loss + len(trial.fitted.best.unknowns) * math.log(estimator.n_cells)

        return min(tied, key=criterion)

    def promote(self, trial: Trial[Progress], number: int) -> Trial[Progress]:
        """Give one trial a later round's work."""
        index = next(k for k, other in enumerate(self.made) if other is trial)
        self.made[index] = self.advance(trial, number)
        return self.made[index]

    def halve(self, solved: bool) -> None:
        """Once the leader has `solved` the recording, only simpler trials can still win."""
        listed, leader = self.in_order(), self.leader()
        count = next(k for k, x in enumerate(listed, 1) if x is leader) if solved else len(listed)
        survivors = [int(count) for count, _, _ in ROUNDS[1:]]
        self.made = (
            successive_halving(listed[:count], self.advance, survivors, MARGIN, REACH)
            + listed[count:]
        )
