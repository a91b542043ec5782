"""An autoencoder with a neural ODE in its latent space, trained together on short rollouts."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from scoreboard.forecasting import Forecaster, Training
from scoreboard.methods.stages import train_in_stages

# Rows in a rollout, batch, Adam steps and peak rate.
STAGES = ((8, 32, 3000, 5e-3), (25, 16, 900, 1e-3))
TRIAL_SHARE = 6  # a trial of a latent size gets one in this many steps
LATENT_SIZES = (2, 4, 8, 16)
COPIES = 4  # the rows that the encoder sees
SPEED = 0.2  # the integrator's step for one row


def _network(*sizes: int) -> nn.Sequential:
    layers = [x for pair in pairwise(sizes) for x in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


class LatentODE(nn.Module):
    """Both maps have a linear path beside the network, so principal components are in reach."""

    def __init__(self, width: int, copies: int, size: int, scale: float) -> None:
        super().__init__()
        self.copies, self.scale = copies, scale
        self.encoders = nn.ModuleList(_network(copies * width, *x, size) for x in ((), (128, 64)))
        self.decoders = nn.ModuleList(_network(size, *x, width) for x in ((), (64, 128)))
        self.field = _network(size, 128, 128, size)

    def encode(self, rows: Tensor) -> Tensor:
        stacked = rows.unfold(1, self.copies, 1).flatten(2)
        return self.encoders[0](stacked) + self.encoders[1](stacked)

    def decode(self, states: Tensor) -> Tensor:
        return self.decoders[0](states) + self.decoders[1](states)

    def follow(self, y: Tensor, count: int) -> Tensor:
        """From y on, by the midpoint rule. Training through it absorbs the step's own error."""
        orbit = [y]
        for _ in range(count):
            middle = y.add(self.field(y), alpha=SPEED / 2)
            orbit.append(y := y.add(self.field(middle), alpha=SPEED))
        return torch.stack(orbit, 1)

    def loss(self, rows: Tensor) -> Tensor:
        """The errors of the decoded orbit, and of the orbit against the encoded rows."""
        states = self.encode(rows)
        orbit = self.follow(states[:, 0], states.shape[1] - 1)
        missed = (self.decode(orbit) - rows[:, self.copies - 1 :]).square().sum(-1).mean() / 4
        return missed + (orbit - states).square().mean() / states.var((0, 1)).mean()

    @torch.no_grad()
    def forecast(self, histories: np.ndarray, count: int) -> np.ndarray:
        starts = self.encode(torch.from_numpy(histories / self.scale).float())[:, -1]
        return self.scale * self.decode(self.follow(starts, count)[:, 1:]).double().numpy()


def _train(training: Training, size: int, share: int) -> tuple[float, LatentODE]:
    torch.manual_seed(0)
    rows, copies = np.concatenate(training.tuning_runs), min(COPIES, training.history_rows)
    model = LatentODE(rows.shape[1], copies, size, float(rows.var(0).sum()) ** 0.5 / 2)
    runs = [torch.from_numpy(run / model.scale).float() for run in training.tuning_runs]
    stages = [(length, batch, steps // share, rate) for length, batch, steps, rate in STAGES]

    def pieces_of(length: int) -> Tensor:
        return torch.cat([run.unfold(0, copies + length, 1).mT for run in runs])

    return train_in_stages(model, training, stages, pieces_of, most_norm=1.0), model


def autoencoder(training: Training) -> Forecaster:
    size = min(LATENT_SIZES, key=lambda size: _train(training, size, TRIAL_SHARE)[0])
    return _train(training, size, 1)[1].forecast
