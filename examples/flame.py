"""Learn a chaotic flame front, the Kuramoto-Sivashinsky equation, from 32 noisy points of it."""

import argparse
from pathlib import Path

import numpy as np
from scipy.fftpack import diff
from scipy.integrate import odeint

from torchsec import SECVectorField, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer rows, and a rough fit")
QUICK = parser.parse_args().quick
N_ROWS = 1500 if QUICK else 10_000

# u_t = -u u_x - u_xx - u_xxxx on a ring of length 22, whose Lyapunov time is about 21.
slope, bend, fourth = (np.array([diff(x, k, 22) for x in np.eye(32)]) for k in (1, 2, 4))
random, times, linear = np.random.default_rng(0), 0.5 * np.arange(N_ROWS + 400), -bend - fourth
start = 0.1 * random.normal(size=32) @ bend
heights = odeint(lambda u, _: u @ linear - u**2 @ slope / 2, start, times, rtol=1e-5, atol=1e-5)
seen, truth = heights[200:-200] + 0.01 * random.normal(size=(N_ROWS, 32)), heights[-201:]

field = SECVectorField().fit_trajectories(seen, 0.5, coordinates="auto", refine=not QUICK)
future = field.forecast(seen, times[:201])
right = (future.numpy() - truth).std(1) < 0.4 * truth.std()
print(f"{field.report.model}\nThe forecast holds until t = {0.5 * right.cumprod().sum()}")

panels = plot.space_time(future, times[:201], truth=truth)
Path("out").mkdir(exist_ok=True)
panels[0].figure.savefig("out/flame.png", dpi=100)
print("Saved out/flame.png")
