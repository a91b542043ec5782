import numpy as np
import pandas as pd
import pytest
from scipy.signal import lsim

from torchsec import Delay, SECVectorField


@pytest.fixture(scope="session")
def log():
    """A spring under a staircase, with dates 0.2 s apart. The fits see its first 400 rows."""
    push = np.repeat(np.random.default_rng(0).uniform(-1, 1, 70), 10)
    system = [[0, 1], [-1, -0.3]], [[0], [1]], np.eye(2), np.zeros((2, 1))
    states = lsim(system, push, 0.2 * np.arange(700), interp=False)[1]
    when = pd.date_range("2024-03-01", periods=700, freq="200ms", tz="Europe/Oslo")
    return pd.DataFrame({"when": when, "x": states[:, 0], "v": states[:, 1], "push": push})


@pytest.fixture(scope="session")
def spring(log):
    return SECVectorField(n_landmarks=24).fit_trajectories(log[:400], "when", inputs=["push"])


@pytest.fixture(scope="session")
def wave():
    times = 0.2 * np.arange(300)
    sensor = pd.DataFrame({"x": np.cos(times)}, times)
    return SECVectorField(n_landmarks=24).fit_trajectories(sensor, coordinates=Delay(2, 4))
