"""Divergence, and the split into a gradient and a divergence-free rest."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field, jacobian_of, prior_of
from torchsec.analysis.quadrature import mode_table, quadrature
from torchsec.geometry.moments import cholesky, gram
from torchsec.geometry.projection import along
from torchsec.tensors.arrays import row_chunks
from torchsec.tensors.evaluation import evaluate, in_chunks


def divergence(field: Field, y: Any) -> Tensor:
    """The trace of the Jacobian along the manifold, (..., d) to (...,). The pull has no part."""
    basis = prior_of(field).basis

    def trace(rows: Tensor) -> Tensor:
        tangents = basis.tangent_frame(rows)
        return (tangents * (jacobian_of(field, rows) @ tangents)).sum((1, 2))

    return evaluate(in_chunks(trace, len(basis.centre) ** 2), y, basis.centre)


@dataclass(frozen=True)
class HodgeDecomposition:
    """`velocity(y) = gradient(y) + divergence_free(y)`. Each method takes y (..., d)."""

    gradient_share: float  # of the field's energy on the manifold
    _system: Dynamics = field(repr=False)
    _table: Tensor = field(repr=False)  # (n, 1) its kernel average is the potential

    def potential(self, y: Any) -> Tensor:
        """(...,), with mean zero. `gradient` points uphill."""
        system = self._system
        return system.result(system.smooth(system.inward(y), self._table)[..., 0])

    def gradient(self, y: Any) -> Tensor:
        return self._system.result(self._gradient(self._system.inward(y)))

    def divergence_free(self, y: Any) -> Tensor:
        """It includes any harmonic part, such as a circulation around a hole."""
        system = self._system
        z = system.inward(y)
        return system.result(system.field.velocity(system.outward(z)) - self._gradient(z))

    def _gradient(self, z: Tensor) -> Tensor:
        system, rows = self._system, z.reshape(-1, z.shape[-1])
        tangents = system.basis.tangent_frame(system.outward(rows)).unbind(2)
        parts = (x * system.slopes(rows, x / system.scales, self._table) for x in tangents)
        return sum(parts, torch.zeros_like(rows)).reshape(z.shape)


@torch.no_grad()
def hodge_decomposition(field: Field) -> HodgeDecomposition:
    """The gradient that is nearest to the field, in the mean square over the manifold.

    Where the manifold has a boundary, the gradient takes all of the flow through it.
    """
    system = Dynamics(field)
    nodes, weights = quadrature(system)
    if torch.any(system.scales != 1):
        stretched = system.tangents(nodes) * system.scales[:, None]
        weights = weights * torch.linalg.svdvals(stretched).prod(1)
    table = mode_table(system, len(nodes) // 2, 1e-7)[:, 1:]
    tangents = system.basis.tangent_frame(system.outward(nodes))
    velocities = along(tangents, system.velocity(nodes) * system.scales)
    roots = weights.sqrt()[:, None]
    stiffness, load = (
        table.new_zeros(table.shape[1], table.shape[1]),
        table.new_zeros(table.shape[1], 1),
    )
    for rows in row_chunks(len(nodes), len(table)):
        for direction in tangents[rows].unbind(2):
            slopes = roots[rows] * system.slopes(nodes[rows], direction / system.scales, table)
            stiffness += gram(slopes)
            load += slopes.T @ (roots[rows] * (direction * velocities[rows]).sum(1, True))
    coefficients = torch.cholesky_solve(load, cholesky(stiffness, 1e-10))
    energy = float(weights @ velocities.square().sum(1))
    potential = table @ coefficients
    mean = weights @ system.smooth(nodes, potential) / weights.sum()
    share = float(load.T @ coefficients) / energy if energy else 0.0
    return HodgeDecomposition(share, system, potential - mean)
