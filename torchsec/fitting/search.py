"""The one way in which models are chosen, whatever the table: by losses on held-out data."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from typing import Any, Generic, TypeVar

import numpy as np

from torchsec.fitting.candidates import Candidate

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Trial(Generic[Fitted]):
    """A candidate, what it gave, and its losses on held-out pieces that all trials share."""

    candidate: Candidate
    fitted: Fitted
    losses: np.ndarray

    @property
    def loss(self) -> float:
        mean = float(self.losses.mean())
        return mean if math.isfinite(mean) else math.inf


def beats(trial: Trial, other: Trial, margin: float, caution: float = 1.0) -> bool:
    """Whether the gain passes the share `margin` of the loss, and `caution` standard errors."""
    if math.isinf(trial.loss) or math.isinf(other.loss):
        return trial.loss < other.loss
    gains = other.losses - trial.losses
    doubt = caution * float(gains.std()) / math.sqrt(len(gains))
    return float(gains.mean()) > max(doubt, margin * other.loss)


def simplest(
    trials: Iterable[Trial[Fitted]], margin: float, caution: float = 1.0, most: float = math.inf
) -> Trial[Fitted]:
    """The first that the best does not beat; give the simplest first.

    This is the one-standard-error rule (Breiman et al., 1984), on paired losses. No loss
    ties if it is more than the share `most` above the best.
    """
    listed = list(trials)
    best = min(listed, key=lambda trial: trial.loss)
    # Erratic losses have a large standard error, which is no reason to tie.
    close = (trial for trial in listed if not trial.loss > (1 + most) * best.loss)
    return next(trial for trial in close if not beats(best, trial, margin, caution))


def scan(loss: Callable[..., float], start: Sequence[Any], grids: Sequence[Sequence[Any]]) -> tuple:
    """The best point of each grid in turn, with the other settings held. No grid is cut short.

    With more grids than settings, it begins again with the first.
    """
    best, known = tuple(start), cache(loss)
    for axis, grid in zip(cycle(range(len(best))), grids, strict=False):
        best = min(((*best[:axis], x, *best[axis + 1 :]) for x in grid), key=lambda x: known(*x))
    return best


def successive_halving(
    trials: Sequence[Trial[Fitted]],
    advance: Callable[[Trial[Fitted], int], Trial[Fitted]],
    survivors: Sequence[int],
    choose: Callable[[list[Trial[Fitted]]], Trial[Fitted]],
    reaches: Sequence[float] = (),
    promise: Callable[[Trial[Fitted]], float] = lambda trial: trial.loss,
) -> list[Trial[Fitted]]:
    """Give more work to ever fewer trials (Jamieson and Talwalkar, 2016).

    Args:
        trials: Every candidate after a small budget, simplest first.
        advance: Goes on with a trial in round 1, 2, ...
        survivors: How many take part in each round: the leader, and the best.
        choose: Picks the leader, as `simplest` does.
        reaches: For each round: a trial with this many times the leader's loss sits it out.
        promise: By which they are ranked for a round; lower is better.

    Returns:
        Each trial as far as it got, in the order given.
    """
    latest = list(trials)
    for number, count in enumerate(survivors, 1):
        leader = choose(latest)
        reach = reaches[number - 1] if reaches else math.inf
        ranks = sorted(
            range(len(latest)), key=lambda k: (latest[k] is not leader, promise(latest[k]))
        )
        for k in sorted(ranks[:count]):
            if not latest[k].loss > reach * leader.loss:
                latest[k] = advance(latest[k], number)
    return latest
