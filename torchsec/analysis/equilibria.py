"""Fixed points, by Newton's method along the manifold from every landmark."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field
from torchsec.geometry.landmarks import Landmarks
from torchsec.geometry.projection import along

MAX_STARTS = 2048
# The speed at a fixed point, as a fraction of the typical speed.
AT_REST = 1e-6


@dataclass(frozen=True)
class FixedPoints:
    points: Tensor  # (K, d)
    eigenvalues: Tensor  # (K, m) complex, along the manifold, by falling real part
    stability: tuple[str, ...]  # "stable", "unstable", "saddle", "centre" or "degenerate"

    def __len__(self) -> int:
        return len(self.points)


@torch.no_grad()
def fixed_points(field: Field) -> FixedPoints:
    """The zeros of the field on the manifold, as far as the data reach.

    A real part within the fit's error bars counts as zero: it gives "centre" if the state
    turns, and "degenerate" if the whole eigenvalue is that small.
    """
    system = Dynamics(field)
    z = _distinct(_search(system), system)
    for _ in range(8 if len(z) else 0):
        z = system.project(z + _newton(system, z)[0])
    if len(z):
        z = _distinct(
            z[(_newton(system, z)[1] <= AT_REST * system.speed) & ~system.outside(z)], system
        )
    if not len(z):
        nothing = z.new_zeros(0, system.basis.manifold_dim, dtype=torch.complex128)
        return FixedPoints(system.result(z), system.result(nothing), ())

    z = z[z[:, 0].argsort()]
    tangents = system.tangents(z)
    values = torch.linalg.eigvals(tangents.mT @ system.jacobian(z) @ tangents)
    values = values.gather(1, values.real.argsort(dim=1, descending=True, stable=True))
    deviations = (system.prior.uncertainty(system.outward(z)) / system.scales).norm(dim=1)
    length = min(system.basis.bandwidth, system.spread)
    doubts = 3 * deviations / length + 1e-3 * values.abs().amax(1).clamp(min=1 / system.crossing)
    kinds = tuple(map(_stability, values, doubts))
    return FixedPoints(system.result(system.outward(z)), system.result(values), kinds)


def _search(system: Dynamics) -> Tensor:
    """Rough zeros. One pull toward the manifold at each step is far cheaper than projecting."""
    z, found = system.landmarks, []
    if len(z) > MAX_STARTS:
        z = Landmarks(z).take(MAX_STARTS)
    for _ in range(40):
        step, speeds, tangents = _newton(system, z)
        pull = system.basis._pull(system.outward(z))[0] / system.scales
        z = z + step + 1.5 * (pull - along(tangents, pull))
        done = speeds <= 100 * AT_REST * system.speed
        found.append(z[done])
        if not len(z := z[~done & ~system.outside(z)]):
            break
    return torch.cat(found)


def _newton(system: Dynamics, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step of limited length, the speed along the manifold, and the tangents."""
    tangents = system.tangents(z)
    velocities = tangents.mT @ system.velocity(z)[:, :, None]
    inverse = torch.linalg.pinv(tangents.mT @ system.jacobian(z) @ tangents, rtol=1e-8)
    step = -(tangents @ inverse @ velocities)[:, :, 0]
    longest = min(system.basis.bandwidth, system.spread) / 2
    step = step * (longest / step.norm(dim=1, keepdim=True)).clamp(max=1)
    return step, velocities.norm(dim=(1, 2)), tangents


def _distinct(z: Tensor, system: Dynamics) -> Tensor:
    close = torch.cdist(z, z) < 0.02 * min(system.basis.bandwidth, system.spread)
    return z[~close.tril(-1).any(1)]


def _stability(values: Tensor, doubt: Tensor) -> str:
    growing, decaying = values.real > doubt, values.real < -doubt
    if growing.any():
        return "saddle" if decaying.any() else "unstable"
    if decaying.all():
        return "stable"
    return "centre" if (values.abs() > doubt).all() else "degenerate"
