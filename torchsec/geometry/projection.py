"""Maps onto the manifold and its tangent spaces."""

import torch
from torch import Tensor

from torchsec.geometry.landmarks import spacing
from torchsec.geometry.spectrum import Spectrum

# Far from the data, a field is blended into a return toward them. The blend weight is
# sigmoid(STEEPNESS (|shift|^2 / reach^2 - 4)), where the shift is the mean-shift vector: below 1e-6
# on the data, and one half where the shift is twice the reach.
STEEPNESS = 5.0
BLEND_OFFSET = -4 * STEEPNESS


def measure_reach(spectrum: Spectrum) -> float:
    """The data's reach: the longest mean-shift vector at a landmark, or in a gap between some."""
    probes = spectrum.points[:: max(len(spectrum.points) // 2048, 1)]
    shifts = spectrum.smooth(probes, spectrum.points - spectrum.centre) + spectrum.centre - probes
    return max(
        float(shifts.norm(dim=1).max()), 0.4 * spectrum.bandwidth, 0.8 * spacing(spectrum.points, 2)
    )


def outside(shift: Tensor, scales: Tensor, bias: Tensor) -> Tensor:
    """The blend weight (B, 1), from 0 among the data to 1 beyond their reach.

    `shift` is (B, d), and `scales` (d, 1) weigh its squares.
    """
    return ((shift * shift) @ scales + bias).sigmoid()


def along(tangents: Tensor, vectors: Tensor) -> Tensor:
    """The part of vectors (B, d) in the span of orthonormal tangents (B, d, m)."""
    return (tangents * (tangents * vectors[:, :, None]).sum(1, keepdim=True)).sum(2)


def orthonormalize(vectors: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of (B, d, m). For a few columns it beats a batched QR."""
    done: list[Tensor] = []
    for column in vectors.unbind(2):
        for other in done:
            column = column - other * (other * column).sum(1, keepdim=True)
        done.append(torch.nn.functional.normalize(column, dim=1, eps=1e-30))
    return torch.stack(done, 2)


def leading_space(matrices: Tensor, start: Tensor) -> Tensor:
    """Columns that span it, for nearly idempotent matrices (B, d, d), by powers on `start`."""
    squares = matrices.bmm(matrices)
    return squares.bmm(squares.bmm(start))


def blend_tangents(tangents: Tensor, weights: Tensor, start: Tensor) -> Tensor:
    """`leading_space` of sum_n weights[b, n] P_n, without forming any (d, d) matrix."""
    n, _, m = tangents.shape
    flat = tangents.permute(2, 0, 1).flatten(0, 1)
    directions = start.mT
    for _ in range(3):
        overlaps = (directions @ flat.T).unflatten(2, (m, n))
        directions = (overlaps * weights[:, None, None]).flatten(2) @ flat
    return directions.mT
