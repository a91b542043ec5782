"""A linear autoregression with an offset, by least squares."""

import numpy as np

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.embedding import Embedding

MOST_LAGS = 20


def _fit(runs: list[np.ndarray], lags: int) -> Forecaster:
    embedding = Embedding(runs, copies=lags)
    states = [embedding.states(run) for run in runs]
    known = np.concatenate([run[:-1] for run in states])
    following = np.concatenate([run[1:, : embedding.width] for run in states])
    weights = np.linalg.lstsq(np.c_[known, np.ones(len(known))], following, rcond=None)[0]

    def forecast(histories: np.ndarray, count: int) -> np.ndarray:
        state, states = embedding.states(histories)[:, -1], []
        for _ in range(count):
            state = np.c_[state @ weights[:-1] + weights[-1], state[:, : -embedding.width]]
            states.append(state)
        return embedding.rows(np.stack(states, 1))

    return forecast


def autoregression(training: Training) -> Forecaster:
    def error(lags: int) -> float:
        return training.validation_error(_fit(training.tuning_runs, lags))

    return _fit(training.runs, min(range(1, min(training.history_rows, MOST_LAGS) + 1), key=error))
