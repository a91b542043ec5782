"""The peers on wide rows all begin with the leading principal components."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from scoreboard.forecasting import Forecaster, Training

MOST = 96  # what they leave out of any case is noise


def embeddings(training: Training) -> dict[str, list[int]]:
    """The settings of an `Embedding` that are open to tuning."""
    return {
        "components": [x for x in (5, 8, 12, 20, 32, 48, MOST) if x <= training.runs[0].shape[1]],
        "copies": [x for x in (1, 2, 3, 5, 8) if x <= training.history_rows],
    }


def on_components(method: Callable[[Training], Forecaster], training: Training) -> Forecaster:
    rows = torch.from_numpy(np.concatenate(training.runs))
    mean = rows.mean(0).numpy()
    torch.manual_seed(0)
    axes = torch.pca_lowrank(rows, min(MOST + 16, rows.shape[1]))[2][:, :MOST].numpy()
    runs, validation = (
        part and [(run - mean) @ axes for run in part]
        for part in (training.runs, training.validation)
    )
    forecast = method(replace(training, runs=runs, validation=validation))
    return lambda histories, count: forecast((histories - mean) @ axes, count) @ axes.T + mean
