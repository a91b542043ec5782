"""Penalties that bring an SEC prior into the training of any field f(t, y)."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsec.field import SECVectorField
from torchsec.geometry import manifold
from torchsec.neural import count_inputs, velocity_at

Field = Callable[[Tensor, Tensor], Tensor]


def normal_loss(field: Field, prior: SECVectorField, y: Tensor, u: Any = None) -> Tensor:
    """Penalise the part of a field that points off the prior's manifold.

    Add it to a network's loss to favour tangent arrows; `ConstrainedField` enforces them. It is
    the mean of `|f(y) - P(y) f(y)|^2`, where P projects on the prior's tangent space.

    Args:
        field: Any `f(t, y)`, which is called at t = 0.
        prior: A fitted field on the same states.
        y: (..., d) states on or near the manifold, which need no measured arrows.
        u: (..., k) inputs. With them the call is `field.velocity(y, u)`.

    Returns:
        A scalar, in squared units of velocity, that is differentiable in the field's parameters.

    Raises:
        NotFittedError: The prior is not fitted.
        TypeError: There are inputs, and the field has no method `velocity`.

    Examples:
        >>> import torchsec
        >>> points, velocities = torchsec.datasets.Circle("v1").sample(200)
        >>> prior = torchsec.SECVectorField().fit(points, velocities)
        >>> round(torchsec.normal_loss(lambda t, y: 2 * y, prior, points).item(), 2)  # all radial
        4.0
    """
    return normal_part(velocity_at(field, y.new_zeros(()), y, u), prior, y)


def prior_loss(field: Field, prior: SECVectorField, y: Tensor, u: Any = None) -> Tensor:
    """Penalise a field's difference from the prior: the mean of `|f(y) - prior(y)|^2`.

    Add it to a network's loss where data are few. At states a little off the manifold, it also
    teaches the network the prior's attraction.

    Args:
        field: Any `f(t, y)`, which is called at t = 0.
        prior: A fitted field on the same states.
        y: (..., d) states at which to compare, which need no measured arrows.
        u: (..., k) inputs. With them the call is `field.velocity(y, u)`.

    Returns:
        A scalar, in squared units of velocity, that is differentiable in the field's parameters.

    Raises:
        NotFittedError: The prior is not fitted.
        TypeError: There are inputs, and the field has no method `velocity`.

    Examples:
        >>> import torchsec
        >>> points, velocities = torchsec.datasets.Circle("v1").sample(200)
        >>> prior = torchsec.SECVectorField().fit(points, velocities)
        >>> round(torchsec.prior_loss(lambda t, y: 0 * y, prior, points).item(), 2)  # unit speed
        1.0
    """
    return prior_gap(velocity_at(field, y.new_zeros(()), y, u), prior, y, u)


def normal_part(velocities: Tensor, prior: SECVectorField, y: Tensor) -> Tensor:
    """`normal_loss` of arrows that are already computed."""
    prior._like()
    y = y.expand_as(velocities)
    if prior._constrained():  # its basis may then fill the space
        tangent = (prior.tangent_projector(y) * velocities[..., None, :]).sum(-1)
    else:
        tangent = manifold.tangent_part(prior.basis, y, velocities)
    return (velocities - tangent).square().sum(-1).mean()


def prior_gap(velocities: Tensor, prior: SECVectorField, y: Tensor, u: Any) -> Tensor:
    """`prior_loss` of arrows that are already computed."""
    known = prior.velocity(y, u if count_inputs(prior) else None)
    return (velocities - known).square().sum(-1).mean()
