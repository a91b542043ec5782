"""Learn the global surface wind from 4,000 samples; draw its streamlines and its two parts."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torchdiffeq import odeint

from torchsec import SECVectorField, analysis, datasets, metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer samples and a coarser map")
quick = parser.parse_args().quick

wind = datasets.load_wind()
train, test = wind.split(800 if quick else 4000, 3000)
grid, winds = (x[:: 23 if quick else 1] for x in (wind.points, wind.velocities))
field = SECVectorField().fit(*train)
predicted = field.velocity(test.points)
print(field.report, end="\n\n")
print(f"NMSE of held-out arrows       {metrics.nmse(predicted, test.velocities):.3f}")
print(f"Energy normal to the sphere   {metrics.normal_energy(predicted, test.points):.3%}")

# The sphere has radius 1 and the wind is in m/s, so a time of 0.06 is about 4.4 days.
times = torch.linspace(0, 0.06, 61, dtype=torch.float64)
lines = odeint(field, test.points[: 100 if quick else 1500], times, method="rk4")
print(f"Streamlines leave it by       {(lines.norm(dim=-1) - 1).abs().max():.4f} radii at most")


def degrees(y: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = y.unbind(-1)
    return y.atan2(x).rad2deg().numpy(), z.atan2(x.hypot(y)).rad2deg().numpy()


figure, axes = plt.subplots(2, figsize=(10, 9.4), layout="constrained", sharex=True)
panels = {
    f"The forecast's wind speed, and the {len(train.points):,} samples": winds,
    "The learned wind speed, and its streamlines": field.velocity(grid),
}
for ax, (title, velocities) in zip(axes, panels.items(), strict=True):
    speed = velocities.norm(dim=1)
    image = ax.tricontourf(*degrees(grid), speed, range(21), cmap="YlGnBu", extend="max")
    ax.set(title=title, ylabel="latitude", xlim=(-180, 180), ylim=(-85, 85))
axes[0].plot(*degrees(train.points), "k.", ms=1)
longitude, latitude = degrees(lines)
longitude[1:][np.abs(np.diff(longitude, axis=0)) > 180] = np.nan  # lift the pen at the date line
axes[1].plot(longitude, latitude, "k", lw=0.35)
axes[1].set_xlabel("longitude")
figure.colorbar(image, ax=axes, label="m/s", shrink=0.5)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/wind.png", dpi=110)

parts = analysis.hodge_decomposition(field)
print(f"Energy in the gradient part   {parts.gradient_share:.0%}")
figure, axes = plt.subplots(2, figsize=(10, 9.4), layout="constrained", sharex=True)
potential = parts.potential(grid)
image = axes[0].tricontourf(*degrees(grid), potential, 16, cmap="BrBG")
figure.colorbar(image, ax=axes[0], label="potential, m/s times radii", shrink=0.8)
speed = parts.divergence_free(grid).norm(dim=1)
image = axes[1].tricontourf(*degrees(grid), speed, range(21), cmap="YlGnBu", extend="max")
figure.colorbar(image, ax=axes[1], label="m/s", shrink=0.8)
y = datasets.RigidBody().sample(1500, grid=True).points
east = torch.nn.functional.normalize(torch.stack([-y[:, 1], y[:, 0], 0 * y[:, 0]], 1))
for ax, title, v, scale in (
    (axes[0], "The gradient part (arrows drawn twice as long)", parts.gradient(y), 220),
    (axes[1], "The divergence-free rest", parts.divergence_free(y), 440),
):
    components = (v * east).sum(1), (v * torch.cross(y, east, dim=1)).sum(1)
    ax.quiver(*degrees(y), *components, scale=scale, width=0.0013)
    ax.set(title=title, ylabel="latitude", xlim=(-180, 180), ylim=(-85, 85))
axes[1].set_xlabel("longitude")
figure.savefig("out/wind_parts.png", dpi=90)
print("Saved out/wind.png and out/wind_parts.png")
