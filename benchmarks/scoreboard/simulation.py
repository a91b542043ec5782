"""A driven problem: one free run over a test record, given its inputs and its first outputs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scoreboard.case import Scores

# The first H outputs, (H, d), and all T inputs, (T, k), give the other outputs, (T - H, d).
Simulator = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class DrivenTraining:
    outputs: np.ndarray  # (T, d)
    inputs: np.ndarray  # (T, k)
    step: float
    history_rows: int  # the fewest outputs that a free run will be given


@dataclass(frozen=True)
class FreeRun:
    """A test record, scored by the root mean square error of the rows after its history."""

    measure: str
    history: np.ndarray
    inputs: np.ndarray
    truth: np.ndarray
    unit: float | np.ndarray = 1.0  # of the error, for all columns or for each


@dataclass(frozen=True)
class Simulation:
    training: DrivenTraining
    tests: list[FreeRun]

    @property
    def truth(self) -> np.ndarray:
        return np.concatenate([test.truth for test in self.tests])

    def score(self, model: Simulator) -> Scores:
        scores = {}
        for test in self.tests:
            errors = (model(test.history, test.inputs) - test.truth) / test.unit
            scores[test.measure] = float(np.sqrt(np.square(errors).mean()))
        return scores
