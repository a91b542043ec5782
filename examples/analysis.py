"""Ask learned fields about their systems, and draw the answers."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torchdiffeq import odeint

from torchsec import SECVectorField, analysis, datasets, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer samples and shorter orbits")
quick = parser.parse_args().quick
count = 1000 if quick else 4000

figure = plt.figure(figsize=(12, 7.6), layout="constrained")


def panel(k: int, solid: bool = False) -> plt.Axes:
    ax = figure.add_subplot(2, 3, k, projection="3d" if solid else None)
    if solid:
        ax.set_axis_off()
        ax.computed_zorder = False
    return ax


body = SECVectorField().fit(*datasets.RigidBody().sample(count))
rests = analysis.fixed_points(body)
print("The rigid body's fixed points:", ", ".join(rests.stability))
starts, times = (
    datasets.RigidBody().sample(60, grid=True).points,
    torch.linspace(0, 5 if quick else 35, 500),
)
paths = odeint(body, starts, times.double())
eye = paths.new_tensor([0.383, -0.663, 0.643])  # the far side is left out
ax = plot.orbits(paths.where((paths @ eye > 0)[..., None], torch.nan), ax=panel(1, solid=True))
for line in ax.lines:
    line.set(color="C0", marker="", lw=0.5)
for point, kind in zip(rests.points, rests.stability, strict=True):
    if point @ eye > 0:
        ax.plot(*point.tolist(), "X" if kind == "saddle" else "o", color="C3", ms=8)
ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), title="Rigid body: centres and a saddle")
ax.set_box_aspect((1, 1, 1), zoom=1.4)

oscillator = SECVectorField().fit(*datasets.VanDerPol().sample(count))
cycle = analysis.periodic_orbit(oscillator, [0.1, 0.0])
print(f"Van der Pol's period {cycle.period:.4f}, multipliers {cycle.multipliers.real.numpy()}")
ax = plot.arrows(oscillator, ax=panel(2))
ax.plot(*cycle.orbit.T, "C3")
ax.set_title(f"Van der Pol: period {cycle.period:.4f}")

circle = SECVectorField().fit(*datasets.Circle("v2").sample(1000, noise=0.05))
plot.surroundings(circle, count=20, ax=panel(3)).set_title("A circle's field, off the circle")

torus = datasets.Torus("irrational")
rotation = SECVectorField().fit(*torus.sample(count))
koopman = analysis.koopman_spectrum(rotation)
print("The rotation's frequencies:", koopman.eigenvalues[:12].imag.numpy().round(4))
points = torus.sample(900 if quick else 16_900, grid=True).points
plot.eigenfunction(rotation, 5, points=points, ax=panel(4, solid=True))
plot.eigenfunction(rotation, 9, points=points, koopman=koopman, ax=panel(5, solid=True))
for ax in figure.axes:
    if ax.name == "3d" and ax.get_title().startswith("Eigen"):
        ax.set_box_aspect(ax.get_box_aspect(), zoom=1.35)
plot.spectrum(koopman, count=25, ax=panel(6)).set_title("A torus rotation's Koopman spectrum")

lorenz = SECVectorField().fit(*datasets.Lorenz().sample(count))
print("Lorenz:", analysis.lyapunov_spectrum(lorenz, [-5.0, -7.0, 20.0], 30 if quick else 300))

Path("out").mkdir(exist_ok=True)
figure.savefig("out/analysis.png", dpi=90)
stepanoff = datasets.Torus("stepanoff")
noisy = SECVectorField().fit(*stepanoff.sample(count, noise=0.1))
points, velocities = stepanoff.sample(3000, seed=1)
covered = (noisy.velocity(points) - velocities).abs() < 1.96 * noisy.uncertainty(points)
print(f"95% error bars cover {covered.double().mean():.0%} of the true components")
plot.diagnosis(noisy, points, velocities)
plt.savefig("out/diagnosis.png", dpi=80)
print("Saved out/analysis.png and out/diagnosis.png")
