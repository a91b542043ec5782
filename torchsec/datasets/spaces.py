"""Classical systems on the sphere, in the plane and in space."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsec.datasets.system import System, square_grid


@dataclass(frozen=True)
class RigidBody(System):
    """Euler's equations dy/dt = y x (y / inertia), for angular momentum on the unit sphere.

    Use it for a flow with a constraint and a conserved quantity, the energy. States are (..., 3).

    Args:
        inertia: The three principal moments.
    """

    inertia: tuple[float, float, float] = (2.0, 1.0, 2 / 3)

    dim = 3
    manifold_dim = 2

    def velocity(self, y: Tensor) -> Tensor:
        return torch.cross(y, y / y.new_tensor(self.inertia), dim=-1)

    def distance(self, y: Tensor) -> Tensor:
        return torch.abs(y.norm(dim=-1) - 1)

    def _random(self, n: int, random: np.random.Generator) -> Tensor:
        return torch.nn.functional.normalize(torch.from_numpy(random.standard_normal((n, 3))))

    def _grid(self, n: int) -> Tensor:
        """The Fibonacci lattice, whose points stand for equal areas."""
        index = torch.from_numpy(np.arange(n) + 0.5)
        height, angle = 1 - 2 * index / n, index * math.pi * (3 - math.sqrt(5))
        ring = (1 - height.square()).sqrt()
        return torch.stack([ring * angle.cos(), ring * angle.sin(), height], 1)


@dataclass(frozen=True)
class VanDerPol(System):
    """x'' = mu (1 - x^2) x' - x, sampled in the box |x| <= 3, |x'| <= 4.

    Use it for a limit cycle in data that fill their space. States are (..., 2): x and x'.

    Args:
        mu: The strength of the nonlinear damping.
    """

    mu: float = 1.0

    dim = 2
    manifold_dim = 2

    def velocity(self, y: Tensor) -> Tensor:
        x, speed = y.unbind(-1)
        return torch.stack([speed, self.mu * (1 - x.square()) * speed - x], -1)

    def _random(self, n: int, random: np.random.Generator) -> Tensor:
        return torch.from_numpy(random.uniform(-1, 1, (n, 2)) * [3, 4])

    def _grid(self, n: int) -> Tensor:
        square = square_grid(n)
        return 2 * (square - square.mean(0)) * square.new_tensor([3, 4])


@dataclass(frozen=True)
class Lorenz(System):
    """Lorenz's 1963 system, sampled on its attractor. Its grid is one orbit at step 0.01.

        x' = sigma (y - x),   y' = x (rho - z) - y,   z' = x y - beta z

    Use it for chaos on a thin set that is no manifold. States are (..., 3).

    Args:
        sigma: The Prandtl number.
        rho: The Rayleigh number, over its critical value.
        beta: The geometric factor.
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    dim = 3
    manifold_dim = 3

    def velocity(self, y: Tensor) -> Tensor:
        a, b, c = y.unbind(-1)
        return torch.stack(
            [self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c], -1
        )

    def _random(self, n: int, random: np.random.Generator) -> Tensor:
        y = torch.from_numpy(random.normal([0, 0, self.rho], 8, (n, 3)))
        # Only the attractor matters here, not which orbit: midpoint steps reach it cheaply.
        for _ in range(2000):
            y = y + 0.005 * self.velocity(y + 0.0025 * self.velocity(y))
        return y

    def _grid(self, n: int) -> Tensor:
        return self.orbit([1.0, 1.0, 1.0], np.r_[0, 10 + 0.01 * np.arange(n)])[1:]
