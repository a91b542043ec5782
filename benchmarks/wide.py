"""Fits to films: their time and memory, by the number of pixels."""

import time
from typing import Any

import numpy as np
import torch
from scoreboard.groups.wide import NOISE, STEP, swing

from torchsec import SECVectorField

from common import isolated, peak_gigabytes, run, table


def _fit(side: int) -> tuple[Any, ...]:
    random = np.random.default_rng(0)
    film = swing(100, 100, random, side)
    for frames in film:
        frames += NOISE * random.normal(size=frames.shape)
    SECVectorField().fit_trajectories(np.exp(-0.1 * np.arange(50)), STEP)  # loads the loops
    began = time.process_time()
    SECVectorField().fit_trajectories(film, STEP, coordinates="auto")
    return side**2, film.nbytes / 1e9, time.process_time() - began, peak_gigabytes()


def cost(device: torch.device) -> None:
    """10,000 frames, each size in a process of its own"""
    rows = (isolated(_fit, side) for side in (32, 48, 64))
    table(("Pixels", "The film, GB", "CPU seconds", "Peak GB"), rows)


if __name__ == "__main__":
    run(__doc__, [cost])
