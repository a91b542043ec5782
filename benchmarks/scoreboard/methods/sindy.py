"""PySINDy on polynomials, with degree, threshold and smoothing chosen by validation."""

import math
from typing import Any

import numpy as np
from scipy.signal import savgol_filter

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.embedding import Embedding, embedding_axes
from scoreboard.methods.search import descend

AXES = {
    "degree": (1, 2, 3, 4, 5, 7),
    "threshold": (0.0, 1e-3, 1e-2, 0.03, 0.1, 0.3),  # of a column's typical rate
    # Savitzky-Golay windows and orders. The first is the central difference of order 8.
    "smoothing": ((9, 8), (9, 6), (9, 4), (15, 4), (25, 4)),
}
STARTS = [
    {"degree": degree, "threshold": threshold, "smoothing": smoothing}
    for degree in (2, 3, 5)
    for threshold, smoothing in ((1e-3, (9, 8)), (0.03, (9, 4)))
]
MOST_TERMS = 130  # larger libraries are slow, and their orbits diverge
SUBSTEPS = 4  # keeps the integrator's error below the derivatives'


def _orbits(y: np.ndarray, powers: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Runge-Kutta on the fitted polynomial: PySINDy's own `simulate` is far too slow to tune by."""
    used = weights.any(1)
    powers, weights = powers[used], weights[used].T / SUBSTEPS
    # Each term is a product of rows of [1, y], since multiplying is much cheaper than powers.
    factors = np.zeros((powers.sum(1).max(initial=1), len(powers)), int)
    for term, row in enumerate(powers):
        factors[: row.sum(), term] = np.repeat(np.arange(1, len(row) + 1), row)
    y, padded = y.T, np.ones((y.shape[1] + 1, len(y)))

    def change(y: np.ndarray) -> np.ndarray:
        padded[1:] = y
        return weights @ padded[factors].prod(0)

    orbits = np.full((count, *y.shape), np.nan)
    for row in range(count):
        for _ in range(SUBSTEPS):
            k1 = change(y)
            k2 = change(y + k1 / 2)
            k3 = change(y + k2 / 2)
            y = y + (k1 + 2 * (k2 + k3) + change(y + k3)) / 6
        if not np.isfinite(y).any():
            break
        orbits[row] = y
    return orbits.transpose(2, 0, 1)


def _fit(
    runs: list[np.ndarray], degree: int, threshold: float, smoothing: tuple[int, int], **shape: int
) -> Forecaster | None:
    import pysindy

    embedding = Embedding(runs, **shape)
    # Measured from the columns' own zero, because a shift would fill a sparse model with terms.
    origin = embedding.states(np.zeros_like(runs[0]))[0]
    if math.comb(len(origin) + degree, degree) > MOST_TERMS:
        return None
    states, edge = [embedding.states(run) - origin for run in runs], smoothing[0] // 2
    points, rates = (
        np.concatenate([savgol_filter(x, *smoothing, order, axis=0)[edge:-edge] for x in states])
        for order in (0, 1)
    )
    library, speeds = pysindy.PolynomialLibrary(degree), rates.std(0)
    model = pysindy.SINDy(pysindy.STLSQ(threshold, 1e-6), library)
    weights = model.fit(points, t=1.0, x_dot=rates / speeds).coefficients().T * speeds

    def forecast(histories: np.ndarray, count: int) -> np.ndarray:
        starts = embedding.states(histories)[:, -1] - origin
        return embedding.rows(_orbits(starts, library.powers_, weights, count) + origin)

    return forecast


def sindy(training: Training) -> Forecaster | None:
    def error(**settings: Any) -> float:
        forecast = _fit(training.tuning_runs, **settings)
        return np.inf if forecast is None else training.validation_error(forecast)

    shapes = embedding_axes(training)
    small = {name: values[len(values) // 4] for name, values in shapes.items()}
    starts = [start | small for start in STARTS]
    return _fit(training.runs, **descend(error, AXES | shapes, starts, 30 if shapes else 20))
