"""The one way in which settings are chosen: propose, score on held-out data, keep the winner."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Candidate:
    """Settings that can be repeated on more data."""

    dimension: int = 0
    n_landmarks: int = 0
    bandwidth: float = 0.0
    degree: int = 0  # of the trend; 0 is none
    kernel: bool = True  # whether the modes take part, or the trend alone
    coupling: str = "linear"  # how any inputs enter
    most_features: int = 0  # 0 is no limit
    window: int = 0  # the steps in a window of shooting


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


class Selector(Generic[Fitted]):
    """Candidates come simplest first, and a later one has to win clearly.

    Args:
        score: Fits a candidate, and tries it on held-out data.
        margin: The share of the loss that is too small a gain to pay for a change.
        caution: The standard errors of the paired difference that a gain must pass.
    """

    def __init__(
        self, score: Callable[[Candidate], Trial[Fitted]], margin: float, caution: float = 0.0
    ) -> None:
        self.score, self.margin, self.caution = score, margin, caution

    def beats(self, trial: Trial[Fitted], best: Trial[Fitted]) -> bool:
        if math.isinf(trial.loss) or math.isinf(best.loss):
            return trial.loss < best.loss
        gains = best.losses - trial.losses
        doubt = self.caution * float(gains.std()) / math.sqrt(len(gains))
        return float(gains.mean()) > max(doubt, self.margin * best.loss)

    def best(self, trials: Iterable[Trial[Fitted]], patience: float = math.inf) -> Trial[Fitted]:
        """The winner. Trials are made only until `patience` of them in a row have lost."""
        remaining, lost = iter(trials), 0
        best = next(remaining)
        while lost < patience and (trial := next(remaining, None)) is not None:
            best, lost = (trial, 0) if self.beats(trial, best) else (best, lost + 1)
        return best

    def climb(
        self, best: Trial[Fitted], moves: Iterable[Callable[[Candidate], Candidate]], most: int
    ) -> Trial[Fitted]:
        """Repeat the first move that wins for as long as it does, in `most` trials at most."""
        start = best
        for move in moves:
            while most > 0 and (candidate := move(best.candidate)) != best.candidate:
                trial, most = self.score(candidate), most - 1
                if not self.beats(trial, best):
                    break
                best = trial
            if best is not start:
                break
        return best
