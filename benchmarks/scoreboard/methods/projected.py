"""The neural ODE, projected on the true invariants (White et al., arXiv:2410.23667)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.neural_ode import LONG_STAGES, NeuralODE, train
from scoreboard.orbits import Rates


@dataclass(frozen=True, kw_only=True)
class Told(Training):
    invariants: Rates  # no other method reads them


def slopes(functions: Rates, rows: np.ndarray) -> np.ndarray:
    """Gradients (..., m, d) at rows (..., d), by the complex step."""
    nudged = rows[..., None, :] + 1e-20j * np.eye(rows.shape[-1])
    return np.stack(functions(*np.moveaxis(nudged, -1, 0)), -2).imag * 1e20


class ProjectedODE(NeuralODE):
    """The projector is a constant to the gradient, which rollouts this short hardly feel."""

    def __init__(self, invariants: Rates, runs: list[np.ndarray]) -> None:
        super().__init__(runs)
        self.invariants, d = invariants, runs[0].shape[1]
        corners = self.embedding.rows(np.vstack([np.zeros(d), np.eye(d)]))
        self.origin, self.axes = corners[0], corners[1:] - corners[0]

    def rate(self, y: Tensor) -> Tensor:
        rows = self.origin + y.detach().numpy() @ self.axes
        across = np.nan_to_num(slopes(self.invariants, rows) @ self.axes.T)
        normals, free = torch.linalg.qr(torch.from_numpy(across).mT)[0].float(), self.network(y)
        return free - (free[:, None] @ normals @ normals.mT)[:, 0]


def projected_neural_ode(training: Told) -> Forecaster:
    return train(training, partial(ProjectedODE, training.invariants), LONG_STAGES)[1].forecast
