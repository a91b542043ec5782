"""Fixed points, by Newton's method along the manifold from every landmark."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.analysis.dynamics import AT_REST, Dynamics, Field
from torchsec.geometry.landmarks import Landmarks
from torchsec.geometry.projection import along

MAX_STARTS = 2048


@dataclass(frozen=True)
class FixedPoints:
    """The K zeros that `fixed_points` found, ordered by their first column. `len` gives K.

    Attributes:
        points: (K, d).
        eigenvalues: (K, m) complex rates: those of the Jacobian along the manifold, by falling
            real part.
        stability: For each, "stable", "unstable", "saddle", "centre" or "degenerate". A real part
            within the fit's error bars counts as zero. That gives "centre" if the imaginary part
            stands out, and "degenerate" if the whole eigenvalue is that small.
    """

    points: Tensor
    eigenvalues: Tensor
    stability: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.points)


@torch.no_grad()
def fixed_points(field: Field) -> FixedPoints:
    """Find the zeros of the field on its manifold, and their linear stability.

    Use it for equilibria among the data; none are sought beyond them. Newton's method starts
    from up to 2,048 landmarks, and steps along the tangents T by `-T (T' J T)^+ T' v`, where J
    is the Jacobian. A state is at rest below 1e-4 of the field's root mean square speed.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.

    Returns:
        The points, which may be none, with their eigenvalues and stability.

    Raises:
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v2").sample(200))
        >>> rests = analysis.fixed_points(field)  # of d theta / dt = 1 + 1.5 cos theta
        >>> sorted(rests.stability)
        ['stable', 'unstable']
        >>> round(rests.points[0, 0].item(), 2)  # cos theta = -2 / 3
        -0.67
    """
    system = Dynamics(field)
    z = _search(system)
    if len(z):
        z = _polish(system, z[_distinct(system, z)])
    if not len(z):
        nothing = z.new_zeros(0, system.dimension, dtype=torch.complex128)
        return FixedPoints(system.result(z), system.result(nothing), ())

    z = z[z[:, 0].argsort()]
    values = torch.linalg.eigvals(system.linearised(z, system.tangents(z)))
    values = values.gather(1, values.real.argsort(dim=1, descending=True, stable=True))
    deviations = system.uncertainty(z).norm(dim=1)
    doubts = 3 * deviations / system.detail + 1e-3 * values.abs().amax(1).clamp(
        min=1 / system.time_scale
    )
    # An error in the field splits a double zero by about its square root.
    floors = torch.maximum(doubts, 2 * (3 * deviations * system.speed).sqrt() / system.deviation)
    kinds = tuple(map(_stability, values, doubts, floors))
    return FixedPoints(system.result(system.outward(z)), system.result(values), kinds)


def _search(system: Dynamics) -> Tensor:
    """Rough zeros. One pull toward the manifold at each step is far cheaper than projecting."""
    z, found = system.landmarks, []
    if len(z) > MAX_STARTS:
        z = Landmarks(z).take(MAX_STARTS)
    for _ in range(40):
        step, speeds, tangents = _newton(system, z)
        pull = system.pull(z)
        done = speeds <= AT_REST * system.speed
        found.append(z[done])
        z = z + step + pull - along(tangents, pull)
        if not len(z := z[~done & ~system.outside(z)]):
            break
    return torch.cat(found)


def _polish(system: Dynamics, z: Tensor) -> Tensor:
    """The slowest state that Newton's method meets on the manifold, where that is at rest."""
    best, least = z, torch.full_like(z[:, 0], torch.inf)
    for _ in range(10):
        z = system.project(z)
        step, speeds = _newton(system, z)[:2]
        best, least = torch.where((speeds < least)[:, None], z, best), least.minimum(speeds)
        z = z + step
    resting = (least <= AT_REST * system.speed) & ~system.outside(best)
    best = best[resting][least[resting].argsort()]
    return best[_distinct(system, best)]


def _newton(system: Dynamics, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step of limited length, the speed along the manifold, and the tangents."""
    tangents = system.tangents(z)
    velocities = tangents.mT @ system.velocity(z)[:, :, None]
    inverse = torch.linalg.pinv(system.linearised(z, tangents), rtol=1e-8)
    step = -(tangents @ inverse @ velocities)[:, :, 0]
    longest = system.detail / 2
    step = step * (longest / step.norm(dim=1, keepdim=True)).clamp(max=1)
    return step, velocities.norm(dim=(1, 2)), tangents


def _distinct(system: Dynamics, z: Tensor) -> Tensor:
    """The rows that remain if close states with no motion between them count as one."""
    length, keep = system.detail, []
    left = torch.arange(len(z), device="cpu")
    while len(left):
        keep.append(int(left[0]))
        gaps = (z[left] - z[left[0]]).norm(dim=1)
        same = gaps < 0.2 * length
        between = _newton(system, (z[left[same]] + z[left[0]]) / 2)[1]
        same[same.clone()] = between <= 3 * AT_REST * system.speed
        left = left[~same & (gaps > 0.01 * length)]
    return torch.tensor(keep, dtype=torch.long, device="cpu")


def _stability(values: Tensor, doubt: Tensor, floor: Tensor) -> str:
    """`doubt` bounds the error of a real part, and `floor` that of a double zero."""
    if (values.abs() <= floor).any():
        return "degenerate"
    growing, decaying = values.real > doubt, values.real < -doubt
    if growing.any():
        return "saddle" if decaying.any() else "unstable"
    return "stable" if decaying.all() else "centre"
