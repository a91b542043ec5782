"""Steer a learned system to a target by gradient descent, and try the plan on the true system.

A point on the sphere spins about the z axis, and two controls turn it about x and y.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torchdiffeq import odeint

from torchsec import SECVectorField, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer arrows and steps")
n_arrows, n_steps = (600, 25) if parser.parse_args().quick else (3000, 80)
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)


def true_velocity(y, u):
    return torch.linalg.cross(torch.nn.functional.pad(u, (0, 1), value=1.0), y)


points = torch.nn.functional.normalize(torch.randn(n_arrows, 3))
controls = 2 * torch.rand(n_arrows, 2) - 1
arrows = true_velocity(points, controls)
arrows += 0.05 * arrows.std() * torch.randn_like(arrows)
field = SECVectorField().fit(points, arrows, inputs=controls)
print(f"The controls enter as: {field.report.input_coupling}")

start, target = torch.tensor([0.0, 0.0, 1.0]), torch.tensor([0.6, 0.0, -0.8])
times = torch.linspace(0, 4, 13)
plan = torch.full((len(times), 2), 0.1, requires_grad=True)
optimizer = torch.optim.LBFGS([plan], max_iter=n_steps, line_search_fn="strong_wolfe")


def cost():
    optimizer.zero_grad()
    u = plan.tanh()  # within the range that was learned
    end = field.forecast(start, times, inputs=u)[-1]
    loss = (end - target).square().sum() + 1e-3 * u.square().mean()
    loss.backward()
    return loss


optimizer.step(cost)

u, fine = plan.detach().tanh(), torch.linspace(0, 4, 161)
driven = field.driven(u, times)
planned = odeint(driven, start, fine)
actual = odeint(lambda t, y: true_velocity(y, driven.input(t)), start, fine)
print(f"Distance to the target at the start {(start - target).norm():.3f}")
print(f"Miss on the learned system {(planned[-1] - target).norm():.4f}")
print(f"Miss on the true system {(actual[-1] - target).norm():.4f}")
print(f"Largest distance from the sphere {(planned.norm(dim=1) - 1).abs().max():.4f}")

figure = plt.figure(figsize=(10, 4.2), layout="constrained")
sphere, inputs = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
sphere.plot(*points[:1500].T, ".", color="0.85", ms=2)
sphere.plot(*target[:, None], "*", color="C3", ms=14, label="target")
plot.orbits(planned, actual, ax=sphere)
sphere.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), box_aspect=(1, 1, 1), title="The orbit")
sphere.legend(loc="upper right", bbox_to_anchor=(0, 1), frameon=False)
inputs.plot(times, u, "o-", ms=3, label=["about x", "about y"])
inputs.set(xlabel="t", ylim=(-1, 1), title="The planned controls")
inputs.legend(frameon=False)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/steering.png", dpi=100)
print("Saved out/steering.png")
