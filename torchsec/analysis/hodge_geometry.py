"""The connected pieces of a manifold, each with the geometry that its 1-Laplacian needs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchsec.geometry.landmarks import default_bandwidth, nearest

# Principal axes that are this much shorter than the first, or come later, barely move a distance.
NEGLIGIBLE, MAX_AXES = 1e-3, 48
# A neighbourhood's centroid is this far from its node, in root mean square radii: 0.87 at the end
# of a curve, 0.6 at the edge of a surface, 0.48 on the face of a solid, and about 0.1 inside.
EDGE = 0.45


@dataclass(frozen=True)
class Piece:
    """Its points are in its own principal axes: `(nodes - centre) @ axes`."""

    centre: Tensor  # (d,)
    axes: Tensor  # (d, r)
    points: Tensor  # (Q, r), of which any leading part is evenly spread
    weights: Tensor  # (Q,) shares of the whole manifold's volume
    tangents: Tensor  # (Q, r, m)
    bending: Tensor  # (Q, m, m, r) the second fundamental form
    has_boundary: bool

    @property
    def dimension(self) -> int:
        return self.tangents.shape[2]

    @property
    def mean_curvature(self) -> Tensor:
        """(Q, r): the divergence of each coordinate's gradient."""
        return self.bending.diagonal(dim1=1, dim2=2).sum(2)

    def euler_characteristic(self) -> float:
        """Of a closed surface, by the Gauss-Bonnet theorem."""
        gauss = self.mean_curvature.square().sum(1) - self.bending.square().sum((1, 2, 3))
        # A Gaussian of width w sums to pi w^2 on a surface, which gives the weights their unit.
        width = default_bandwidth(self.points, 2)
        distances, near = nearest(self.points, self.points, min(160, len(self.points)))
        sums = ((-(distances / width).square()).exp() * self.weights[near]).sum(1)
        return float((self.weights / sums) @ gauss) * width**2 / 4


def n_neighbours(dimension: int) -> int:
    """A few for each coefficient of a quadratic, and enough to even out random gaps."""
    return 24 + math.comb(dimension + 2, 2)


def connected(nodes: Tensor, reach: float) -> list[Tensor]:
    """The rows of each group of nodes that steps shorter than `reach` join."""
    distances, near = nearest(nodes, nodes, min(32, len(nodes)))
    rows, places = (distances < reach).nonzero().T
    links = np.ones(len(rows)), (rows.numpy(), near[rows, places].numpy())
    count, labels = connected_components(coo_array(links, (len(nodes), len(nodes))), directed=False)
    return [torch.from_numpy(np.flatnonzero(labels == k)) for k in range(count)]


def measure_piece(nodes: Tensor, weights: Tensor, m: int) -> Piece:
    """Tangents and curvature in m dimensions, from a quadratic through each node's neighbours."""
    centre = nodes.mean(0)
    _, sizes, axes = torch.linalg.svd((nodes - centre)[:1024], full_matrices=False)
    axes = axes[: min(max(int((sizes > NEGLIGIBLE * sizes[0]).sum()), m), MAX_AXES)].T
    points = (nodes - centre) @ axes
    near = nearest(points, points, n_neighbours(m))[1]
    offsets = points[near] - points[:, None]
    radii = offsets.square().sum(2).mean(1).sqrt()[:, None, None]
    offsets = offsets / radii
    tangents = torch.linalg.svd(offsets, full_matrices=False).Vh[:, :m].mT
    i, j = torch.triu_indices(m, m)
    for _ in range(2):  # the second pass starts from tangents that the first has corrected
        u = offsets @ tangents
        design = torch.cat([u, u[:, :, i] * u[:, :, j] / (1 + (i == j))], 2)
        solved = torch.linalg.pinv(design, rtol=1e-6) @ offsets
        tangents = torch.linalg.qr(solved[:, :m].mT).Q
    bending = offsets.new_empty(len(points), m, m, points.shape[1])
    bending[:, i, j] = bending[:, j, i] = solved[:, m:] / radii
    has_boundary = bool((offsets @ tangents).mean(1).norm(dim=1).max() > EDGE)
    return Piece(centre, axes, points, weights, tangents, bending, has_boundary)
