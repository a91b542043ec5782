"""A recording's trials: shooting fits each field, and the same held-out forecasts score it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from torchsec.fitting import search
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import Trial
from torchsec.fitting.selection.forecasts import FLOOR, Forecasts
from torchsec.fitting.shooting.descent import BUDGET, Shot, iteration_cost, measured, shoot
from torchsec.fitting.shooting.measurements import Measurements

# Shooting's windows, in crossings: from a quarter of a turn to sixteen turns.
WINDOWS = (1.5, 6.0, 24.0, 96.0)
# Shooting is cubic in the coefficients, and its sensitivities in the state's variables.
MAX_UNKNOWNS, MAX_VARIABLES = 1400, 64
# A forecast's start is fitted to its history only with this many variables or fewer.
MAX_FILTERED = 20
# In spreads: a misfit beyond which an orbit's derivatives say little.
STRAYING = 0.15
# Enough to fix a trend's coefficients, and few enough for some tens of steps.
FEW_ROWS = 400
# One ladder of trials may take this many such fits.
STAGE = 4
# Losses are fourth roots, so this is 4% of the error.
MARGIN = 0.01


def least_window(data: Measurements) -> int:
    """A window must tell more than its own start."""
    hidden = data.guesses.shape[1] - data.outputs.shape[1]
    if data.readout is None or data.delay:
        return 1 + bool(data.delay)
    return min(max(2 * (1 + hidden) // data.outputs.shape[1], 1), int(np.diff(data.pieces).max()))


def window_lengths(data: Measurements) -> list[int]:
    series, longest = data.series, int(np.diff(data.pieces).max())
    lengths = (max(int(x * series.crossing / series.stride), least_window(data)) for x in WINDOWS)
    return sorted({min(length, longest) for length in lengths})


def is_exact(trial: Trial[Shot]) -> bool:
    return trial.fitted.misfit < FLOOR / 3


def trial_memory(shot: Shot) -> int:
    """A middling one for all trials. The winner's is chosen later."""
    return 0 if shot.data.delay or shot.states.shape[1] > MAX_FILTERED else 4


def beats(trial: Trial[Shot], best: Trial[Shot] | None, margin: float = MARGIN) -> bool:
    return best is None or search.beats(trial, best, margin)


def _led_in(shot: Shot, length: int) -> Shot:
    """Orbits that stray find their way only from a fit to shorter windows.

    Coarse rows have none. They start at the rows, which splines blur, and take many cheap steps.
    """
    data, budget = shot.data, BUDGET / 4
    rungs = sorted({max(length // k, least_window(data)) for k in (16, 4)})
    if coarse := length < 4 and data.readout is None:
        shot, budget = replace(shot, data=data.selection(FEW_ROWS), states=data.encoded), BUDGET
    starts = [shot]
    if shot.data.readout is None and shot.model.features.n_modes == 1:
        # Across a thin set of noisy rows, a trend's slopes are chance. Rest is a safer start.
        still = replace(shot.model, coefficients=0 * shot.model.coefficients)
        starts.append(replace(shot, model=still))
    for rung in rungs:
        starts = [shoot(start, rung, budget, validated=not coarse) for start in starts]
    return replace(min(starts, key=lambda start: measured(start, length).misfit), data=data)


@dataclass
class Trials:
    """Every trial is kept, for the check of the final model."""

    forecasts: Forecasts
    refine: bool
    ticks: Iterator[int]  # of a progress bar
    spent: float = 0.0
    made: list[Trial[Shot]] = field(default_factory=list)

    def score(self, candidate: Candidate, shot: Shot) -> Trial[Shot]:
        next(self.ticks, None)
        losses = self.forecasts.losses(self.forecasts.predict(shot, trial_memory(shot)))
        # Where the rows pass only once, folds cannot tell a field that follows them from one that
        # stands still. Its own misfit can.
        if shot.misfit > STRAYING and not shot.data.delay:
            losses = np.maximum(losses, (shot.misfit / 2) ** 0.25)
        self.made.append(trial := Trial(candidate, shot, losses))
        return trial

    def can_shoot(self, shot: Shot) -> bool:
        small = len(shot.unknowns) <= 1.25 * MAX_UNKNOWNS and shot.states.shape[1] <= MAX_VARIABLES
        return self.refine and small and iteration_cost(shot) < 2 * BUDGET

    def stage(self) -> Callable[[], bool]:
        """Whether a ladder of trials that begins now may go on."""
        limit = self.spent + STAGE * BUDGET
        return lambda: self.spent < limit

    def shoot(self, candidate: Candidate, shot: Shot, length: int) -> Trial[Shot]:
        if not self.can_shoot(shot):
            return self.score(candidate, shot)
        noise = shot.data.noise_share
        limit = min(STRAYING, 4 * noise) if noise > STRAYING / 100 else STRAYING
        cheap = 4 * iteration_cost(shot) < BUDGET
        if cheap and not shot.refined and measured(shot, length).misfit > max(limit, 1.5 * noise):
            shot = _led_in(shot, length)
        shot = shoot(shot, length, BUDGET)
        self.spent += shot.spent
        return self.score(replace(candidate, window=length), shot)

    def lengthen(self, trial: Trial[Shot]) -> Trial[Shot]:
        """Longer windows average more noise away, so they need only not lose."""
        basis = trial.fitted.model.basis
        tried = max(x.candidate.window for x in self.made if x.fitted.model.basis is basis)
        best, data = trial, trial.fitted.data
        # Hidden starts take up so much of a short window that shooting may gain only on long ones.
        hopeful = data.readout is not None and self.can_shoot(trial.fitted)
        for length in window_lengths(data)[0 if trial.fitted.refined else 2 :]:
            if length > tried and (trial.fitted.refined or hopeful) and not is_exact(trial):
                longer = self.shoot(trial.candidate, trial.fitted, length)
                if beats(best, longer, MARGIN / 2) or longer.loss > (1 + 3 * MARGIN) * best.loss:
                    break
                # Misfits that grow with the window mark how far the motion can be followed.
                worn = (
                    longer.fitted.spent > BUDGET or longer.fitted.misfit > 2 * trial.fitted.misfit
                )
                if worn and not beats(longer, best):
                    return min(trial, longer, key=lambda x: x.loss)
                trial, best = longer, min(best, longer, key=lambda x: x.loss)
        return trial
