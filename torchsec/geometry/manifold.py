"""Where rows (B, d) lie against a basis's manifold: nearest points, tangents and distance."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsec.geometry import projection
from torchsec.geometry.attention import attend, softmax_weights
from torchsec.geometry.landmarks import squared_distances
from torchsec.tensors.eager import Derived
from torchsec.tensors.evaluation import evaluate, in_chunks

if TYPE_CHECKING:
    from torchsec.geometry.basis import DiffusionBasis


def bounded(
    basis: "DiffusionBasis", function: Callable[["DiffusionBasis", Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """One of this file's functions, in memory that does not grow with the rows."""
    return in_chunks(partial(function, basis), _width(basis))


def _width(basis: "DiffusionBasis") -> int:
    return len(basis.points) * max(basis.tangents.shape[2], 1) ** 2


def pull(basis: "DiffusionBasis", rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """pi(y) - y and the mean-shift vector, each (B, d), and the blend weight (B, 1)."""
    centred, keys, bias = basis._attention(rows)
    table = torch.cat([basis.embedding.to(rows.dtype), basis.offsets.to(rows.dtype)], 1)
    toward, shift = (x - centred for x in attend(centred, keys, bias, table).chunk(2, 1))
    return (
        toward,
        shift,
        projection.outside(shift, basis.gate.to(rows.dtype), basis.gate_bias.to(rows.dtype)),
    )


def tangent_frame(basis: "DiffusionBasis", rows: Tensor, scaled: bool = False) -> Tensor:
    """Orthonormal tangents (B, d, m): in the user's columns, or with `scaled` in the basis's."""
    dtype, d = rows.dtype, rows.shape[1]
    if basis.tangents.shape[2] == 0:
        return torch.eye(d, dtype=dtype, device=rows.device).expand(len(rows), d, d)
    return _blended_frame(basis, *_neighbours(basis, rows), scaled)


def _neighbours(basis: "DiffusionBasis", rows: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel's weights (B, n), and how far outside the data the rows are (B, 1)."""
    centre, keys, bias, offsets, gate, gate_bias = _kernel(basis, rows.dtype)
    centred = rows - centre
    near = softmax_weights(centred, keys, bias)
    return near, projection.outside(torch.addmm(centred, near, offsets, beta=-1), gate, gate_bias)


def _kernel(basis: "DiffusionBasis", dtype: torch.dtype) -> list[Tensor]:
    """Attributes and idle casts would take as long as the arithmetic on a few states."""
    own: Any = basis._buffers
    names = "centre", "key_vectors", "key_bias", "offsets", "gate", "gate_bias"
    return [own[name] if own[name].dtype is dtype else own[name].to(dtype) for name in names]


def _tangent_tables(basis: "DiffusionBasis", dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The landmarks' tangents, and what sharpens their average.

    Their projectors are interpolated on the modes that are safe to extend, with the plain average
    of what those modes miss. In few columns that is one table, and otherwise two factors.
    """
    decays, vectors = basis._decays(dtype), basis.eigenvectors.to(dtype)
    sharpened = vectors * ((1 - decays) * decays / (decays.square() + 1e-7))
    tangents, weighted = basis.tangents.to(dtype), vectors.T * basis.weights.to(dtype)
    if tangents.shape[1] > 8:
        return tangents, sharpened, weighted
    own = (tangents @ tangents.mT).flatten(1)
    return tangents, torch.cat([own, sharpened @ (weighted @ own)], 1).T.contiguous()


_TANGENT_TABLES = Derived(_tangent_tables, "tangents")


def _blended_frame(
    basis: "DiffusionBasis", near: Tensor, far: Tensor, scaled: bool = False
) -> Tensor:
    tangents, *tables = _TANGENT_TABLES(basis, near.dtype)
    start, d = tangents.index_select(0, near.max(1).indices), tangents.shape[1]
    if len(tables) == 1:
        blend, detail = (tables[0] @ near.T).T.chunk(2, 1)
        span = projection.leading_space(
            torch.addcmul(blend, 1 - far, detail).reshape(-1, d, d), start
        )
    else:
        weights = near + (1 - far) * (near @ tables[0] @ tables[1])
        span = projection.blend_tangents(tangents, weights, start)
    return projection.orthonormalize(
        span if scaled else span * basis.scales.to(near.dtype)[:, None]
    )


def tangent_part(basis: "DiffusionBasis", y: Tensor, vectors: Tensor, fade: bool = False) -> Tensor:
    """The part of vectors (..., d) along the manifold; with `fade`, 0 beyond the data."""
    flat, like = vectors.reshape(-1, vectors.shape[-1]), basis._like()

    def part(rows: Tensor) -> Tensor:
        return tangent_parts(basis, rows, flat.to(rows.dtype), fade=fade)[0]

    return evaluate(part, y, like, vectors)


def tangent_parts(
    basis: "DiffusionBasis", rows: Tensor, *vectors: Tensor, fade: bool = False
) -> tuple[Tensor, ...]:
    """`tangent_part` of several vectors (B, d) at rows (B, d), all of one dtype."""

    def parts(rows: Tensor, *own: Tensor) -> Tensor:
        near, far = _neighbours(basis, rows)
        stacked = torch.stack(own, 1)
        if basis._buffers["tangents"].shape[2]:  # type: ignore[union-attr]
            frame = _blended_frame(basis, near, far)
            stacked = (stacked[..., None] * frame[:, None]).sum(2, True).mul(frame[:, None]).sum(3)
        return stacked * (1 - far)[..., None] if fade else stacked

    return in_chunks(parts, _width(basis))(rows, *vectors).unbind(1)


def project(basis: "DiffusionBasis", rows: Tensor) -> Tensor:
    """(B, d) on the manifold: mean shift from afar, then the normal part of pi(y) - y, repeated."""
    # Steps along the normal alone, so that pi's small error cannot slide the point.
    for _ in range(4):
        _, shift, far = pull(basis, rows)
        rows = rows + far * shift / 2
    for steps in (2, 4, 8, 24) if basis.tangents.shape[2] else ():
        frame = tangent_frame(basis, rows)
        for _ in range(steps):
            toward, shift, far = pull(basis, rows)
            rows = rows + torch.lerp(toward - projection.along(frame, toward), shift / 2, far)
    return rows


def snap(basis: "DiffusionBasis", points: Tensor) -> Tensor:
    """A quicker `project`, for points that only noise keeps off the manifold."""

    def move(basis: "DiffusionBasis", rows: Tensor) -> Tensor:
        frame, moved = tangent_frame(basis, rows), rows
        # A step of 1 / (1 - s) removes a displacement that survives by s: here 0 to 0.8.
        for step in (1.0, 2.2, 1.4, 4.0):
            toward = pull(basis, moved)[0]
            moved = moved + step * (toward - projection.along(frame, toward))
        return torch.where((moved - rows).norm(dim=1, keepdim=True) < basis.bandwidth, moved, rows)

    return bounded(basis, move)(points)


def novelty(basis: "DiffusionBasis", rows: Tensor) -> Tensor:
    """(B, 1), from 0 among the data to 1 at a bandwidth or two from them."""
    facts, scales = basis._facts, basis.scales.to(rows.dtype)
    toward, _, far = pull(basis, rows)
    centred = rows - basis.centre.to(rows.dtype)
    squared = squared_distances(centred / scales, basis.offsets.to(rows.dtype) / scales)
    gap = (squared.amin(1, True).sqrt() - facts.spacing).relu()
    height = ((toward / scales).norm(dim=1, keepdim=True) - 3 * facts.thickness).relu()
    return 1 - (1 - far) * torch.exp(-(gap.square() + height.square()) / facts.bandwidth**2)
