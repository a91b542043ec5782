"""Diffusion maps: the eigenpairs of the Markov kernel on a set of points."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsec.geometry.attention import attend, softmax_weights
from torchsec.geometry.eigensolver import leading_eigenpairs
from torchsec.geometry.kernel import SparseKernel, dense_kernel
from torchsec.geometry.landmarks import Landmarks, spacing
from torchsec.support.errors import require_memory

DENSE_LIMIT = 4096
BALANCING_STEPS = 30
# The extension divides by the Markov eigenvalue, so modes below this are left out by default,
DEFAULT_FLOOR = 1e-8
# and modes below this are rounding error.
HARD_FLOOR = 1e-13
# Past the dense limit, this many modes are computed unless the user asks otherwise.
SPARSE_MODES = 400


@dataclass(frozen=True)
class Spectrum:
    """Eigenpairs of P = diag(1 / Ku) K diag(u), with K = exp(-|x - y|^2 / bandwidth^2)."""

    points: Tensor  # (n, d)
    bandwidth: float
    log_quadrature: Tensor  # (n,) log u
    probabilities: Tensor  # (n,) the stationary distribution of P
    decays: Tensor  # (M,) the eigenvalues of P, from 1 down
    modes: Tensor  # (n, M) orthonormal under `probabilities`
    trace: float

    @property
    def centre(self) -> Tensor:
        return self.points.mean(0)

    def attention(self) -> tuple[Tensor, Tensor]:
        """Keys (d, n) and bias (n,): softmax(bias + (y - centre) @ keys) is P's row at y."""
        scaled = (self.points - self.centre) / self.bandwidth
        return 2 / self.bandwidth * scaled.T, self.log_quadrature - scaled.square().sum(1)

    def transitions(self, y: Tensor) -> Tensor:
        """The Markov kernel's rows p(y, x_n), (B, n), at states (B, d)."""
        return softmax_weights(y - self.centre, *self.attention())

    def smooth(self, y: Tensor, table: Tensor) -> Tensor:
        """The kernel average sum_n p(y, x_n) table_n: (B, k) from a table (n, k)."""
        return attend(y - self.centre, *self.attention(), table)

    def features(self, y: Tensor) -> Tensor:
        """The Nystrom extension of the modes, (B, M)."""
        return (self.transitions(y) @ self.modes).div_(self.decays)

    def table(self, coefficients: Tensor) -> Tensor:
        """The table whose smoothing is the sum of the leading modes with these coefficients."""
        count = len(coefficients)
        return self.modes[:, :count] @ (coefficients / self.decays[:count, None])

    def require(self, n_modes: int | None) -> None:
        if n_modes is not None and len(self.decays) < n_modes:
            raise ValueError(
                f"n_eigenpairs={n_modes} is too many: at bandwidth {self.bandwidth:.4g} on "
                f"{len(self.points)} landmarks, only {len(self.decays)} rise above rounding error. "
                "Lower n_eigenpairs or bandwidth."
            )

    def truncated(self, count: int) -> "Spectrum":
        return replace(self, decays=self.decays[:count], modes=self.modes[:, :count])


def check_size(n_points: int, n_modes: int | None) -> bool:
    """Refuse a decomposition that is too large; otherwise say whether it is a dense one."""
    dense = n_points <= DENSE_LIMIT or 4 * (n_modes or 0) > n_points
    require_memory(
        5 * n_points**2 if dense else 10 * n_points * (n_modes or SPARSE_MODES),
        f"A basis on {n_points:,} landmarks",
        "Lower n_landmarks or n_eigenpairs",
    )
    return dense


def balance(kernel: Tensor | SparseKernel, points: Tensor, steps: int = BALANCING_STEPS) -> Tensor:
    """The weights u, (n,), after steps of u <- u / Ku from u = 1.

    One step is the paper's normalisation; more make u a quadrature rule for the kernel, which
    removes more of the sampling density.
    """
    weights = torch.ones_like(points[:, 0])
    for _ in range(steps):
        weights = weights / (kernel @ weights)
    return weights


def diffusion_maps(
    points: Tensor, bandwidth: float, n_modes: int | None = None, balancing: int = BALANCING_STEPS
) -> Spectrum:
    """Up to `n_modes` eigenpairs of the Markov kernel on points (n, d): those above the floor.

    P is similar to the symmetric S K S, with S = diag(sqrt(u / Ku)). That is diagonalised in full
    up to `DENSE_LIMIT` points, and beyond it by subspace iteration on the sparse kernel.
    """
    dense = check_size(len(points), n_modes)
    scaled = (points - points.mean(0)) / bandwidth
    kernel = dense_kernel(scaled) if dense else SparseKernel(scaled)
    quadrature = balance(kernel, points, balancing)
    degree = kernel @ quadrature
    probabilities = quadrature * degree / (quadrature @ degree)
    symmetriser, top = (quadrature / degree).sqrt(), probabilities.sqrt()

    if isinstance(kernel, Tensor):
        # The top vector is known. Lifting it keeps it first, and constant, among several
        # components, whose eigenvalues all equal 1.
        kernel.mul_(symmetriser).mul_(symmetriser[:, None]).addr_(top, top)
        decays, vectors = (x.flip(-1)[..., :n_modes] for x in torch.linalg.eigh(kernel))
    else:
        wanted = n_modes or SPARSE_MODES
        kernel.scale_(symmetriser)
        start = _coarse_modes(points, bandwidth, wanted + wanted // 4 + 8) * top[:, None]
        decays, vectors = leading_eigenpairs(kernel.__matmul__, start, wanted)
        vectors = _put_first(top, vectors)

    count = int((decays > (DEFAULT_FLOOR if n_modes is None else HARD_FLOOR)).sum())
    modes = vectors[:, :count] / top[:, None]
    modes[:, 0] = 1.0
    trace = float(symmetriser.square().sum())
    decays = decays[:count].clamp(max=1.0)
    return Spectrum(points, bandwidth, quadrature.log(), probabilities, decays, modes, trace)


def _put_first(top: Tensor, vectors: Tensor) -> Tensor:
    """Reflect the columns so that `top`, which lies in their span, is the first."""
    axis = vectors.T @ top
    axis[0] += 1.0 if axis[0] >= 0 else -1.0
    return torch.addr(vectors, vectors @ axis, axis, alpha=-2 / float(axis @ axis))


def _coarse_modes(points: Tensor, bandwidth: float, count: int) -> Tensor:
    """A start for the sparse solver: the modes of a subset, extended to all the points."""
    subset = Landmarks(points).take(min(3 * count, DENSE_LIMIT))
    coarse = diffusion_maps(subset, max(1.6 * spacing(subset), bandwidth)).truncated(count)
    start = coarse.smooth(points, coarse.modes / coarse.decays)
    generator = torch.Generator(points.device).manual_seed(0)
    shape = (len(points), count - start.shape[1])
    rest = torch.randn(shape, generator=generator, dtype=points.dtype, device=points.device)
    return torch.cat([start, rest], 1)
