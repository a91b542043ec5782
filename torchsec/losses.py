"""Penalties that bring an SEC prior into the training of any field f(t, y).

With inputs u (..., k), the field is called as `field.velocity(y, u)`.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsec.field import SECVectorField
from torchsec.geometry import manifold
from torchsec.neural import count_inputs, velocity_at

Field = Callable[[Tensor, Tensor], Tensor]


def normal_loss(field: Field, prior: SECVectorField, y: Tensor, u: Any = None) -> Tensor:
    """The mean squared length of the field's part across the prior's manifold, at y (..., d)."""
    return normal_part(velocity_at(field, y.new_zeros(()), y, u), prior, y)


def prior_loss(field: Field, prior: SECVectorField, y: Tensor, u: Any = None) -> Tensor:
    """The mean squared distance from the prior, at y (..., d).

    At points a little off the manifold, it also teaches the field the prior's attraction.
    """
    return prior_gap(velocity_at(field, y.new_zeros(()), y, u), prior, y, u)


def normal_part(velocities: Tensor, prior: SECVectorField, y: Tensor) -> Tensor:
    prior._like()
    tangent = manifold.tangent_part(prior.basis, y.expand_as(velocities), velocities)
    return (velocities - tangent).square().sum(-1).mean()


def prior_gap(velocities: Tensor, prior: SECVectorField, y: Tensor, u: Any) -> Tensor:
    known = prior.velocity(y, u if count_inputs(prior) else None)
    return (velocities - known).square().sum(-1).mean()
