"""Penalties that bring an SEC prior into the training of any field f(t, y)."""

from collections.abc import Callable

from torch import Tensor

from torchsec.field import SECVectorField
from torchsec.geometry import manifold

Field = Callable[[Tensor, Tensor], Tensor]


def normal_loss(field: Field, prior: SECVectorField, y: Tensor) -> Tensor:
    """The mean squared length of the field's part across the prior's manifold, at y (..., d)."""
    prior._like()
    velocities = field(y.new_zeros(()), y)
    return (velocities - manifold.tangent_part(prior.basis, y, velocities)).square().sum(-1).mean()


def prior_loss(field: Field, prior: SECVectorField, y: Tensor) -> Tensor:
    """The mean squared distance from the prior, at y (..., d).

    At points a little off the manifold, it also teaches the field the prior's attraction.
    """
    return (field(y.new_zeros(()), y) - prior.velocity(y)).square().sum(-1).mean()
