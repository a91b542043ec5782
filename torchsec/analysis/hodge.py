"""Divergence, and the split into a gradient, a circulation around holes and a rest."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field, jacobian_of, prior_of
from torchsec.analysis.hodge_laplacian import Eigenfields
from torchsec.analysis.quadrature import mode_table, quadrature
from torchsec.geometry.moments import cholesky, gram
from torchsec.geometry.projection import along
from torchsec.tensors.arrays import row_chunks
from torchsec.tensors.evaluation import evaluate, in_chunks


def divergence(field: Field, y: Any) -> Tensor:
    """Compute the rate at which the flow expands volume on the manifold: `trace(T' J T)`.

    Use it to see where a system dissipates. J is the Jacobian and T holds orthonormal tangents in
    the user's columns, so the attraction to the manifold does not count.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.
        y: (..., d) states on the manifold.

    Returns:
        (...,) per unit of time; negative where volume contracts.

    Raises:
        ValueError: The last axis of `y` is not d.
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v2").sample(200))
        >>> round(analysis.divergence(field, [0.0, 1.0]).item(), 1)  # -1.5 sin theta
        -1.5
    """
    basis = (prior := prior_of(field)).basis

    def trace(rows: Tensor) -> Tensor:
        tangents = prior._tangent_frame(rows)
        return (tangents * (jacobian_of(field, rows) @ tangents)).sum((1, 2))

    return evaluate(in_chunks(trace, len(basis.centre) ** 2), y, basis.centre)


@dataclass(frozen=True)
class HodgeDecomposition:
    """A field's parts: `velocity(y) = gradient(y) + divergence_free(y)`.

    Each method raises a `ValueError` unless its states are finite and have d columns.

    Attributes:
        gradient_share: The gradient's share, from 0 to 1, of the field's mean square over the
            manifold.
    """

    gradient_share: float
    _system: Dynamics = field(repr=False)
    _table: Tensor = field(repr=False)  # (n, 1) its kernel average is the potential

    def potential(self, y: Any) -> Tensor:
        """The potential (...,) at states `y` (..., d). Its mean over the manifold is zero."""
        system = self._system
        return system.result(system.smooth(system.inward(y), self._table)[..., 0])

    def gradient(self, y: Any) -> Tensor:
        """The potential's gradient (..., d) at `y` (..., d). It is tangent, and points uphill."""
        system = self._system
        return system.result(_gradient(system, system.inward(y), self._table))

    def divergence_free(self, y: Any) -> Tensor:
        """The field less its gradient part, (..., d), at `y` (..., d). It includes `harmonic`."""
        system = self._system
        z = system.inward(y)
        velocity = system.field.velocity(system.outward(z))
        return system.result(velocity - _gradient(system, z, self._table))

    def harmonic(self, y: Any) -> Tensor:
        """The circulation around holes, (..., d), at states `y` (..., d).

        It is the part of `divergence_free` that has no curl either. The first call finds the
        holes, and takes as long as `hodge_spectrum`, with its limit of four dimensions.
        """
        system, (holes, shares, table) = self._system, self._circulation
        z = system.inward(y)
        rows = z.reshape(-1, z.shape[-1])
        closed = (shares @ holes(rows, len(shares))) / system.scales
        closed = along(system.prior._tangent_frame(system.outward(rows)), closed)
        return system.result(closed.view_as(z) - _gradient(system, z, table))

    @cached_property
    @torch.no_grad()
    def _circulation(self) -> tuple[Eigenfields, Tensor, Tensor]:
        """The eigenfields, the harmonic ones' shares, and the potential to take from their sum."""
        system, holes = self._system, Eigenfields(self._system, 1)
        holes.warn_if_unclear(5)
        # The fields are harmonic in the scaled columns. As 1-forms they are closed in any, and a
        # closed form less its gradient is harmonic in the user's.
        nodes = _Nodes(system)
        forms = (holes(nodes.points, holes.n_harmonic) / system.scales) @ nodes.tangents
        table, gradients = nodes.nearest_gradients(forms)
        harmonic = ((forms - gradients) * nodes.roots[:, :, None]).transpose(0, 1).flatten(1)
        overlaps = harmonic @ (nodes.roots * nodes.velocities).flatten()
        shares = torch.linalg.solve(harmonic @ harmonic.T, overlaps)
        return holes, shares, table @ shares[:, None]


def _gradient(system: Dynamics, z: Tensor, table: Tensor) -> Tensor:
    rows = z.reshape(-1, z.shape[-1])
    tangents = system.prior._tangent_frame(system.outward(rows)).unbind(2)
    parts = (x * system.slopes(rows, x / system.scales, table) for x in tangents)
    return sum(parts, torch.zeros_like(rows)).reshape(z.shape)


class _Nodes:
    """A quadrature rule in the user's columns. Vectors are given in the tangents' coordinates."""

    def __init__(self, system: Dynamics) -> None:
        self.system, (self.points, weights) = system, quadrature(system)
        if torch.any(system.scales != 1):
            stretched = system.tangents(self.points) * system.scales[:, None]
            weights = weights * torch.linalg.svdvals(stretched).prod(1)
        self.roots = (weights / weights.sum()).sqrt()[:, None]
        self.tangents = system.prior._tangent_frame(system.outward(self.points))
        velocities = system.velocity(self.points) * system.scales
        self.velocities = (velocities[:, None] @ self.tangents)[:, 0]

    def nearest_gradients(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For fields (Q, K, m): the tables (n, K) of potentials, and their gradients (Q, K, m)."""
        system, roots = self.system, self.roots
        table = mode_table(system, len(self.points) // 2, 1e-7)[:, 1:]
        directions = (self.tangents / system.scales[:, None]).unbind(2)
        stiffness = table.new_zeros(table.shape[1], table.shape[1])
        load = table.new_zeros(table.shape[1], vectors.shape[1])
        for rows in row_chunks(len(roots), len(table)):
            for direction, own in zip(directions, vectors.unbind(2), strict=True):
                slopes = roots[rows] * system.slopes(self.points[rows], direction[rows], table)
                stiffness += gram(slopes)
                load += slopes.T @ (roots[rows] * own[rows])
        table = table @ torch.cholesky_solve(load, cholesky(stiffness, 1e-10))
        return table, torch.stack([system.slopes(self.points, x, table) for x in directions], 2)


@torch.no_grad()
def hodge_decomposition(field: Field) -> HodgeDecomposition:
    """Split the field into a gradient and a part without divergence.

    Use it to separate relaxation along a potential from circulation. The potential U minimises
    the integral of `|v - grad U|^2` over the manifold, among sums of Laplace eigenfunctions. The
    metric is the Euclidean one of the user's columns. Where the manifold has a boundary, the
    gradient takes all of the flow through it.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.

    Returns:
        The parts, as functions of the state.

    Raises:
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v2").sample(200))
        >>> parts = analysis.hodge_decomposition(field)  # of d theta / dt = 1 + 1.5 cos theta
        >>> round(parts.potential([0.0, 1.0]).item(), 1)  # 1.5 sin theta
        1.5
    """
    nodes = _Nodes(system := Dynamics(field))
    potential, gradient = nodes.nearest_gradients(nodes.velocities[:, None])
    weights = nodes.roots[:, 0].square()
    own, energy = (float(weights @ x.square().sum(1)) for x in (gradient[:, 0], nodes.velocities))
    mean = weights @ system.smooth(nodes.points, potential)
    return HodgeDecomposition(own / energy if energy else 0.0, system, potential - mean)
