"""Fields that a network learns: alone, or on top of an SEC prior."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.field import SECVectorField
from torchsec.geometry import manifold
from torchsec.support.errors import check_count, require_memory
from torchsec.tensors.arrays import as_table, plain_tensors, to_double
from torchsec.tensors.evaluation import as_states, solver_state

ACTIVATIONS = {
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
    "gelu": nn.GELU,
    "softplus": nn.Softplus,
    "relu": nn.ReLU,
}


class NeuralField(nn.Module):
    """The neural ODE baseline: an MLP with `depth` hidden layers of `width` units.

    Call `standardize` before training, unless the data's columns are already near unit size.
    """

    centre: Tensor
    spread: Tensor
    speed: Tensor

    def __init__(
        self, dim: int, width: int = 128, depth: int = 3, activation: str = "silu"
    ) -> None:
        super().__init__()
        self.dim, self.width = check_count("dim", dim), check_count("width", width)
        self.depth, self.activation = check_count("depth", depth), activation
        if activation not in ACTIVATIONS:
            raise ValueError(
                f"activation must be one of {', '.join(ACTIVATIONS)}, got {activation!r}."
            )
        require_memory(2 * width * (2 * dim + depth * width), "This network", "Lower width")
        layers: list[nn.Module] = []
        for sizes in pairwise([dim] + [width] * depth):
            layers += [nn.Linear(*sizes), ACTIVATIONS[activation]()]
        self.layers = nn.Sequential(*layers, nn.Linear(width, dim))
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("spread", torch.ones(dim))
        self.register_buffer("speed", torch.ones(dim))

    def standardize(self, points: Any, velocities: Any) -> "NeuralField":
        """Scale the inputs and outputs to these samples, both (N, d), and return the field."""
        x, v = to_double(as_table(points, "points")), to_double(as_table(velocities, "velocities"))
        if x.shape != v.shape or x.shape[1] != self.dim or len(x) < 2:
            raise ValueError(
                f"A NeuralField with dim={self.dim} needs points and velocities of shape "
                f"(N, {self.dim}), got {tuple(x.shape)} and {tuple(v.shape)}."
            )
        with plain_tensors(self.centre.device):
            spread, centre = torch.std_mean(x, 0)
            spread = torch.where(spread > 1e-7 * centre.abs(), spread, 1.0)
            self.centre, self.spread = centre.to(self.centre), spread.to(self.centre)
            self.speed = v.square().mean(0).sqrt().to(self.centre)
        return self

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        return self.velocity(solver_state(t, y))

    def velocity(self, y: Tensor) -> Tensor:
        """The field at y, (..., d) to (..., d)."""
        y = as_states(y, self.centre)
        inputs = ((y - self.centre) / self.spread).to(self.centre.dtype)
        return (self.layers(inputs) * self.speed).to(y.dtype)


class ResidualField(nn.Module):
    """`prior(y)` plus the tangent part of `network(y)`, so training cannot push orbits off.

    `network` is any module from (..., d) to (..., d), or a field with a `velocity` method.
    Beyond the data's reach its part fades out, which leaves the prior's pull back.
    """

    def __init__(self, prior: SECVectorField, network: nn.Module) -> None:
        super().__init__()
        if not isinstance(prior, SECVectorField) or not isinstance(network, nn.Module):
            raise TypeError(
                "ResidualField takes an SECVectorField, then an nn.Module, got "
                f"{type(prior).__name__} and {type(network).__name__}."
            )
        self.prior, self.network = prior, network

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        return self.velocity(solver_state(t, y))

    def velocity(self, y: Tensor) -> Tensor:
        """The field at y, (..., d) to (..., d)."""
        y = as_states(y, self.prior._like())
        if hasattr(self.network, "velocity"):
            output = self.network.velocity(y)  # type: ignore[operator]
        else:
            output = self.network(y.to(next(self.network.parameters(), y).dtype))
        if output.shape != y.shape:
            raise ValueError(
                f"network must keep the shape of y, {tuple(y.shape)}, got {tuple(output.shape)}."
            )
        return self.prior.velocity(y) + manifold.tangent_part(
            self.prior.basis, y, output, fade=True
        )
