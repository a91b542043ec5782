"""Learn a chaotic laser from its intensity alone, and forecast it 100 rows ahead."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from torchsec import SECVectorField, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="1,000 rows, and no refinement")
quick = parser.parse_args().quick

data = datasets.load_laser()
train = data.intensity[: 1000 if quick else 5000]
field = SECVectorField().fit_trajectories(train, data.step, coordinates="auto", refine=not quick)

# Each later stretch has 100 rows of history, and then 100 to predict.
firsts = np.arange(5100, 9801, 100)
stretches = data.intensity[firsts[:, None] + np.arange(-100, 100)]
predicted = field.forecast(stretches[:, :100], data.step * np.arange(101))[:, 1:]
errors = (predicted - stretches[:, 100:]).square().mean((1, 2)) / data.intensity.var()
print(f"{field.report}\n\nSquare error over the variance, in {len(errors)} forecasts:")
print(f"median {errors.quantile(0.5):.4f}, mean {errors.mean():.4f}")

ranked = errors.argsort().tolist()
shown = {"best": ranked[0], "median": ranked[len(ranked) // 2], "worst": ranked[-1]}
figure, axes = plt.subplots(3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
for ax, (rank, k) in zip(axes, shown.items(), strict=True):
    ax.plot(range(-49, 101), stretches[k, 50:], color="0.75", lw=3, label="measured")
    ax.plot(range(1, 101), predicted[k], lw=1.2, label="forecast")
    ax.set(ylabel="intensity", title=f"The {rank} forecast, from row {firsts[k]:,}")
axes[0].legend(ncols=2, loc="upper left")
axes[-1].set_xlabel("rows ahead")

Path("out").mkdir(exist_ok=True)
figure.savefig("out/laser.png", dpi=90)
print("Saved out/laser.png")
