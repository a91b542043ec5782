"""A neural ODE, 3 x 128, trained on short rollouts and stopped early by validation forecasts."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.embedding import Embedding, embedding_axes
from scoreboard.methods.stages import Stages, train_in_stages

# Rows in a rollout, batch, Adam steps and peak rate. Single rows are cheap and find the field;
# longer rollouts then average out the noise.
STAGES = ((1, 96, 1600, 1e-2), (8, 24, 200, 1e-3))
# Many noisy runs in many columns repay five times the work.
LONG_STAGES = ((1, 256, 2000, 1e-2), (8, 48, 1000, 3e-3))
TRIAL = ((2, 48, 150, 1e-2),)  # enough to rank embeddings


class NeuralODE(nn.Module):
    def __init__(self, runs: list[np.ndarray], **shape: int) -> None:
        super().__init__()
        self.embedding = Embedding(runs, **shape)
        self.runs = [torch.from_numpy(self.embedding.states(run)).float() for run in runs]
        self.speed = float(torch.cat([run.diff(dim=0) for run in self.runs]).std())
        dim = self.runs[0].shape[1]
        hidden = [layer for size in (dim, 128, 128) for layer in (nn.Linear(size, 128), nn.SiLU())]
        self.network = nn.Sequential(*hidden, nn.Linear(128, dim))

    def rate(self, y: Tensor) -> Tensor:
        return self.network(y)

    def forward(self, y: Tensor, count: int) -> Tensor:
        """One Runge-Kutta step a row. Training through it absorbs the step's own error."""
        orbit, h = [], self.speed
        for _ in range(count):
            k1 = self.rate(y)
            k2 = self.rate(y.add(k1, alpha=h / 2))
            k3 = self.rate(y.add(k2, alpha=h / 2))
            k4 = self.rate(y.add(k3, alpha=h))
            orbit.append(y := y.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6))
        return torch.stack(orbit, 1)

    def loss(self, pieces: Tensor) -> Tensor:
        misses = self(pieces[:, 0], pieces.shape[1] - 1) - pieces[:, 1:]
        return (misses / self.speed).square().mean()

    @torch.no_grad()
    def forecast(self, histories: np.ndarray, count: int) -> np.ndarray:
        starts = torch.from_numpy(self.embedding.states(histories)[:, -1]).float()
        return self.embedding.rows(self(starts, count).double().numpy())


def train(
    training: Training,
    make: Callable[[list[np.ndarray]], NeuralODE],
    stages: Stages,
) -> tuple[float, NeuralODE]:
    torch.manual_seed(0)
    model = make(training.tuning_runs)

    def pieces_of(length: int) -> Tensor:
        return torch.cat([run.unfold(0, length + 1, 1).mT for run in model.runs])

    return train_in_stages(model, training, stages, pieces_of), model


def neural_ode(training: Training, stages: Stages = STAGES) -> Forecaster:
    shape: dict[str, int] = {}
    if axes := embedding_axes(training):
        # A search would cost too much: three embeddings, from small to large, get a short trial.
        shapes = [
            {name: values[int(part * len(values))] for name, values in axes.items()}
            for part in (0.25, 0.5, 0.75)
        ]
        shape = min(
            shapes, key=lambda shape: train(training, partial(NeuralODE, **shape), TRIAL)[0]
        )
    return train(training, partial(NeuralODE, **shape), stages)[1].forecast
