"""Dimension and rough tangent spaces, from principal components of small neighbourhoods."""

import math

import torch
from torch import Tensor

from torchsec.geometry.landmarks import Landmarks, nearest

# A fall in variance by this factor, from one local direction to the next, ends the tangent space.
GAP = 0.12


def _neighbourhoods(queries: Tensor, points: Tensor, size: int) -> Tensor:
    patches = points[nearest(queries, points, min(size, len(points)))[1]]
    return patches - patches.mean(1, keepdim=True)


def linear_rank(points: Tensor) -> int:
    """The dimension of the smallest flat space that holds the points, up to float32 rounding."""
    singular = torch.linalg.svdvals(points - points.mean(0))
    return max(int((singular > 1e-5 * singular[0]).sum()), 1)


def estimate_dimension(landmarks: Landmarks) -> int:
    """The first gap in the local spectrum, at the finest scale that has one.

    Noise hides the gap at fine scales and curvature at coarse ones. Data with no gap at any
    scale fill the flat space that they span.
    """
    finest = landmarks.take(512)
    rank = linear_rank(finest)
    for points, size in ((finest, 12), (finest, 24), (finest[:128], 12), (finest[:32], 6)):
        size = min(size, max(len(points) // 4, 3))
        patches = _neighbourhoods(points[:: math.ceil(len(points) / 128)], points, size)
        variances = torch.linalg.svdvals(patches).square()[:, : min(rank, size // 2 + 1)]
        falls = (variances[:, 1:] / variances[:, :-1]).nan_to_num(0.0)
        # Where the median is a gap. CUDA refuses `median(0)` in deterministic mode.
        gaps = (2 * (falls < GAP).sum(0) >= len(falls)).nonzero()
        if len(gaps):
            return int(gaps[0]) + 1
    return rank


def local_tangents(queries: Tensor, points: Tensor, dimension: int) -> Tensor:
    """Orthonormal leading directions, (Q, d, m), of the points around each query."""
    patches = _neighbourhoods(queries, points, 4 * dimension + 1)
    # Too few neighbours leave directions open; the decomposition then completes them.
    patches = torch.nn.functional.pad(patches, (0, 0, 0, max(dimension - patches.shape[1], 0)))
    return torch.linalg.svd(patches, full_matrices=False).Vh[:, :dimension].mT
