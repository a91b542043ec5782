"""A neural ODE of a spinning top, and the same network held to the invariants of its data."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from torchsec import ConstrainedField, Invariants, NeuralField

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="less training and shorter orbits")
STEPS, DURATION = (20, 3) if parser.parse_args().quick else (2000, 100)
INERTIA, STEP = torch.tensor([2.0, 1.2, 0.8]), 0.1


def top(t: Tensor, y: Tensor) -> Tensor:
    """The angular momentum and the attitude's three rows all turn against the body's spin."""
    vectors = y.unflatten(-1, (4, 3))
    return torch.linalg.cross(vectors, vectors[..., :1, :] / INERTIA).flatten(-2)


def throw(count: int) -> Tensor:
    momenta = nn.functional.normalize(torch.randn(count, 3)) * (0.8 + 0.4 * torch.rand(count, 1))
    turns = 3 * torch.randn(count, 3, 3)
    return torch.cat([momenta, torch.matrix_exp(turns - turns.mT).flatten(1)], 1)


@torch.no_grad()
def solve(field: object, starts: Tensor, duration: float) -> Tensor:
    return odeint(field, starts, torch.arange(0, duration, STEP), method="rk4").transpose(0, 1)


def drift(orbits: Tensor) -> Tensor:
    attitudes = orbits[..., 3:].unflatten(-1, (3, 3))
    return (attitudes @ attitudes.mT - torch.eye(3)).abs().amax((-2, -1))


def energy(orbits: Tensor) -> Tensor:
    return (orbits[..., :3].square() / INERTIA).sum(-1) / 2


torch.manual_seed(0)
runs = solve(top, throw(40), 10)
runs += 0.01 * torch.randn_like(runs)
invariants = Invariants().fit(runs)
print(invariants)

points = runs[:, 1:-1].flatten(0, 1)
slopes = (runs[:, 2:] - runs[:, :-2]).flatten(0, 1) / (2 * STEP)
network = NeuralField(12).standardize(points, slopes)
optimizer = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=STEPS)
for batch in torch.randint(len(points), (STEPS, 256)):
    optimizer.zero_grad()
    (network.velocity(points[batch]) - slopes[batch]).square().mean().backward()
    optimizer.step()
    schedule.step()

starts = throw(16)
truth = solve(top, starts, DURATION)
times = STEP * torch.arange(truth.shape[1])
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for name, field in (("plain", network), ("held", ConstrainedField(network, invariants))):
    orbits = solve(field, starts, DURATION)
    error = (orbits - truth).square().mean(-1).sqrt()
    change = (energy(orbits) / energy(truth) - 1).abs()
    print(f"Drift, {name:<6}{drift(orbits).max():.3g}", end="   ")
    print(f"change of energy {change.max():.3g}   error up to t = 10 {error[:, :100].mean():.3g}")
    for axis, curves in zip(axes, (drift(orbits), change, error), strict=True):
        low, middle, high = curves[:, 1:].quantile(torch.tensor([0.1, 0.5, 0.9]), 0)
        axis.semilogy(times[1:], middle, label=name)
        axis.fill_between(times[1:], low, high, alpha=0.2)
titles = "Distance from the rotations", "Relative change of energy", "Error of the state"
for axis, title in zip(axes, titles, strict=True):
    axis.set(xlabel="t", title=title)
axes[0].legend()

Path("out").mkdir(exist_ok=True)
figure.savefig("out/top.png", dpi=100)
print("Saved out/top.png")
