"""Evenly spread subsets of the data."""

import math

import torch
from torch import Tensor

from torchsec.support.group import ALONE, Group
from torchsec.tensors.arrays import row_chunks

SKETCH_COLUMNS = 24


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(A, B). Centre the inputs first: the expansion cancels badly far from the origin."""
    return torch.addmm(b.square().sum(1), a, b.T, alpha=-2).add_(a.square().sum(1, True)).relu_()


def nearest(queries: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The distances and indices, (Q, k), of each query's k nearest points."""
    centre = points.mean(0)
    points = points - centre
    # Results go into place: small survivors between large temporaries fragment the heap.
    values = queries.new_empty(len(queries), k)
    indices = torch.empty_like(values, dtype=torch.long)
    for rows in row_chunks(len(queries), len(points)):
        found = squared_distances(queries[rows] - centre, points).topk(k, largest=False)
        values[rows], indices[rows] = found
    return values.sqrt(), indices


def spacing(points: Tensor, neighbour: int = 1) -> float:
    """The median distance from a point to that neighbour, or to the next one that is distinct."""
    probes = points[:: math.ceil(len(points) / 256)]
    while True:
        indices = nearest(probes, points, min(neighbour + 1, len(points)))[1][:, -1]
        distance = float((points[indices] - probes).norm(dim=1).median())
        if distance > 0 or neighbour >= len(points):
            return distance
        neighbour *= 2


def default_bandwidth(points: Tensor, dimension: int) -> float:
    """Two to three spacings: wide enough to connect the points."""
    return spacing(points, min(2 * 3 ** min(dimension, 3), max(len(points) // 4, 1)))


def _sketch(points: Tensor) -> Tensor:
    """Centred coordinates that keep the distances, in few columns."""
    points = points - points.mean(0)
    if points.shape[1] > 2 * SKETCH_COLUMNS:
        probes = points[:: math.ceil(len(points) / 512)]
        points = points @ torch.linalg.svd(probes, full_matrices=False).Vh[:SKETCH_COLUMNS].T
    return points


class _FarthestPoints:
    """Farthest-point sampling: each pick is the row farthest from all before. It can resume."""

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.sketch = _sketch(points)
        self.columns = self.sketch.T.contiguous()
        self.norms = self.sketch.square().sum(1)
        self.gaps = torch.full_like(self.norms, math.inf)
        self.order: list[int] = []
        self.next = int(self.norms.argmax())
        self.exhausted = False

    def take(self, count: int) -> Tensor:
        # Points closer than rounding can tell are one point.
        tolerance = 1e-13 * float(self.norms.max())
        while len(self.order) < count and not self.exhausted:
            at = self.next
            self.order.append(at)
            squared = torch.addmv(self.norms, self.columns.T, self.sketch[at], alpha=-2)
            torch.minimum(self.gaps, squared.add_(self.norms[at]), out=self.gaps)
            gap, index = self.gaps.max(0)
            self.next, self.exhausted = int(index), float(gap) <= tolerance
        return self.points[torch.tensor(self.order[:count], device=self.points.device)]


class Landmarks:
    """Hands out evenly spread rows of `points`, the same on every rank of a group."""

    def __init__(self, points: Tensor, group: Group = ALONE) -> None:
        self.group = group
        self.local = _FarthestPoints(points)

    def take(self, count: int) -> Tensor:
        """`count` rows, or all the distinct ones if fewer. Any leading part is even too."""
        if self.group.size == 1:
            return self.local.take(count)
        # A rank offers at most half of its rows, so that none sees all the data.
        offers = self.group.concatenate(self.local.take(min(count, len(self.local.points) // 2)))
        return self.group.agree(_FarthestPoints(offers).take(count))
