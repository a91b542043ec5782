"""Dynamic mode decomposition, on delayed copies of principal components."""

import numpy as np

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.components import embeddings
from scoreboard.methods.embedding import Embedding
from scoreboard.methods.search import descend

AXES = {"rank": (2, 4, 8, 12, 16, 24, 32, 48, 64, 128), "total": (False, True)}
STARTS = [{"rank": rank, "total": total} for rank in (8, 24, 64) for total in (False, True)]
TRIALS = 40


def _leading(rows: np.ndarray, rank: int) -> np.ndarray:
    return np.linalg.eigh(rows.T @ rows)[1][:, -rank:]


def _fit(runs: list[np.ndarray], rank: int, total: bool, **shape: int) -> Forecaster:
    embedding = Embedding(runs, **shape)
    states = [embedding.states(run) for run in runs]
    axes = _leading(np.concatenate(states), rank)
    # The one carries an offset.
    states = [np.c_[run @ axes, np.ones(len(run))] for run in states]
    pairs = np.concatenate([np.c_[run[:-1], run[1:]] for run in states])
    if total:  # total least squares, since noise in the earlier row damps every mode
        kept = _leading(pairs, pairs.shape[1] // 2)
        pairs = pairs @ kept @ kept.T
    move = np.linalg.lstsq(*np.hsplit(pairs, 2), rcond=None)[0]

    def forecast(histories: np.ndarray, count: int) -> np.ndarray:
        orbit = [np.c_[embedding.states(histories)[:, -1] @ axes, np.ones(len(histories))]]
        for _ in range(count):
            orbit.append(orbit[-1] @ move)
        return embedding.rows(np.stack(orbit[1:], 1)[..., :-1] @ axes.T)

    return forecast


def dmd(training: Training) -> Forecaster:
    def error(**settings: int) -> float:
        return training.validation_error(_fit(training.tuning_runs, **settings))

    return _fit(training.runs, **descend(error, AXES | embeddings(training), STARTS, TRIALS))
