"""Learn walking from 50-column poses, and predict three seconds from one frame."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from torchsec import SECVectorField, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="six runs, and no refinement")
quick = parser.parse_args().quick

data = datasets.load_walking()
train = data.train[:6] if quick else data.train
field = SECVectorField().fit_trajectories(train, data.step, coordinates="auto", refine=not quick)
times = data.step * np.arange(300)
predicted = field.forecast(data.test[:, :1], times)
print(f"{field.report}\n\nTest MSE   {(predicted - data.test)[:, 3:].square().mean():.2f}")

columns = data.train.var((0, 1)).topk(2).indices.tolist()
figure, axes = plt.subplots(2, 4, figsize=(11, 4), sharex=True, sharey="row", layout="constrained")
for row, column in zip(axes, columns, strict=True):
    for ax, measured, ours in zip(row, data.test, predicted, strict=True):
        ax.plot(times, measured[:, column], color="0.75", lw=3)
        ax.plot(times, ours[:, column], lw=1.2)
    row[0].set_ylabel(f"column {column}")
figure.suptitle("The four test runs: measured (grey), and forecast from the first frame")
figure.supxlabel("t, at a step of 0.01", fontsize="medium")

Path("out").mkdir(exist_ok=True)
figure.savefig("out/walking.png", dpi=100)
print("Saved out/walking.png")
