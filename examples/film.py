"""Learn a pendulum from a noisy film of it, and predict fifty frames from ten."""

import argparse
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

from torchsec import SECVectorField, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer pixels and runs, and a rough fit")
QUICK = parser.parse_args().quick
SIDE, N_RUNS = (12, 6) if QUICK else (32, 30)
TIMES = 0.2 * np.arange(60)


def filmed(release: float) -> np.ndarray:
    """(T, SIDE²) frames of a bob that is let go at this angle."""
    angles = odeint(lambda y, _: (y[1], -np.sin(y[0]) - 0.05 * y[1]), (release, 0), TIMES)[:, :1]
    down, across = np.mgrid[-1.3 : 1.3 : SIDE * 1j, -1.3 : 1.3 : SIDE * 1j].reshape(2, -1)
    return np.exp(-12 * ((across - np.sin(angles)) ** 2 + (down - np.cos(angles)) ** 2))


clean = np.stack([filmed(x) for x in [*np.linspace(0.6, 2.4, N_RUNS), 2.0]])
film = clean + 0.05 * np.random.default_rng(0).normal(size=clean.shape)
field = SECVectorField().fit_trajectories(film[:-1], 0.2, coordinates="auto", refine=not QUICK)
future = field.forecast(film[-1, :10], TIMES[9:])
error = np.square(future.numpy() - clean[-1, 9:]).mean() / clean.var((0, 1)).mean()
print(f"{field.report.model}\nNMSE of the forecast {error:.2g}")

panels = plot.frames(future, TIMES[9:], truth=film[-1, 9:], count=2 if QUICK else 7)
Path("out").mkdir(exist_ok=True)
panels[0, 0].figure.savefig("out/film.png", dpi=100)
print("Saved out/film.png")
