"""A forecasting problem: what a method is given, how it may validate, and how it is judged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scoreboard.case import Scores

# Histories (B, H, d) and a count n give the n rows that follow each, (B, n, d).
Forecaster = Callable[[np.ndarray, int], np.ndarray]
VALIDATION_STARTS = 24


def windows(
    run: np.ndarray, firsts: np.ndarray, before: int, after: int
) -> tuple[np.ndarray, np.ndarray]:
    """Histories and their futures. `firsts` are the first rows to predict."""
    rows = run[firsts[:, None] + np.arange(-before, after)]
    return rows[:, :before], rows[:, before:]


def spread(rows: np.ndarray) -> float:
    return float(np.sqrt(rows.reshape(-1, rows.shape[-1]).var(0).sum()))


@dataclass(frozen=True)
class Training:
    runs: list[np.ndarray]  # each (T, d)
    step: float
    history_rows: int  # how many rows a forecast will be given
    horizon: int  # how many rows a validation forecast should run
    hidden: bool = False  # the columns are not the state
    validation: list[np.ndarray] | None = None  # a data set's own; else each run's last fifth

    @property
    def tuning_runs(self) -> list[np.ndarray]:
        """The rows to fit while settings are chosen."""
        if self.validation is not None:
            return self.runs
        return [run[: len(run) * 4 // 5] for run in self.runs]

    @cached_property
    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        if self.validation is None:
            pairs = zip(self.runs, self.tuning_runs, strict=True)
            runs = [run[len(seen) - self.history_rows :] for run, seen in pairs]
        else:
            runs = self.validation
        # Half of the rows at most, so that the starts can differ.
        horizon = min(self.horizon, (min(map(len, runs)) - self.history_rows) // 2)
        count, parts = max(VALIDATION_STARTS // len(runs), 1), []
        for run in runs:
            firsts = np.linspace(self.history_rows, len(run) - horizon, count).astype(int)
            parts.append(windows(run, firsts, self.history_rows, horizon))
        histories, futures = zip(*parts, strict=True)
        return np.concatenate(histories), np.concatenate(futures)

    def validation_error(self, forecast: Forecaster) -> float:
        """The mean logarithm of the forecasts' errors, which valid time follows under chaos."""
        histories, futures = self._held_out
        errors = np.linalg.norm(forecast(histories, futures.shape[1]) - futures, axis=-1)
        # A lost orbit is lost however far it goes; fmin also caps NaN.
        errors = np.fmin(errors / spread(np.concatenate(self.runs)), 3.0)
        return float(np.log(np.square(errors).mean(1) + 1e-30).mean() / 2)


@dataclass(frozen=True)
class Forecasting:
    training: Training
    histories: np.ndarray  # (B, H, d)
    truth: np.ndarray  # (B, T, d), the rows after each history
    judge: Callable[[Forecaster, np.ndarray, np.ndarray], Scores]

    def score(self, model: Forecaster) -> Scores:
        return self.judge(model, self.histories, self.truth)
