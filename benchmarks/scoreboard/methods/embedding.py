"""The peers' state: scaled columns or principal components, with delayed copies."""

from collections.abc import Sequence

import numpy as np

from scoreboard.forecasting import Training


def embedding_axes(training: Training) -> dict[str, Sequence[int]]:
    """The settings of an `Embedding` that are open to tuning."""
    if not training.hidden:
        return {}
    if (columns := training.runs[0].shape[1]) == 1:
        return {"copies": (3, 4, 6, 8, 12, 20), "lag": (1, 2, 3, 5)}
    components = [count for count in (3, 5, 8, 12, 20) if count < columns] or [columns]
    return {"components": components, "copies": range(1, min(training.history_rows, 3) + 1)}


class Embedding:
    def __init__(
        self, runs: list[np.ndarray], components: int | None = None, copies: int = 1, lag: int = 1
    ) -> None:
        rows = np.concatenate(runs)
        self.mean, self.lags = rows.mean(0), lag * np.arange(copies)
        if components is None:
            self.axes = np.diag(1 / rows.std(0))
        else:
            # One scale for all components: the small ones are mostly noise.
            variances, axes = np.linalg.eigh(np.cov(rows.T))
            self.axes = axes[:, -components:] / variances[-components:].mean() ** 0.5
        self.width = self.axes.shape[1]  # of one copy

    def reduce(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.mean) @ self.axes

    def states(self, rows: np.ndarray) -> np.ndarray:
        """(..., T, d) to (..., T - the longest lag, copies * width), the present copy first."""
        reduced, end = self.reduce(rows), rows.shape[-2]
        copies = [reduced[..., self.lags[-1] - lag : end - lag, :] for lag in self.lags]
        return np.concatenate(copies, -1)

    def rows(self, states: np.ndarray) -> np.ndarray:
        return states[..., : self.width] @ np.linalg.pinv(self.axes) + self.mean
