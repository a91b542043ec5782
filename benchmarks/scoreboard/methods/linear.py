"""A linear state-space model: a subspace start, refined on the error of a free run.

One matrix holds it: [next state; output] = matrix @ [state; input; 1].
"""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from scoreboard.methods.search import descend
from scoreboard.simulation import DrivenTraining, Simulator

AXES = {"order": (1, 2, 3, 4, 5, 6, 8), "dead_rows": (0, 1, 2, 3, 4, 5, 6, 8, 12)}
STARTS = [{"order": n, "dead_rows": rows} for n in (2, 4) for rows in (0, 3, 6)]
TRIALS = 18
WINDOWS = (10, 24)  # rows of past and of future in the subspace start; the better fit is kept
TUNING_ROWS = 8000  # ample for 100 numbers; the final fit takes every row
VALIDATION_STARTS = 4
PARSIMONY = 0.03  # a further state must lower the validation error by this share


@numba.njit
def _run(matrix: np.ndarray, start: np.ndarray, inputs: np.ndarray, sensitive: bool):
    """States, outputs, and if asked the outputs' derivatives by the matrix and then the start."""
    n, (height, width) = len(start), matrix.shape
    count = matrix.size + n if sensitive else 0
    rows, slopes = np.empty((len(inputs), height)), np.empty((len(inputs), height - n, count))
    z, moved = np.ones(width), np.zeros((n, count))
    z[:n] = start
    if sensitive:
        moved[:, matrix.size :] = np.eye(n)
    left = matrix[:, :n].copy()
    for t in range(len(inputs)):
        z[n:-1] = inputs[t]
        if sensitive:
            both = left @ moved
            for i in range(height):
                both[i, i * width : (i + 1) * width] += z
            moved, slopes[t] = both[:n], both[n:]
        rows[t] = matrix @ z
        z[:n] = rows[t, :n]
    return rows[:, :n], rows[:, n:], slopes


def _subspace(y: np.ndarray, u: np.ndarray, order: int, window: int) -> np.ndarray:
    """The matrix's columns for the state, from the part of the future that the past explains."""

    def stacked(rows: np.ndarray) -> np.ndarray:
        return sliding_window_view(rows, window, 0).reshape(len(rows) - window + 1, -1)

    past, future = stacked(np.c_[y, u])[:-window], stacked(y)[window:]
    known = np.c_[past, stacked(u)[window:], np.ones(len(past))]
    ridge = 1e-4 * len(known) * np.eye(known.shape[1])  # smooth inputs are nearly collinear
    weights = np.linalg.solve(known.T @ known + ridge, known.T @ future)[: past.shape[1]]
    states = np.linalg.svd(past @ weights, full_matrices=False)[0][:, :order] * len(past) ** 0.5
    now = slice(window, window + len(states) - 1)
    regressors = np.c_[states[:-1], u[now], np.ones(len(states) - 1)]
    columns = np.linalg.lstsq(regressors, np.c_[states[1:], y[now]], rcond=None)[0][:order].T
    poles, modes = np.linalg.eig(columns[:order])
    # A free run from an unstable start would overflow.
    columns[:order] = (modes * (poles / np.maximum(abs(poles), 1)) @ np.linalg.inv(modes)).real
    return columns


@dataclass(frozen=True)
class _Model:
    matrix: np.ndarray
    states: np.ndarray  # on the training run
    variance: float  # of its errors there

    def simulate(self, history: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Start from the likeliest state, with the training run's states as the prior."""
        mean, given = self.states.mean(0), len(history)
        _, outputs, slopes = _run(self.matrix, mean, inputs[:given], True)
        _, sizes, axes = np.linalg.svd(self.states - mean, full_matrices=False)
        root = axes.T * sizes / len(self.states) ** 0.5
        seen = slopes[..., -len(mean) :].reshape(history.size, -1) @ root
        gram = seen.T @ seen + self.variance * np.eye(len(mean))
        start = mean + root @ np.linalg.solve(gram, seen.T @ (history - outputs).ravel())
        return _run(self.matrix, start, inputs, False)[1][given:]


def _refine(y: np.ndarray, u: np.ndarray, columns: np.ndarray) -> _Model:
    """Least squares on one free run, from these columns for the state. The poles stay stable."""
    order = columns.shape[1]
    matrix = np.c_[columns, np.zeros((len(columns), u.shape[1] + 1))].copy("C")

    def run(numbers: np.ndarray, sensitive: bool) -> tuple[np.ndarray, ...]:
        return _run(numbers[:-order].reshape(matrix.shape), numbers[-order:], u, sensitive)

    def growth(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A penalty and its slopes: growth by e in the run costs the whole variance."""
        poles, modes = np.linalg.eig(numbers[:-order].reshape(matrix.shape)[:order, :order])
        weights = len(y) * y.size**0.5 * (abs(poles) > 1)
        turns = weights * np.exp(-1j * np.angle(poles))
        slopes = np.zeros((order, *matrix.shape))
        slopes[:, :order, :order] = np.einsum(
            "p,pi,jp->pij", turns, np.linalg.pinv(modes), modes
        ).real
        return weights * (abs(poles) - 1), np.pad(slopes.reshape(order, -1), ((0, 0), (0, order)))

    def errors(numbers: np.ndarray) -> np.ndarray:
        return np.r_[(run(numbers, False)[1] - y).ravel(), growth(numbers)[0]]

    def slopes(numbers: np.ndarray) -> np.ndarray:
        return np.vstack([run(numbers, True)[2].reshape(y.size, -1), growth(numbers)[1]])

    # The outputs are linear in all the other numbers, whose slopes alone are not zero here.
    numbers = np.r_[matrix.ravel(), np.zeros(order)]
    numbers += np.linalg.lstsq(slopes(numbers)[: y.size], y.ravel(), rcond=1e-8)[0]
    best = least_squares(errors, numbers, slopes, x_scale="jac", ftol=1e-5, max_nfev=60)
    variance = float(np.square(best.fun[: y.size]).mean())
    return _Model(best.x[:-order].reshape(matrix.shape), run(best.x, False)[0], variance)


def linear(training: DrivenTraining) -> Simulator:
    centre, scale, given = training.outputs.mean(0), training.outputs.std(0), training.history_rows
    y = (training.outputs - centre) / scale
    end = min(len(y), TUNING_ROWS)
    part = end // 3
    # Rows to fit and rows held out. On a short record one held-out end alone rewards luck.
    folds = (slice(end - part), slice(end - part, end)), (slice(part, end), slice(0, part))

    def felt(inputs: np.ndarray, dead_rows: int) -> np.ndarray:
        scaled = (inputs - training.inputs.mean(0)) / training.inputs.std(0)
        return scaled[np.maximum(np.arange(len(inputs)) - dead_rows, 0)]

    @cache
    def tuned(fold: int, order: int, dead_rows: int) -> _Model:
        rows = y[folds[fold][0]], felt(training.inputs, dead_rows)[folds[fold][0]]
        models = [_refine(*rows, _subspace(*rows, order, window)) for window in WINDOWS]
        return min(models, key=lambda model: model.variance)

    def error(order: int, dead_rows: int) -> float:
        squares = []
        for fold, (_, held) in enumerate(folds):
            model = tuned(fold, order, dead_rows)
            for first in held.start + part // 2 * np.arange(VALIDATION_STARTS) // VALIDATION_STARTS:
                history, truth = np.split(y[first : held.stop], [given])
                u = felt(training.inputs[first : held.stop], dead_rows)
                squares.append(np.square(model.simulate(history, u) - truth))
        return np.fmin(np.sqrt(np.concatenate(squares).mean()), np.inf) * (1 + PARSIMONY) ** order

    best = descend(error, AXES, STARTS, TRIALS)
    columns = tuned(0, **best).matrix[:, : best["order"]]
    model = _refine(y, felt(training.inputs, best["dead_rows"]), columns)

    def simulate(history: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        u = felt(inputs, best["dead_rows"])
        return centre + scale * model.simulate((history - centre) / scale, u)

    return simulate
