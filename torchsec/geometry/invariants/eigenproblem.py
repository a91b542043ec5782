"""Taubin's fit: the functions whose level sets lie nearest the data.

With A the features' covariance and B the mean of grad F grad F', they are the least solutions of
A c = lambda B c, and sqrt(lambda) is the distance. A taken within runs gives conserved quantities.
B holds only the gradients' parts along the invariants found so far, so that products and
functions of those are not found again.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.geometry.invariants.data import States
from torchsec.geometry.invariants.families import Family
from torchsec.geometry.invariants.functions import Functions, normals
from torchsec.support.errors import require_memory
from torchsec.support.group import Group
from torchsec.tensors.arrays import row_chunks

# Just above the rounding error of a sum of products, as a share of the features' own size.
_ROUNDING = 1e-13
# Exact data leave multiples of known invariants free. They are priced as if by this much noise.
_LEAST_NOISE = 1e-4


class Metric(NamedTuple):
    """Means of products of the features' gradients, (q, q)."""

    along: Tensor  # B
    across: Tensor  # the rest, along the known normals


class Solutions(NamedTuple):
    distances: Tensor  # (k,) increasing
    vectors: Tensor  # (q, k), orthonormal under B

    def nearest(self, vectors: Tensor, count: int, metric: Metric) -> Tensor:
        """The projections of vectors (q, m) on the first `count` solutions."""
        leading = self.vectors[:, :count]
        return leading @ (leading.T @ metric.along @ vectors)


def metric_sums(family: Family, known: Functions, chunks: Iterable[Tensor]) -> Tensor:
    """`Metric`'s two matrices, stacked, and summed over chunks of rows in the data's units."""
    sums = known.centre.new_zeros(2, family.size, family.size)
    for rows in chunks:
        slopes = family.slopes((rows - known.centre) / known.scales)
        directions = normals(known, rows).directions
        across = directions @ slopes
        for total, part in zip(sums, (slopes - directions.mT @ across, across), strict=True):
            total.addmm_(part.flatten(0, 1).T, part.flatten(0, 1))
    return sums


def sampled_metric(family: Family, known: Functions, rows: Tensor) -> Metric:
    """B costs d times as much as A and only normalizes, so fewer rows serve when it is large."""
    width = rows.shape[1] * family.size
    count = max(2 * 10**8 // (width * family.size), 500)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]
    sums = metric_sums(family, known, (rows[part] for part in row_chunks(len(rows), width)))
    return Metric(*sums / len(rows))


def streamed_sums(
    family: Family, known: Functions, states: States, by_run: bool, group: Group
) -> tuple[Tensor, Metric, Tensor]:
    """A, the metric and the features' mean, over every row of every rank, a chunk at a time."""
    q, width = family.size, family.size * len(known.centre)
    with group.raising_together():
        require_memory(2 * q * len(states.lengths), "The runs' sums", "Pass fewer runs")
    products, sums = known.centre.new_zeros(q, q), known.centre.new_zeros(len(states.lengths), q)
    for rows, runs in states.chunks(width):
        features = family.features((rows - known.centre) / known.scales)
        products.addmm_(features.T, features)
        sums.index_add_(0, runs, features)
    count = group.sum(len(states.table))
    mean = group.sum(sums.sum(0)) / count
    levels = group.sum(sums.T / states.lengths @ sums) / count if by_run else mean.outer(mean)
    metric = group.sum(metric_sums(family, known, (rows for rows, _ in states.chunks(width))))
    return group.sum(products) / count - levels, Metric(*metric / count), mean


def solve(covariance: Tensor, metric: Metric) -> Solutions:
    """The constant feature, which comes first, gets the coefficient 0."""
    a, along, across = (matrix[1:, 1:] for matrix in (covariance, *metric))
    sizes = (a + along + across).diagonal().clamp_min(_ROUNDING).rsqrt()
    # Exact data make both matrices singular, so whiten by A with a ridge, and invert lambda.
    variances, axes = torch.linalg.eigh(sizes[:, None] * (a + _LEAST_NOISE**2 * across) * sizes)
    whitening = sizes[:, None] * axes * (variances.clamp_min(0) + _ROUNDING).rsqrt()
    inverses, vectors = torch.linalg.eigh(whitening.T @ along @ whitening)
    inverses, vectors = inverses.flip(0).clamp_min(_ROUNDING), vectors.flip(1)
    vectors = torch.nn.functional.pad(whitening @ vectors * inverses.rsqrt(), (0, 0, 1, 0))
    return Solutions(inverses.rsqrt(), vectors)


def distances(covariance: Tensor, vectors: Tensor) -> Tensor:
    """sqrt(c' A c) for each of the vectors (q, m)."""
    return (vectors * (covariance @ vectors)).sum(0).clamp_min(0).sqrt()
