"""The Gaussian kernel exp(-|x - y|^2) as an operator, dense or in sparse tiles."""

import torch
from torch import Tensor

from torchsec.geometry.landmarks import squared_distances
from torchsec.support.errors import require_memory

# Beyond this many bandwidths the kernel is below 1e-8.
CUTOFF = 4.3
TILE_ROWS = 48


def dense_kernel(points: Tensor) -> Tensor:
    """(n, n), from centred points (n, d) in units of the bandwidth."""
    # The clamp keeps products of entries out of the slow denormal range.
    return squared_distances(points, points).clamp_(max=150).neg_().exp_()


def _compact_groups(points: Tensor, index: Tensor) -> list[Tensor]:
    """Halve along the widest axis until the groups are small."""
    if len(index) <= TILE_ROWS:
        return [index]
    own = points[index]
    halves = index[own[:, own.var(0).argmax()].argsort()].chunk(2)
    return [group for half in halves for group in _compact_groups(points, half)]


class SparseKernel:
    """The kernel cut at `CUTOFF`, as one dense tile for each compact group of rows.

    A tile holds the columns that any of its rows reach. That stores some zeros, but a product
    with a block of vectors becomes dense matrix products, which beat a sparse row format.
    """

    def __init__(self, points: Tensor) -> None:
        groups = _compact_groups(points, torch.arange(len(points), device=points.device))
        norms = points.square().sum(1)
        reached = []
        for count, rows in enumerate(groups, 1):
            centre = points[rows].mean(0)
            radius = (points[rows] - centre).norm(dim=1).max() + CUTOFF
            close = torch.addmv(norms, points, centre, alpha=-2) + centre @ centre <= radius**2
            near = close.nonzero()[:, 0]
            reached.append(near[squared_distances(points[rows], points[near]).amin(0) < CUTOFF**2])
            if count.bit_count() == 1 or count == len(groups):
                require_memory(
                    sum(map(len, reached)) / count * len(points),
                    f"The kernel on {len(points):,} landmarks",
                    "Lower bandwidth or n_landmarks",
                )
        self.tiles = []
        for rows, columns in zip(groups, reached, strict=True):
            squared = squared_distances(points[rows], points[columns])
            self.tiles.append((rows, columns, torch.exp(-squared) * (squared < CUTOFF**2)))

    def __matmul__(self, block: Tensor) -> Tensor:
        out = torch.empty_like(block)
        for rows, columns, tile in self.tiles:
            out.index_copy_(0, rows, tile @ block.index_select(0, columns))
        return out

    def scale_(self, factors: Tensor) -> None:
        """Multiply by diag(factors) on both sides."""
        for rows, columns, tile in self.tiles:
            tile.mul_(factors[rows, None]).mul_(factors[columns])
