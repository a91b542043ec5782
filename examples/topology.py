"""Count a torus's holes from noisy samples, and split a flow on it into its three parts."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torchsec import SECVectorField, analysis, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="half of the samples")
count = 2000 if parser.parse_args().quick else 4000

torus = datasets.Torus()


def directions(y: Tensor) -> Tensor:
    """Unit vectors around the ring and around the tube, (N, 2, 3)."""
    ring, tube = torus.angles(y).T
    around = torch.stack([-ring.sin(), ring.cos(), 0 * ring], 1)
    over = torch.stack([-tube.sin() * ring.cos(), -tube.sin() * ring.sin(), tube.cos()], 1)
    return torch.stack([around, over], 1)


def flow(y: Tensor) -> Tensor:
    """A slope, some eddies and a drift."""
    ring, tube = torus.angles(y).T
    around = 0.8 - ring.sin() + (2 * ring).sin() * tube.cos()
    over = 0.4 - 0.7 * (2 * ring).cos() * tube.sin() + 0.5 * tube.cos()
    return (torch.stack([around, over], 1)[:, None] @ directions(y))[:, 0]


points = torus.sample(count).points
noise = torch.randn(points.shape, generator=torch.Generator().manual_seed(0), dtype=points.dtype)
field = SECVectorField().fit(points + 0.01 * noise, flow(points))
spectrum, parts = analysis.hodge_spectrum(field), analysis.hodge_decomposition(field)
print(f"Betti numbers {spectrum.betti}, with a spectral gap of {spectrum.gap:.0f}")

y = torus.sample(32**2, grid=True).points
eigenfields, harmonic = spectrum(y), parts.harmonic(y)
panels = {
    "Harmonic eigenfield 1": eigenfields[:, 0],
    "Harmonic eigenfield 2": eigenfields[:, 1],
    f"The next, with eigenvalue {spectrum.eigenvalues[2]:.2f}": eigenfields[:, 2],
    "The learned flow": field.velocity(y),
    "= a gradient": parts.gradient(y),
    "+ eddies": parts.divergence_free(y) - harmonic,
    "+ circulation around the holes": harmonic,
}

figure = plt.figure(figsize=(13, 5.6), layout="constrained")
ax = figure.add_subplot(2, 4, 1, title=f"1-Laplacian: (b0, b1) = {spectrum.betti}")
ax.plot(range(1, len(spectrum.eigenvalues) + 1), spectrum.eigenvalues, "o")
ax.set(xlabel="eigenfield", ylabel="eigenvalue", xticks=[1, 4, 8, 12, 16])
eye = y.new_tensor([0, -0.5, 0.866])
facing = torch.linalg.cross(*directions(y).unbind(1)) @ eye > 0.1
screen = y.new_tensor([[1, 0], [0, 0.866], [0, 0.5]])
skin = torus.sample(300**2, grid=True).points @ screen
for place, (title, arrows) in enumerate(panels.items(), 2):
    ax = figure.add_subplot(2, 4, place, title=title, aspect="equal")
    ax.plot(*skin.T, ".", color="0.92", ms=2, zorder=0)
    seen = *(y[facing] @ screen).T, *(arrows[facing] @ screen).T
    ax.quiver(*seen, color="C0" if place < 5 else "C3", scale=24, width=0.004, pivot="mid")
    ax.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/topology.png", dpi=90)
print("Saved out/topology.png")
