"""Many columns: a film of a pendulum, and a flame front by the Kuramoto-Sivashinsky equation."""

import argparse
from pathlib import Path

import numpy as np
from scipy.fftpack import diff
from scipy.integrate import odeint

from torchsec import SECVectorField, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="less data, and rough fits")
QUICK = parser.parse_args().quick
SIDE, N_SWINGS, N_FLAME_ROWS = (12, 9, 1500) if QUICK else (32, 31, 10_000)
random = np.random.default_rng(0)
Path("out").mkdir(exist_ok=True)


def filmed(release: float, times: np.ndarray) -> np.ndarray:
    """(T, SIDE²) frames of a bob that is let go at this angle."""
    angles = odeint(lambda y, _: (y[1], -np.sin(y[0]) - 0.05 * y[1]), (release, 0), times)[:, :1]
    down, across = np.mgrid[-1.3 : 1.3 : SIDE * 1j, -1.3 : 1.3 : SIDE * 1j].reshape(2, -1)
    return np.exp(-12 * ((across - np.sin(angles)) ** 2 + (down - np.cos(angles)) ** 2))


times = 0.2 * np.arange(60)
clean = np.stack([filmed(x, times) for x in [*np.linspace(0.6, 2.4, N_SWINGS - 1), 2.0]])
film = clean + 0.05 * random.normal(size=clean.shape)
field = SECVectorField().fit_trajectories(film[:-1], 0.2, coordinates="auto", refine=not QUICK)
future = field.forecast(film[-1, :10], times[9:])
error = np.square(future.numpy() - clean[-1, 9:]).mean() / clean.var((0, 1)).mean()
print(f"Film: {field.report.model}\nNMSE of the film's forecast {error:.2g}")
plot.frames(future, times[9:], truth=film[-1, 9:])[0, 0].figure.savefig("out/film.png", dpi=100)
print("Saved out/film.png")

# u_t = -u u_x - u_xx - u_xxxx on a ring of length 22, whose Lyapunov time is about 21.
slope, bend, fourth = (np.array([diff(x, k, 22) for x in np.eye(32)]) for k in (1, 2, 4))
times, linear = 0.5 * np.arange(N_FLAME_ROWS + 400), -bend - fourth
start = 0.1 * random.normal(size=32) @ bend
heights = odeint(lambda u, _: u @ linear - u**2 @ slope / 2, start, times, rtol=1e-5, atol=1e-5)
seen, ahead = heights[200:-200] + 0.01 * random.normal(size=(N_FLAME_ROWS, 32)), times[:201]
field = SECVectorField().fit_trajectories(seen, 0.5, coordinates="auto", refine=not QUICK)
future, truth = field.forecast(seen, ahead), heights[-201:]
right = (future.numpy() - truth).std(1) < 0.4 * truth.std()
print(f"Flame: {field.report.model}\nIts forecast holds until t = {0.5 * right.cumprod().sum()}")
plot.space_time(future, ahead, truth=truth)[0].figure.savefig("out/flame.png", dpi=100)
print("Saved out/flame.png")
