"""A recording's trials, all scored by the same held-out forecasts."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchsec.fitting.geometry import Geometry
from torchsec.fitting.search import Trial, successive_halving
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import Estimator
from torchsec.fitting.trajectories.families import LINEAR
from torchsec.fitting.trajectories.rounds import MARGIN, ROUNDS, Progress, Rounds, leader_of
from torchsec.fitting.trajectories.validation import Forecasts

# Held-out rows of the same recording flatter a large model. Its loss rises by this share if it has
# as many coefficients as there are independent cells.
OPTIMISM = 0.05
# Ten times the coefficients must show a loss a tenth lower to get the same turn.
THRIFT = 0.04
# Only a manifold is sure to keep its orbits, so errors this small, in deviations, are free there.
CLOSE_ENOUGH = 3e-4
# Invariants pay beyond the trials' horizon. A field that ignores them has to halve the error, as it
# does many times over if one is false.
UNHELD = 2**0.25


def _on_manifold(estimate: Estimate) -> bool:
    return estimate.model.tangent and bool(estimate.model.rates.attraction)


def _promise(trial: Trial[Progress]) -> float:
    """A small model is cheap to finish, and wins if it draws level. So it gets its turn sooner."""
    return trial.loss * len(trial.fitted.best.unknowns) ** THRIFT


class Trials:
    """Every trial is kept, for the report.

    Args:
        forecasts: Those that score a trial.
        geometry: What the states obey.
        ticks: Of a progress bar.
        refine: False keeps the first guesses' coefficients.
        from_rows: Whether every other forecast starts at a row as it is, as a solver's does.
        loop: Whether a controller set the inputs from the outputs.
    """

    def __init__(
        self,
        forecasts: Forecasts,
        geometry: Geometry,
        ticks: Iterator[int],
        *,
        refine: bool,
        from_rows: bool,
        loop: bool,
    ) -> None:
        self.forecasts, self.ticks, self.from_rows = forecasts, ticks, from_rows
        self.geometry = geometry
        self.rounds = Rounds(self.losses, refine, loop)
        self.made: list[Trial[Progress]] = []
        self._quick = forecasts.shortened(2, 3)

    def losses(
        self, estimate: Estimate, *, held_out: bool = True, quick: bool = False
    ) -> np.ndarray:
        """Those that are not `held_out` are of the field as a user would get it."""
        next(self.ticks, None)
        data, forecasts = estimate.data.selection(), self._quick if quick else self.forecasts
        at = forecasts.places_among(data.source[data.active])
        starts = data.encoded[data.active[at]]
        predicted = np.full_like(forecasts.truth, np.nan)
        filtered = (
            replace(estimate, data=data).filtered(estimate.noise) if estimate.filters else None
        )
        if filtered is None or math.isfinite(filtered.loss):
            if filtered:
                some = slice(1, None, 2) if self.from_rows else slice(None)
                starts[some] = filtered.states[at[some]]
            predicted = forecasts.predict(estimate, starts, held_out, bounded=not held_out)
        size = min(
            len(estimate.unknowns)
            * estimate.temper
            / (len(data.active) * data.series.rows.shape[1]),
            1,
        )
        factor = (1 + OPTIMISM * size) * (UNHELD if self._ignores(estimate) else 1)
        return factor * forecasts.losses(predicted, CLOSE_ENOUGH * _on_manifold(estimate))

    def keeps(self, estimate: Estimate) -> bool:
        """Whether its orbits keep the invariants. Those of a hidden state are not known to."""
        return not estimate.data.hidden and self.geometry.kept_by(estimate.model)

    def _ignores(self, estimate: Estimate) -> bool:
        if (hold := self.geometry.hold) is None or self.keeps(estimate):
            return False
        # Redundant sensors give flat constraints, which a hidden state's linear readout meets too.
        flat = len(hold.found.factors) == 1 and not hold.found.n_conserved
        return not (flat and estimate.data.hidden)

    def in_order(self) -> list[Trial[Progress]]:
        """Simplest first: a manifold, then the columns as they are, then by the coefficients."""

        def complexity(trial: Trial[Progress]) -> tuple[bool, bool, int]:
            best = trial.fitted.best
            return best.data.hidden, not _on_manifold(best), len(best.unknowns)

        return sorted(self.made, key=complexity)

    def leader(self) -> Trial[Progress]:
        return leader_of(self.in_order())

    def promote(self, trial: Trial[Progress], number: int = 1) -> Trial[Progress]:
        """Give one trial a round's work, out of turn."""
        index = next(k for k, other in enumerate(self.made) if other is trial)
        self.made[index] = self.rounds.advance(trial, number)
        return self.made[index]

    def halve(self, solved: bool, n_rounds: int = len(ROUNDS)) -> None:
        """Once the leader has `solved` the recording, only simpler trials can still win."""
        listed, leader = self.in_order(), self.leader()
        count = next(k for k, x in enumerate(listed, 1) if x is leader) if solved else len(listed)
        survivors, reaches = zip(*(x[:2] for x in ROUNDS[1 : 1 + n_rounds]), strict=True)
        halved = successive_halving(
            listed[:count], self.rounds.advance, survivors, leader_of, reaches, _promise
        )
        self.made = halved + listed[count:]

    def withstands(self, estimate: Estimate) -> bool:
        """Whether stronger inputs leave it sound. Only an integrating field has no other bound."""
        data = estimate.data
        at = self.forecasts.places_among(data.source)
        return self.forecasts.withstands(estimate, data.encoded[at])

    def winner(self) -> Trial[Progress]:
        """The leader; but where forecasts tie, as noise makes them, the likelihood may not.

        So among the polynomials that tie in its state, the Bayesian information criterion decides.
        A field whose output integrates has to withstand stronger inputs, or a linear one is taken.
        """
        own = (leader := self.leader()).fitted.best
        if own.integrates:
            linear = [
                x
                for x in self.made
                if not x.candidate.kernel and (x.candidate.degree, x.candidate.coupling) == LINEAR
            ]
            rivals = sorted(
                [*linear, *(x for x in self.made if x.fitted.best.integrates)], key=lambda x: x.loss
            )
            return next((x for x in (leader, *rivals) if self.withstands(x.fitted.best)), leader)

        def comparable(estimate: Estimate) -> bool:
            likeliest, features = estimate.refined and not estimate.working, estimate.model.features
            alike = estimate.data.chain is own.data.chain and estimate.model.hold is own.model.hold
            return likeliest and features.n_modes == 1 and alike

        def criterion(trial: Trial[Progress]) -> float:
            fit = Estimator(replace(trial.fitted.best, data=own.data.selection())).fit_noise(2)
            return fit.loss + len(fit.estimate.unknowns) * math.log(fit.n_cells)

        tied = [
            x
            for x in self.made
            if comparable(x.fitted.best) and x.loss < (1 + 3 * MARGIN) * leader.loss
        ]
        if len(tied) < 2 or not comparable(own):
            return leader
        return min(tied, key=criterion)
