"""The six systems of Das, Giannakis, Gu and Slawinska, on the circle and the torus."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsec.datasets.system import System, square_grid


def _check_flow(flow: str, flows: tuple[str, ...]) -> None:
    if flow not in flows:
        raise ValueError(f"flow must be one of {', '.join(flows)}, got {flow!r}.")


@dataclass(frozen=True)
class Circle(System):
    """Flows on the unit circle: the smallest test of a field on a manifold. States are (..., 2).

    Args:
        flow: The angle's rate: "v1" is 1, "v2" is 1 + 1.5 cos(angle), which has two fixed points,
            and "v3" is exp(cos(angle) / 2).

    Raises:
        ValueError: If there is no such flow.
    """

    flow: str = "v1"

    FLOWS = ("v1", "v2", "v3")
    dim = 2
    manifold_dim = 1

    def __post_init__(self) -> None:
        _check_flow(self.flow, self.FLOWS)

    def embed(self, angles: Tensor) -> Tensor:
        """The points at these angles.

        Args:
            angles: (..., 1), in radians.

        Returns:
            States, (..., 2).
        """
        return torch.cat([angles.cos(), angles.sin()], -1)

    def angles(self, y: Tensor) -> Tensor:
        """The inverse of `embed`. Off the manifold, it gives the nearest point's angles.

        Args:
            y: States, (..., 2).

        Returns:
            (..., 1), in [0, 2 pi).
        """
        return torch.atan2(y[..., 1:], y[..., :1]) % math.tau

    def angular_velocity(self, angles: Tensor) -> Tensor:
        """The flow in its own coordinates.

        Args:
            angles: (..., 1), in radians.

        Returns:
            Their rates, (..., 1).
        """
        if self.flow == "v1":
            return torch.ones_like(angles)
        return 1 + 1.5 * angles.cos() if self.flow == "v2" else (angles.cos() / 2).exp()

    def velocity(self, y: Tensor) -> Tensor:
        angles = self.angles(y)
        return self.angular_velocity(angles) * torch.cat([-angles.sin(), angles.cos()], -1)

    def distance(self, y: Tensor) -> Tensor:
        return torch.abs(y.norm(dim=-1) - 1)

    def _random(self, n: int, random: np.random.Generator) -> Tensor:
        return self.embed(torch.from_numpy(random.uniform(0, math.tau, (n, 1))))

    def _grid(self, n: int) -> Tensor:
        return self.embed(torch.from_numpy(np.arange(n)[:, None] * (math.tau / n)))


@dataclass(frozen=True)
class Torus(System):
    """Flows on a torus in space, of radii 5/3 and 0.6. States are (..., 3).

    Use it for a curved surface that an unconstrained model's orbits leave. The first angle goes
    around the axis, the second around the tube. Random points are uniform in the angles.

    Args:
        flow: "rational" and "irrational" rotate the angles at (1, 1) and (1, sqrt 20).
            "stepanoff" has dense orbits and one fixed point.

    Raises:
        ValueError: If there is no such flow.
    """

    flow: str = "stepanoff"

    FLOWS = ("rational", "irrational", "stepanoff")
    RADIUS = 5 / 3
    TUBE = 3 / 5
    ALPHA = math.sqrt(20)
    dim = 3
    manifold_dim = 2

    def __post_init__(self) -> None:
        _check_flow(self.flow, self.FLOWS)

    def embed(self, angles: Tensor) -> Tensor:
        """The points at these angles.

        Args:
            angles: (..., 2), in radians.

        Returns:
            States, (..., 3).
        """
        first, second = angles.unbind(-1)
        ring = self.RADIUS + self.TUBE * second.cos()
        return torch.stack([ring * first.cos(), ring * first.sin(), self.TUBE * second.sin()], -1)

    def angles(self, y: Tensor) -> Tensor:
        """The inverse of `embed`. Off the manifold, it gives the nearest point's angles.

        Args:
            y: States, (..., 3).

        Returns:
            (..., 2), in [0, 2 pi).
        """
        first = torch.atan2(y[..., 1], y[..., 0])
        second = torch.atan2(y[..., 2], y[..., :2].norm(dim=-1) - self.RADIUS)
        return torch.stack([first, second], -1) % math.tau

    def angular_velocity(self, angles: Tensor) -> Tensor:
        """The flow in its own coordinates.

        Args:
            angles: (..., 2), in radians.

        Returns:
            Their rates, (..., 2).
        """
        if self.flow != "stepanoff":
            rates = [1.0, 1.0 if self.flow == "rational" else self.ALPHA]
            return angles.new_tensor(rates).expand_as(angles)
        first, second = angles.unbind(-1)
        around = self.ALPHA * (1 - (first - second).cos())
        return torch.stack([around + (1 - self.ALPHA) * (1 - second.cos()), around], -1)

    def velocity(self, y: Tensor) -> Tensor:
        angles = self.angles(y)
        (first, second), (h1, h2) = angles.unbind(-1), self.angular_velocity(angles).unbind(-1)
        sideways = h1 * (self.RADIUS + self.TUBE * second.cos())
        outward, upward = -h2 * self.TUBE * second.sin(), h2 * self.TUBE * second.cos()
        cos, sin = first.cos(), first.sin()
        return torch.stack(
            [outward * cos - sideways * sin, outward * sin + sideways * cos, upward], -1
        )

    def distance(self, y: Tensor) -> Tensor:
        return (torch.hypot(y[..., :2].norm(dim=-1) - self.RADIUS, y[..., 2]) - self.TUBE).abs()

    def _random(self, n: int, random: np.random.Generator) -> Tensor:
        return self.embed(torch.from_numpy(random.uniform(0, math.tau, (n, 2))))

    def _grid(self, n: int) -> Tensor:
        return self.embed(math.tau * square_grid(n))
