"""Arrows with inputs: a rotation of the sphere with two controls."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from scoreboard.case import Case, Measure, Scores
from scoreboard.methods.affine_ridge import Velocity, affine_ridge
from scoreboard.methods.ours import described
from torchsec import SECVectorField, datasets, metrics

ARROWS, NOISE = 3000, 0.05
SPHERE = datasets.RigidBody()  # for its points and its distance


def rotation(y: Tensor, u: Tensor) -> Tensor:
    """The sphere spins about its third axis, and the controls turn it about the other two."""
    return torch.cross(torch.cat([u, torch.ones_like(u[:, :1])], 1), y, dim=1)


@dataclass(frozen=True)
class Steering:
    training: tuple[Tensor, Tensor, Tensor]  # points, inputs and velocities
    points: Tensor
    inputs: Tensor
    truth: Tensor

    @torch.no_grad()
    def score(self, model: Velocity) -> Scores:
        """Drift is the largest distance from the sphere of 16 orbits, steered for 100 units."""
        starts, speeds = self.points[:16], 2 * self.inputs[:16]
        times = torch.arange(0, 100, 0.05, dtype=torch.float64)
        orbits = odeint(lambda t, y: model(y, (speeds * t).cos()), starts, times, method="rk4")
        return {
            "NMSE": float(metrics.nmse(model(self.points, self.inputs), self.truth)),
            "drift": float(SPHERE.distance(orbits).max()),
        }


def sphere() -> Steering:
    random = np.random.default_rng(1)
    points = SPHERE.sample(2 * ARROWS).points
    inputs = torch.from_numpy(random.uniform(-1, 1, (2 * ARROWS, 2)))
    exact = rotation(points, inputs)
    noise = NOISE * exact.square().mean().sqrt() * torch.from_numpy(random.normal(size=exact.shape))
    training = points[:ARROWS], inputs[:ARROWS], (exact + noise)[:ARROWS]
    return Steering(training, points[ARROWS:], inputs[ARROWS:], exact[ARROWS:])


def ours(training: tuple[Tensor, Tensor, Tensor]) -> Velocity:
    points, inputs, velocities = training
    field = SECVectorField().fit(points, velocities, inputs=inputs)
    return described(field, field.velocity)


MEASURES, PEERS = (Measure("NMSE"), Measure("drift")), {"affine_ridge": affine_ridge}
CASES = [Case("controls/sphere", "controls", sphere, MEASURES, ours, PEERS, quick=True)]
