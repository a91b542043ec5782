"""Exact Gaussian kernel ridge on one step's change."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.embedding import Embedding, embedding_axes
from scoreboard.methods.search import descend

TUNING_ROWS = 2000  # the cost is cubic; the final fit takes every row
AXES = {"sharpness": range(-7, 9), "ridge": (-13, -12, -10, -8, -6, -4, -3, -2, -1, 0, 1)}
# From smooth and exact to local and noisy.
STARTS = ((0, -12), (2, -8), (-2, -4), (1, -2), (4, -4))


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    exponent = torch.addmm(-b.square().sum(1), a, b.T, alpha=2).sub_(a.square().sum(1, True))
    return exponent.clamp_(min=-60).exp_()  # products of smaller values go subnormal, and slow


def _solve(points: Tensor, targets: Tensor, ridge: float) -> Tensor:
    gram = _kernel(points, points)
    for extra in ridge * 10.0 ** np.arange(8):  # rounding can defeat the smallest ridges
        gram.diagonal().add_(extra)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed:
            break
    return torch.cholesky_solve(targets, factor)


def _fit(
    runs: list[np.ndarray], most: int | None, sharpness: int, ridge: int, **shape: int
) -> Forecaster:
    embedding = Embedding(runs, **shape)
    states = [embedding.states(run) for run in runs]
    points = np.concatenate([run[:-1] for run in states])
    changes = np.concatenate([np.diff(run[:, : embedding.width], axis=0) for run in states])
    kept = np.random.default_rng(0).permutation(len(points))[:most]
    scale = float(2.0**sharpness / points.var(0).sum()) ** 0.5
    centres = torch.from_numpy(scale * points[kept])
    weights = _solve(centres, torch.from_numpy(changes[kept]), 10.0**ridge)

    def forecast(histories: np.ndarray, count: int) -> np.ndarray:
        given = histories.shape[1]
        rows = np.pad(embedding.reduce(histories), ((0, 0), (0, count), (0, 0)))
        for now in range(given - 1, given - 1 + count):
            state = torch.from_numpy(scale * rows[:, now - embedding.lags]).flatten(1)
            rows[:, now + 1] = rows[:, now] + (_kernel(state, centres) @ weights).numpy()
        return embedding.rows(rows[:, given:])

    return forecast


def kernel_ridge(
    training: Training, shapes: Callable[[Training], dict] = embedding_axes
) -> Forecaster:
    def error(**settings: int) -> float:
        return training.validation_error(_fit(training.tuning_runs, TUNING_ROWS, **settings))

    starts = [dict(zip(AXES, start, strict=True)) for start in STARTS]
    best = descend(error, AXES | shapes(training), starts, 32 if training.hidden else 18)
    return _fit(training.runs, None, **best)
