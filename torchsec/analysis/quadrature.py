"""Integrals over the manifold, on points that lie closer together than the landmarks."""

import copy

import numpy as np
import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.kernel import SparseKernel
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, nearest
from torchsec.geometry.manifold import snap
from torchsec.geometry.spectrum import DENSE_LIMIT, balance


def _in_scaled_columns(system: Dynamics) -> DiffusionBasis:
    """The basis on states z. Normals in very unequal columns would slide nodes off the tips."""
    basis, scales = copy.deepcopy(system.basis), system.scales
    basis._assign(points=system.landmarks, offsets=system.landmarks, centre=0 * scales)
    basis._assign(scales=scales / scales, embedding=basis.embedding / scales)
    basis._assign(key_vectors=basis.key_vectors * scales[:, None])
    basis._assign(gate=basis.gate * scales[:, None] ** 2)
    return basis


def quadrature(system: Dynamics, least: int = 2000) -> tuple[Tensor, Tensor]:
    """Nodes (Q, d), and their shares (Q,) of the volume in the scaled columns.

    The basis's own weights are biased by curvature, since its kernel is as wide as it can be.
    """
    landmarks, dimension = system.landmarks, system.dimension
    if len(landmarks) > DENSE_LIMIT:
        return landmarks, system.basis.weights / system.basis.weights.sum()
    count, corners = max(least, 3 * len(landmarks)), min(dimension, 4) + 1
    neighbours = nearest(landmarks, landmarks, min(corners**2, len(landmarks)))[1]
    random = np.random.default_rng(0)
    centres = np.arange(4 * count)[:, None] % len(landmarks)
    chosen = neighbours[centres, random.integers(neighbours.shape[1], size=(4 * count, corners))]
    shares = torch.from_numpy(random.dirichlet(np.ones(corners), 4 * count))
    mixed = (shares[:, :, None] * landmarks[chosen]).sum(1)
    nodes = torch.cat([landmarks, mixed[~system.outside(mixed)]])
    if system.constrained:
        nodes = Landmarks(system.project(nodes)).take(count)
    else:
        basis = _in_scaled_columns(system)
        nodes = basis.project(Landmarks(snap(basis, nodes)).take(count))
        # Nodes that began deep inside a fold have not arrived, and would stand out like spikes.
        moves = (snap(basis, nodes) - nodes).norm(dim=1)
        nodes = nodes[moves <= 10 * moves.median() + 0.01 * system.basis._facts.spacing]
    weights = balance(SparseKernel(nodes / default_bandwidth(nodes, dimension)), nodes)
    return nodes, weights / weights.sum()


def mode_table(system: Dynamics, most: int, floor: float) -> Tensor:
    """(n, M): its kernel average is the leading eigenfunctions, with mean square 1."""
    basis = system.basis
    decays = basis._decays(torch.float64)[:most]
    decays = decays[decays > floor]
    return basis.eigenvectors[:, : len(decays)] * basis.volume**0.5 / decays
