"""Learn the Stepanoff flow on a torus from noisy arrows, integrate it, and draw the result."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torchdiffeq import odeint

from torchsec import SECVectorField, datasets, metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="shorter orbits")
quick = parser.parse_args().quick

torus = datasets.Torus("stepanoff")
train, test = torus.sample(4000, noise=0.1), torus.sample(3000, seed=1)

began = time.perf_counter()
field = SECVectorField().fit(*train)
print(f"Fitted 4,000 arrows with 10% noise in {time.perf_counter() - began:.1f} s.\n")
print(field.report, end="\n\n")

times = 0.02 * torch.arange(501 if quick else 5001, dtype=torch.float64)
orbits = odeint(field, test.points[:16], times, method="rk4")
early = times[:151]
truth = torus.orbit(test.points[:16], early)
print(f"NMSE of held-out arrows   {metrics.nmse(field.velocity(test.points), test.velocities):.1e}")
print(f"Orbit error at t = 1      {metrics.orbit_error(orbits[:151], truth)[50]:.3f}")
drift = metrics.drift(orbits, torus.distance)
print(f"Drift up to t = {times[-1]:<10.0f}{drift:.3f} (tube radius 0.6)")

figure = plt.figure(figsize=(12, 3.8), layout="constrained")
data, learned = (figure.add_subplot(1, 3, k, projection="3d") for k in (1, 2))
data.quiver(*train.points[:900].T, *train.velocities[:900].T, length=0.03, lw=0.6, color="0.3")
data.set_title("Input: noisy arrows")
for orbit in orbits[:1000, :4].unbind(1):
    learned.plot(*orbit.T, lw=0.6)
learned.set_title("Orbits of the learned field")
for ax in (data, learned):
    ax.set(xlim=(-2.3, 2.3), ylim=(-2.3, 2.3), zlim=(-0.7, 0.7))
    ax.set_box_aspect((4.6, 4.6, 1.4), zoom=1.35)
    ax.view_init(elev=40)
    ax.set_axis_off()
series = figure.add_subplot(1, 3, 3, xlabel="t", title="One orbit, coordinate by coordinate")
series.plot(early, truth[:, 0], color="0.75", lw=4, label=["true", None, None])
series.plot(early, orbits[:151, 0], lw=1.2, label=["x", "y", "z"])
series.legend(ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/demo.png", dpi=110)
print("Saved out/demo.png")
