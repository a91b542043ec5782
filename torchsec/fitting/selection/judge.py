"""Choose among drafts by their rollouts on held-out time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchsec.fitting.draft import Draft
from torchsec.fitting.drafting import Drafter
from torchsec.fitting.rollouts import Windows
from torchsec.fitting.shooting.linearise import linearise
from torchsec.support.progress import progress

# The weights of orbits against arrows that refinement tries.
WEIGHTS = (0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
MAX_ITERATIONS = 4


@dataclass(frozen=True)
class Scored:
    draft: Draft
    errors: Tensor  # (W,) one for each window

    @property
    def score(self) -> float:
        """Roots keep a few lucky or lost windows from deciding."""
        return float(self.errors.sqrt().mean())


@dataclass(frozen=True)
class Judge:
    windows: Windows
    units: Tensor  # (d,) the errors' scale
    n_independent: float  # the windows overlap, so they are worth fewer

    def __call__(self, draft: Draft) -> Scored:
        return Scored(draft, self.windows.errors(draft.flow(), self.units).clamp(max=10))

    def better(self, best: Scored, trial: Scored, caution: float = 1.0) -> Scored:
        """The trial, if it wins by `caution` standard errors of the paired difference."""
        gains = best.errors.sqrt() - trial.errors.sqrt()
        doubt = float(gains.std(correction=0)) / math.sqrt(self.n_independent)
        return trial if float(gains.mean()) > max(caution * doubt, 0.015 * best.score) else best


def choose(drafter: Drafter, judge: Judge) -> Scored:
    """The first family's first recipe, unless rollouts speak clearly for another."""
    leaders = []
    for family in progress(drafter.families(), "rollouts"):
        best = judge(drafter.make(family.recipes[0]))
        for recipe in family.recipes[1:]:
            best = judge.better(best, judge(drafter.make(recipe)))
        leaders.append(best)
    bar = 1.25 * min(leader.score for leader in leaders)
    tuned = [_tune(drafter, judge, leader) for leader in leaders if leader.score <= bar]
    best = tuned[0]
    for other in tuned[1:]:
        best = judge.better(best, other)
    return best


def _tune(drafter: Drafter, judge: Judge, best: Scored) -> Scored:
    steps = {}
    if drafter.regression.ridge is None and best.draft.fit.error > 1e-6:
        steps["stiffening"] = [30.0]
    if drafter.settings.basis.bandwidth is None and drafter.settings.basis.n_eigenpairs is None:
        steps["bandwidth"] = [1.4, 1 / 1.4]
    for name, factors in steps.items():
        start = best
        for factor in factors:
            for _ in range(3):
                recipe = best.draft.recipe
                trial = judge(
                    drafter.make(replace(recipe, **{name: getattr(recipe, name) * factor}))
                )
                if judge.better(best, trial) is best:
                    break
                best = trial
            if best is not start:
                break
    if best.draft.recipe.pull and drafter.settings.attraction is None:
        for pull in (0.3, 0.0):
            best = judge.better(best, judge(best.draft.pulled(pull)))
    return best


def refinements(
    best: Scored, stages: list[Windows], judge: Judge, start_noise: float
) -> Iterator[tuple[int, float, Scored]]:
    """Gauss-Newton steps that validation accepts: each one's stage, weight and result."""
    anchor, at = best.draft.fit.arrows, 2
    for stage, windows in enumerate(progress(stages, "refining")):
        for _ in range(MAX_ITERATIONS):
            quadratic = linearise(best.draft, windows, judge.units, start_noise)
            trials = {at: judge(quadratic.step(anchor, WEIGHTS[at]))}
            for move in (-1, 1):
                while 0 <= (k := at + move) < len(WEIGHTS) and k not in trials:
                    trials[k] = judge(quadratic.step(anchor, WEIGHTS[k]))
                    # Toward the orbits, and so away from the prior, only for a clear gain.
                    if judge.better(trials[at], trials[k], 0.5 * (move > 0)) is trials[at]:
                        break
                    at = k
            if judge.better(best, trials[at], 0.5) is best:
                break
            best = trials[at]
            yield stage, WEIGHTS[at], best
