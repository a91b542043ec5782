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
# Or else to all within this share of the median distance. Those between frames saturate near it.
BROAD = 0.7
# Coordinates are filled if neighbours spread this share as far in the thinnest direction.
FILLED, N_RELAXATIONS = 0.3, 30
# Coordinates are picked from this many solutions of the scaling, and judged by so many neighbours.
N_SOLUTIONS, N_NEIGHBOURS = 12, 6
# They are enough once their neighbours lie within this many times the true ones' square distance.
UNFOLDED = 1.5
# Below this cosine between neighbours' distances in a chart and the true ones, it has a tear.
UNTORN = 0.9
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


def _close_graph(distances: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Near neighbours within a few hops along `pairs`, each some point's two nearest landmarks.

    Nearness alone would cut across a manifold that winds tightly.
    """
    touching = minimum_spanning_tree(distances).toarray() > 0
    local = np.median(np.sort(distances, 1)[:, min(2, len(distances) - 1)])
    near = (distances < REACH * local) | touching
    touching[tuple(pairs.T)] |= near[tuple(pairs.T)]
    return near & (dijkstra(touching, directed=False, unweighted=True, limit=HOPS) <= HOPS)


def _broad_graph(distances: np.ndarray) -> np.ndarray:
    """It bridges the gaps that a few orbits leave in a sheet."""
    tree = minimum_spanning_tree(distances).toarray() > 0
    return (distances < BROAD * np.median(distances)) | tree | tree.T


def _scaled(apart: Tensor, graph: np.ndarray, count: int | None) -> Tensor:
    """Classical scaling of the shortest paths in the graph (Tenenbaum et al., 2000).

    Later solutions are often functions of the first, so each coordinate is the combination of them
    that varies most among the neighbours so far.
    """
    squares = torch.from_numpy(dijkstra(apart.numpy() * graph, directed=False) ** 2)
    gram = (squares.mean(0) + squares.mean(1, True) - squares.mean() - squares) / 2
    kept = max(N_SOLUTIONS, count or 0)
    sizes, vectors = (x.flip(-1)[..., :kept] for x in torch.linalg.eigh(gram))
    solutions = vectors * sizes.clamp(min=1e-12 * sizes[0]).sqrt()
    size = min(N_NEIGHBOURS + 1, len(apart))
    least = apart.topk(size, largest=False).values.square().mean()
    chosen, others = solutions[:, :1], solutions[:, 1:]
    while chosen.shape[1] < (count or MAX_COORDINATES) and others.shape[1]:
        neighbours = nearest(chosen, chosen, size)[1]
        if count is None and apart.gather(1, neighbours).square().mean() < UNFOLDED * least:
            break
        unexplained = (others[neighbours] - others[:, None]).flatten(0, 1)
        others = others @ torch.linalg.eigh(unexplained.T @ unexplained).eigenvectors
        chosen, others = torch.cat([chosen, others[:, -1:]], 1), others[:, :-1]
    return chosen


def _relaxed(places: Tensor, apart: Tensor, graph: np.ndarray) -> Tensor:
    """Stress majorisation (de Leeuw, 1977) on the graph's own edges. Paths bend around holes."""
    weights = torch.where(torch.from_numpy(graph) & (apart > 0), apart**-2, 0.0)
    laplacian = torch.diag(weights.sum(1)) - weights
    inverse = torch.linalg.inv(laplacian + weights.mean())
    for _ in range(N_RELAXATIONS):
        pulls = weights * apart / torch.cdist(places, places).maximum(1e-6 * apart + 1e-300)
        places = inverse @ (pulls.sum(1, True) * places - pulls @ places)
    return places


def isometric_coordinates(landmarks: Tensor, points: Tensor, count: int | None) -> Tensor:
    """(L, n): `count` of them, or as few as unfold the manifold of these points.

    An open curve gets its arc length, and a closed one a circle. Of two graphs, that wins which
    needs fewer coordinates without a tear, and then that which keeps near distances better.
    """
    centred = landmarks - landmarks.mean(0)
    apart = squared_distances(centred, centred).fill_diagonal_(0.0).sqrt()
    lengths, neighbours = apart.topk(min(N_NEIGHBOURS + 1, len(apart)), largest=False)

    def merit(chart: tuple[Tensor, np.ndarray]) -> tuple[float, float]:
        own = (chart[0][neighbours] - chart[0][:, None]).norm(dim=2)
        likeness = float(torch.cosine_similarity(own.ravel(), lengths.ravel(), 0))
        return chart[0].shape[1] if likeness > UNTORN else np.inf, -likeness

    pairs = nearest(points, landmarks, 2)[1].numpy()
    graphs = _close_graph(apart.numpy(), pairs), _broad_graph(apart.numpy())
    places, graph = min(((_scaled(apart, x, count), x) for x in graphs), key=merit)
    # A closed manifold does not fill its coordinates, and would crumple.
    spreads = torch.linalg.svdvals(places[neighbours] - places[:, None])
    if places.shape[1] > 1 and (spreads[:, -1] / spreads[:, 0]).median() > FILLED:
        places = _relaxed(places, apart, graph | graph.T)
    return places * places.gather(0, places.abs().argmax(0, True)).sign()
