"""Learn a measured pendulum from four pieces of its decay, and predict a fifth."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from torchsec import SECVectorField, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a quarter of the rows")
quick = parser.parse_args().quick

data = datasets.load_pendulum(every=40 if quick else 10)
train, test = [data.runs[k] for k in (0, 2, 3, 5)], data.runs[1]
field = SECVectorField().fit_trajectories(train, data.step)
times = data.step * np.arange(len(test))
predicted = field.forecast(test[0], times)
error = (predicted - test).norm(dim=1).mean() / test.norm(dim=1).max()
print(f"{field.report}\n\nMean distance over the largest state   {error:.4f}")

figure, (plane, series) = plt.subplots(
    1, 2, figsize=(11, 3.6), width_ratios=[1, 2.2], layout="constrained"
)
for run in train:
    plane.plot(*run.T, color="0.7", lw=0.5)
plane.plot(*predicted.T, lw=0.7)
plane.set(xlabel="angle", ylabel="angular velocity", title="Training (grey) and forecast")
series.plot(times, test[:, 0], color="0.75", lw=4, label="measured")
series.plot(times, predicted[:, 0], lw=1.2, label="forecast from t = 0")
series.set(xlabel="t, s", ylabel="angle", title="The held-out piece")
series.legend(ncols=2, loc="upper right")
series.margins(y=0.2)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/pendulum.png", dpi=100)
print("Saved out/pendulum.png")
