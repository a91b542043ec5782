"""Learn the Lorenz system from one run of states: its weather for a while, its climate for good."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torchsec import SECVectorField, datasets, metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a shorter run")
quick = parser.parse_args().quick

system = datasets.Lorenz()
states = system.sample(800 if quick else 20_000, grid=True).points
field = SECVectorField().fit_trajectories(states, 0.01)
start, times = (
    system.sample(1, seed=1).points[0],
    torch.arange(0, 20 if quick else 60, 0.01, dtype=torch.float64),
)
predicted, truth = field.forecast(start, times), system.orbit(start, times)
valid = metrics.valid_time(predicted, truth, times, 0.4 * states.var(0).sum().sqrt())
print(f"{field.report}\n\nThe forecast holds until t = {valid:.1f}")

figure, (shape, series) = plt.subplots(
    1, 2, figsize=(11, 3.6), width_ratios=[1, 2.2], layout="constrained"
)
shape.plot(*states[:, ::2].T, color="0.8", lw=0.4)
shape.plot(*predicted[:, ::2].T, lw=0.4)
shape.set(xlabel="x", ylabel="z", title="Training (grey) and forecast")
series.plot(times[:2000], truth[:2000, 0], color="0.75", lw=3, label="true")
series.plot(times[:2000], predicted[:2000, 0], lw=1, label="forecast from t = 0")
series.set(xlabel="t", ylabel="x", title="A new start")
series.legend(ncols=2, loc="upper right")
series.margins(y=0.2)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/lorenz.png", dpi=100)
print("Saved out/lorenz.png")
