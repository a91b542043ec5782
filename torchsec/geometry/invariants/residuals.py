"""Tests of whether the rows' distances from a level set, (n, m), are sensor noise and no more."""

import math

import torch
from scipy.spatial import KDTree
from scipy.stats import f as fisher
from torch import Tensor

from torchsec.geometry.invariants.data import Sample

# A test refuses a true invariant about this often.
SIGNIFICANCE = 1e-4
_STANDARD_ERRORS = 3.72  # the normal quantile of that
# Noise of size s on a surface of curvature k leaves a correlation near (s k)^2 by itself.
_CURVATURE = 0.01
_NEIGHBOURS, _QUERIES, _STRETCHES = 8, 3000, 8


def is_chance(correlations: Tensor, count: int) -> Tensor:
    """Whether independent noise explains these correlations of `count` pairs."""
    return correlations <= _CURVATURE + _STANDARD_ERRORS / math.sqrt(max(count, 1))


def serial_correlation(residuals: Tensor, sample: Sample) -> tuple[Tensor, int]:
    """Of each row with the next in its run, and the number of pairs."""
    follows = sample.runs.diff() == 0
    return _correlation(residuals[:-1][follows], residuals[1:][follows]), int(follows.sum())


def spatial_correlation(residuals: Tensor, feet: Tensor) -> tuple[Tensor, int]:
    """Of each row with its neighbours' mean: high where the surface misses the data's shape.

    Neighbours are found among the rows' feet on the surface, (n, d). Among the rows themselves
    they would be chosen for having the same noise.
    """
    asked = torch.arange(0, len(feet), math.ceil(len(feet) / _QUERIES))
    tree = KDTree(feet.numpy())
    near = torch.from_numpy(tree.query(feet[asked].numpy(), _NEIGHBOURS + 1, eps=0.5)[1])
    others = (near != asked[:, None])[..., None]
    # Neighbours are often mutual, so that a pair counts twice.
    count = min(len(asked), len(feet) // 2)
    return _correlation(residuals[asked], (residuals[near] * others).sum(1)), count


def has_trend(residuals: Tensor, sample: Sample) -> Tensor:
    """An F test of a slope in each run, which shows damping far below the noise.

    It takes the means of a few stretches of each run, as successive rows need not be independent.
    """
    long = sample.lengths >= _STRETCHES
    if not (count := int(long.sum())):
        return torch.zeros(residuals.shape[1], dtype=torch.bool)
    cells = sample.runs * _STRETCHES + sample.stretches(_STRETCHES)
    padded = torch.nn.functional.pad(residuals, (1, 0), value=1.0)
    sums = padded.new_zeros(len(long) * _STRETCHES, padded.shape[1]).index_add_(0, cells, padded)
    sums = sums.unflatten(0, (-1, _STRETCHES))[long]
    means = sums[..., 1:] / sums[..., :1]
    means = (means - means.mean(1, keepdim=True)) * sample.lengths[long, None, None].sqrt()
    ramp = torch.linspace(-1, 1, _STRETCHES, dtype=means.dtype)
    explained = (means.mT @ (ramp / ramp.norm())).square().sum(0)
    rest = (means.square().sum((0, 1)) - explained) / (_STRETCHES - 2)
    return explained > rest * float(fisher.isf(SIGNIFICANCE, count, count * (_STRETCHES - 2)))


def is_clustered(feet: Tensor, noise: float, dimension: int) -> bool:
    """Whether the feet are a few blobs of the noise's own size. Some surface passes any few."""
    gaps = torch.pdist(feet[:: len(feet) // 500 + 1])
    # Twice the typical distance within a blob. Up to four blobs put a fifth of all pairs in it.
    return bool((gaps < 2 * noise * math.sqrt(2 * dimension)).double().mean() > 0.2)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(0) / (first.norm(dim=0) * second.norm(dim=0)).clamp_min(1e-300)
