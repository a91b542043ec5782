"""The networks' one way to train: stages of Adam, each keeping its best weights by validation."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from scoreboard.forecasting import Training

# Rows in a rollout, batch, Adam steps and peak rate.
Stages = Sequence[tuple[int, int, int, float]]
CHECKS = 5  # validations in a stage


def train_in_stages(
    model: Any,
    training: Training,
    stages: Stages,
    pieces_of: Callable[[int], Tensor],
    most_norm: float | None = None,
) -> float:
    """Train a module with `loss(pieces)` and `forecast`. Returns its least validation error.

    `pieces_of` gives all the stretches for rollouts of a length. `most_norm` clips the gradient.
    """
    least, best = np.inf, copy.deepcopy(model.state_dict())
    for length, batch, steps, rate in stages:
        pieces = pieces_of(length)
        optimizer = torch.optim.Adam(model.parameters(), rate, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps)
        for done, chosen in enumerate(torch.randint(len(pieces), (steps, batch)), 1):
            optimizer.zero_grad()
            model.loss(pieces[chosen]).backward()
            if most_norm is not None:
                nn.utils.clip_grad_norm_(model.parameters(), most_norm, foreach=True)
            optimizer.step()
            schedule.step()
            due = done % (steps // CHECKS) == 0
            if due and (error := training.validation_error(model.forecast)) < least:
                least, best = error, copy.deepcopy(model.state_dict())
        model.load_state_dict(best)
    return least
