"""Leading eigenpairs of a large sparse kernel, by block products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsec.support.progress import progress

TOLERANCE = 1e-6
MAX_ROUNDS = 60


def leading_eigenpairs(
    multiply: Callable[[Tensor], Tensor], start: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Chebyshev-filtered subspace iteration, for a symmetric operator with spectrum in [0, 1].

    `start` is (n, more than `count`). Unlike Lanczos, each step works on the whole block, so it
    runs at the speed of matrix products and on any device.
    """
    block = start
    for _ in progress(range(MAX_ROUNDS), "eigenpairs", total=None):
        values, block, image = _rayleigh_ritz(multiply, block)
        residuals = torch.addcmul(image, block, values, value=-1)[:, :count].norm(dim=0)
        error = float((residuals / values[:count].clamp(min=1e-4)).max())
        if error < TOLERANCE:
            return values[:count], block[:, :count]
        block = _filter(multiply, block, image, values, count, error)
    raise RuntimeError(
        f"The {count} leading eigenpairs did not converge (residual {error:.1e}). The bandwidth "
        "is probably too small to connect the points: raise it, or use fewer landmarks."
    )


def _rayleigh_ritz(
    multiply: Callable[[Tensor], Tensor], block: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Ritz values in the block's span, largest first, their vectors, and those multiplied."""
    block = block / block.norm(dim=0)
    factor, failed = torch.linalg.cholesky_ex(block.T @ block, upper=True)
    if failed or factor.diagonal().min() < 1e-3:
        block = torch.linalg.qr(block).Q.contiguous()
    else:
        block = torch.linalg.solve_triangular(factor, block, upper=True, left=False).contiguous()
    image = multiply(block)
    values, rotation = torch.linalg.eigh(block.T @ image)
    rotation = rotation.flip(1)
    return values.flip(0), block @ rotation, image @ rotation


def _filter(
    multiply: Callable[[Tensor], Tensor],
    block: Tensor,
    image: Tensor,
    values: Tensor,
    count: int,
    error: float,
) -> Tensor:
    """Damp [0, the smallest Ritz value] with a Chebyshev polynomial. Overwrites its inputs."""
    half = max(float(values[-1]), 1e-12) / 2
    growth = (values[[0, count - 1]] / half - 1).clamp(min=1 + 1e-9).acosh()
    fastest, slowest = growth.tolist()
    # Enough to finish, but not so much that the top vectors swamp the rest.
    wanted = float(values.new_tensor(4 * error / TOLERANCE).log()) / slowest
    degree = int(max(1, min(wanted + 1, 20 / fastest, 60)))
    previous, current = block, image.div_(half).sub_(block)
    for _ in range(degree - 1):
        following = multiply(current).mul_(2 / half).sub_(current, alpha=2).sub_(previous)
        previous, current = current, following
    return current
