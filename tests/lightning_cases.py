"""Fields and recordings with known answers, for the tests of Lightning and of several processes."""

import numpy as np
import pandas as pd
import torch
from scipy.linalg import expm
from torch import nn

from torchsec import SECVectorField

STEP = 0.1
# A damped oscillator, pushed on its velocity.
MOTION, PUSH = np.array([[0.0, 1.0], [-1.0, -0.2]]), np.array([[0.0], [1.0]])


class Formula(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, t, y):
        return self.function(y)


class Oscillator(nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def velocity(self, y, u):
        return y @ y.new_tensor(MOTION).T + self.gain * u @ y.new_tensor(PUSH).T


def quick_field(**options):
    return SECVectorField(n_landmarks=24, bandwidth=0.5, manifold_dim=1, **options)


def scores(trainer, model, data):
    logged = trainer().test(model, data, verbose=False)[0]
    return {name.removeprefix("test_"): value for name, value in logged.items()}


def pushed(force, held, start=(1.0, 0.0)):
    """The oscillator's exact rows under a force (T,), held or straight between its samples."""
    joint = np.zeros((4, 4))
    joint[:2, :2], joint[:2, 2:3], joint[2, 3] = MOTION, PUSH, 1
    advance, rows = expm(STEP * joint)[:2], [np.array(start)]
    for value, slope in zip(force, np.diff(force) / STEP * (not held), strict=False):
        rows.append(advance @ [*rows[-1], value, slope])
    return np.array(rows)


def log(count, seed=0):
    """A logger's table of the oscillator under a smooth force."""
    random, times = np.random.default_rng(seed), STEP * np.arange(count)
    force = np.sin(np.outer(times, [0.6, 1.5]) + random.uniform(0, 6, 2)).sum(1)
    x, v = pushed(force, False, random.standard_normal(2)).T
    return pd.DataFrame({"time": times, "x": x, "v": v, "force": force})
