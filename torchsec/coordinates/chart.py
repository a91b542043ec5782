"""Landmarks on a manifold, and few coordinates for them that keep the distances along it."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from torch import Tensor

from torchsec.coordinates.smoother import held_out
from torchsec.geometry.landmarks import Landmarks, nearest, squared_distances

# Landmarks double within these numbers, until the rows' mean square distance from the nearest is
# the third as a share of their variance.
FEWEST, MOST, RESOLVED = 48, 768, 0.005
ROWS_PER_LANDMARK = 4
# A landmark is joined to those within this many times the distance to its second neighbour,
# and within this many hops.
REACH, HOPS = 2.2, 3
# Coordinates are picked from this many solutions of the scaling, and judged by so many neighbours.
N_SOLUTIONS, N_NEIGHBOURS = 12, 6
# They are enough once their neighbours lie within this many times the true ones' square distance.
UNFOLDED = 1.5
# Those of a three-torus. Landmarks cannot cover much more.
MAX_COORDINATES = 6


class Cover(NamedTuple):
    landmarks: Tensor  # (L, k)
    gap: float  # a fresh point's mean square distance from the nearest, without the noise's


def _means(points: Tensor, landmarks: Tensor) -> Tensor:
    """Two of Lloyd's steps average the noise away. More would follow the density."""
    for _ in range(2):
        cells = nearest(points, landmarks, 1)[1][:, 0]
        sizes = torch.bincount(cells, minlength=len(landmarks))[:, None]
        sums = torch.zeros_like(landmarks).index_add_(0, cells, points)
        landmarks = (sums / sizes)[sizes[:, 0] > 0]
    return landmarks


def cover(points: Tensor, noise: float) -> Cover:
    """Evenly spread means of points (N, k), whose columns have noise of that variance."""
    held, floor = held_out(len(points)), noise * points.shape[1]
    spread, count = Landmarks(seen := points[~held]), min(FEWEST, len(points) // 2)
    wanted = max(RESOLVED * float(points.var(0).sum()), floor / 20)
    while True:
        distances = nearest(points[held], _means(seen, spread.take(count)), 1)[0].square()
        # The median, since a held-out run may go where no other does.
        gap = max(float(distances.quantile(0.5)) - floor, 0.0)
        if gap < wanted or 2 * count > min(MOST, len(points) / ROWS_PER_LANDMARK):
            return Cover(_means(points, Landmarks(points).take(count)), gap)
        count *= 2


def _geodesics(distances: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Shortest paths through near neighbours.

    Distances between frames saturate, so nearness alone would cut across the manifold. Neighbours
    must also be within a few hops along `pairs`, each some point's two nearest landmarks.
    """
    touching = minimum_spanning_tree(distances).toarray() > 0
    local = np.median(np.sort(distances, 1)[:, min(2, len(distances) - 1)])
    near = (distances < REACH * local) | touching
    touching[tuple(pairs.T)] |= near[tuple(pairs.T)]
    hops = dijkstra(touching, directed=False, unweighted=True, limit=HOPS)
    return dijkstra(distances * (near & (hops <= HOPS)), directed=False)


def isometric_coordinates(landmarks: Tensor, points: Tensor, count: int | None) -> Tensor:
    """(L, n): `count` of them, or as few as unfold the manifold of these points.

    Classical scaling of the geodesic distances (Tenenbaum et al., 2000) gives an open curve its arc
    length, and a closed one a circle. Later solutions are often functions of the first, so each
    coordinate is the combination of them that varies most among the neighbours so far.
    """
    centred = landmarks - landmarks.mean(0)
    apart = squared_distances(centred, centred).fill_diagonal_(0.0)
    pairs = nearest(points, landmarks, 2)[1].numpy()
    squares = torch.from_numpy(_geodesics(apart.sqrt().numpy(), pairs) ** 2)
    gram = (squares.mean(0) + squares.mean(1, True) - squares.mean() - squares) / 2
    kept = max(N_SOLUTIONS, count or 0)
    sizes, vectors = (x.flip(-1)[..., :kept] for x in torch.linalg.eigh(gram))
    solutions = vectors * sizes.clamp(min=1e-12 * sizes[0]).sqrt()
    size = min(N_NEIGHBOURS + 1, len(landmarks))
    least = apart.topk(size, largest=False).values.mean()
    chosen, others = solutions[:, :1], solutions[:, 1:]
    while chosen.shape[1] < (count or MAX_COORDINATES) and others.shape[1]:
        neighbours = nearest(chosen, chosen, size)[1]
        if count is None and apart.gather(1, neighbours).mean() < UNFOLDED * least:
            break
        unexplained = (others[neighbours] - others[:, None]).flatten(0, 1)
        others = others @ torch.linalg.eigh(unexplained.T @ unexplained).eigenvectors
        chosen, others = torch.cat([chosen, others[:, -1:]], 1), others[:, :-1]
    return chosen * chosen.gather(0, chosen.abs().argmax(0, True)).sign()
