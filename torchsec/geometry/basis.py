"""The manifold as a module: eigenfunctions, projection and tangent spaces."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchsec._errors import NotFittedError
from torchsec._evaluation import evaluate, in_chunks
from torchsec._inputs import as_table, placement, plain_tensors, require_spread, to_double
from torchsec._state import FittedModule, decode_json, encode_json
from torchsec.geometry import projection
from torchsec.geometry.attention import attend, softmax_weights
from torchsec.geometry.embedding import Embedding, quadrature_embedding, tangent_spaces
from torchsec.geometry.landmarks import spacing, squared_distances
from torchsec.geometry.settings import BasisSettings, plain_spectrum
from torchsec.geometry.spectrum import Spectrum

# Weights and eigenvectors must fit in float32 whatever the units and the dimension.
MAX_LOG_VOLUME = 55.0


@dataclass(frozen=True)
class _Facts:
    bandwidth: float
    manifold_dim: int
    volume: float
    spacing: float
    thickness: float  # the samples' root mean square distance from their projections


class DiffusionBasis(FittedModule):
    """Laplace-Beltrami eigenfunctions of the manifold under some points, by diffusion maps.

    Calling it gives the Nystrom extension, (..., d) to (..., M):

        phi_l(y) = sum_n p(y, x_n) phi_l(x_n) / Lambda_l,   Lambda_l = exp(-lambda_l eps^2 / 4)

    Its rounding error is the dtype's over Lambda_l, so use float64 for the last modes.

    Buffers: `points` (n, d) are the landmarks, `weights` (n,) their volumes, `eigenvalues` (M,)
    the lambda_l from 0 up, and `eigenvectors` (n, M) are orthonormal under the weights.
    Distances are taken after dividing the columns by `scales` (d,), usually all 1.
    """

    points: Tensor
    weights: Tensor
    eigenvalues: Tensor
    eigenvectors: Tensor
    scales: Tensor
    centre: Tensor
    offsets: Tensor  # the landmarks less the centre, which a large centre has not rounded
    key_vectors: Tensor
    key_bias: Tensor
    embedding: Tensor
    tangents: Tensor
    gate: Tensor
    gate_bias: Tensor
    _memo: Any = None  # a fit may leave sums here that speed up another on the same points

    def __init__(
        self,
        *,
        bandwidth: float | None = None,
        manifold_dim: int | None = None,
        n_landmarks: int | Literal["all"] | None = None,
        n_eigenpairs: int | None = None,
    ) -> None:
        super().__init__()
        self._settings = BasisSettings(bandwidth, manifold_dim, n_landmarks, n_eigenpairs)
        self._known: _Facts | None = None
        self._declare("points", "weights", "eigenvalues", "eigenvectors", "scales", "centre")
        self._declare("offsets", "key_vectors", "key_bias", "embedding", "tangents")
        self._declare("gate", "gate_bias")

    def fit(self, points: Any) -> "DiffusionBasis":
        """Build the basis on points (N, d), and return it."""
        table = as_table(points, "points")
        device, dtype = placement(table)
        with plain_tensors(device):
            require_spread(table)
            self._settings.check(*table.shape)
            spectrum, dimension = plain_spectrum(to_double(table), self._settings)
            built = build_basis(spectrum, quadrature_embedding(spectrum), dimension)
            self._become(built.to(device, dtype))
        return self

    def _become(self, other: "DiffusionBasis") -> None:
        self._assign(**dict(other.named_buffers(remove_duplicate=False)))
        self._known, self._memo = other._known, None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_memo": None}

    @property
    def _facts(self) -> _Facts:
        if self._known is None:
            raise NotFittedError("This basis is not fitted. Call fit, or load a state dict.")
        return self._known

    @property
    def bandwidth(self) -> float:
        return self._facts.bandwidth

    @property
    def manifold_dim(self) -> int:
        return self._facts.manifold_dim

    @property
    def volume(self) -> float:
        """The heat-trace estimate (pi eps^2)^(m/2) tr P, which is the sum of the weights."""
        return self._facts.volume

    def forward(self, y: Tensor) -> Tensor:
        return evaluate(self._extend, y, self._like())

    def project(self, y: Tensor) -> Tensor:
        """The nearby point of the manifold, (..., d)."""
        return evaluate(self._bounded(self._project), y, self._like())

    def tangent_frame(self, y: Tensor) -> Tensor:
        """Orthonormal columns, (..., d, m), that span the tangent space near y."""
        return evaluate(self._bounded(self._tangent_frame), y, self._like())

    def tangent_projector(self, y: Tensor) -> Tensor:
        """The orthogonal projector on the tangent space near y, (..., d, d)."""

        def projector(rows: Tensor) -> Tensor:
            frame = self._tangent_frame(rows)
            return frame @ frame.mT

        return evaluate(self._bounded(projector), y, self._like())

    def _like(self) -> Tensor:
        self._facts  # noqa: B018 - raises before the fit
        return self.centre

    def _bounded(self, function: Any) -> Any:
        return in_chunks(function, len(self.points) * max(self.tangents.shape[2], 1) ** 2)

    def _decays(self, dtype: torch.dtype) -> Tensor:
        return (self.eigenvalues.to(dtype) * (-(self.bandwidth**2) / 4)).exp()

    def _attention(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dtype = rows.dtype
        return rows - self.centre.to(dtype), self.key_vectors.to(dtype), self.key_bias.to(dtype)

    def _extend(self, rows: Tensor) -> Tensor:
        smoothed = attend(*self._attention(rows), self.eigenvectors.to(rows.dtype))
        return smoothed / self._decays(rows.dtype)

    def _pull(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """pi(y) - y, the shift to the kernel's mean, and how far outside the data y is."""
        centred, keys, bias = self._attention(rows)
        table = torch.cat([self.embedding.to(rows.dtype), self.offsets.to(rows.dtype)], 1)
        pull, shift = (x - centred for x in attend(centred, keys, bias, table).chunk(2, 1))
        return pull, shift, projection.outside(shift, self.gate.to(rows.dtype))

    def _tangent_frame(self, rows: Tensor, scaled: bool = False) -> Tensor:
        dtype, d = rows.dtype, rows.shape[1]
        if self.tangents.shape[2] == 0:
            return torch.eye(d, dtype=dtype, device=rows.device).expand(len(rows), d, d)
        return self._blended_frame(*self._neighbours(rows), scaled)

    def _neighbours(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's weights (B, n), and how far outside the data the rows are (B, 1)."""
        centred, keys, bias = self._attention(rows)
        near = softmax_weights(centred, keys, bias)
        shift = near @ self.offsets.to(rows.dtype) - centred
        return near, projection.outside(shift, self.gate.to(rows.dtype))

    def _blended_frame(self, near: Tensor, far: Tensor, scaled: bool = False) -> Tensor:
        # Interpolate the landmarks' projectors on the modes that are safe to extend, and add
        # the plain average of what those modes miss.
        dtype = near.dtype
        decays, vectors = self._decays(dtype), self.eigenvectors.to(dtype)
        sharpening = (1 - decays) * decays / (decays.square() + 1e-7)
        tangents, volumes = self.tangents.to(dtype), self.weights.to(dtype)
        start, d = tangents[near.argmax(1)], tangents.shape[1]
        if d <= 8:
            own = (tangents @ tangents.mT).flatten(1)
            missed = (own.T * volumes) @ vectors * sharpening @ vectors.T
            blend, detail = (torch.cat([own.T, missed]) @ near.T).T.chunk(2, 1)
            frame = projection.leading_space(
                (blend + (1 - far) * detail).unflatten(1, (d, d)), start
            )
        else:
            weights = near + (1 - far) * ((near @ vectors * sharpening) @ vectors.T * volumes)
            frame = projection.blend_tangents(tangents, weights, start)
        return (
            frame if scaled else projection.orthonormalize(frame * self.scales.to(dtype)[:, None])
        )

    def _tangent_part(self, y: Tensor, vectors: Tensor, fade: bool = False) -> Tensor:
        """The part of vectors (..., d) along the manifold; with `fade`, 0 beyond the data."""

        def part(pairs: Tensor) -> Tensor:
            rows, own = pairs.chunk(2, 1)
            near, far = self._neighbours(rows)
            if self.tangents.shape[2]:
                own = projection.along(self._blended_frame(near, far), own)
            return own * (1 - far) if fade else own

        pairs = torch.cat([y, vectors.to(y.dtype)], -1)
        return evaluate(self._bounded(part), pairs, self._like().repeat(2))

    def _project(self, rows: Tensor) -> Tensor:
        # Steps along the normal alone, so that pi's small error cannot slide the point.
        for _ in range(4):
            _, shift, far = self._pull(rows)
            rows = rows + far * shift / 2
        for steps in (2, 4, 8, 24) if self.tangents.shape[2] else ():
            frame = self._tangent_frame(rows)
            for _ in range(steps):
                pull, shift, far = self._pull(rows)
                rows = rows + torch.lerp(pull - projection.along(frame, pull), shift / 2, far)
        return rows

    def _snap(self, points: Tensor) -> Tensor:
        """A quicker `project`, for points that only noise keeps off the manifold."""

        def snap(rows: Tensor) -> Tensor:
            frame, moved = self._tangent_frame(rows), rows
            # A step of 1 / (1 - s) removes a displacement that survives by s: here 0 to 0.8.
            for step in (1.0, 2.2, 1.4, 4.0):
                pull = self._pull(moved)[0]
                moved = moved + step * (pull - projection.along(frame, pull))
            return torch.where(
                (moved - rows).norm(dim=1, keepdim=True) < self.bandwidth, moved, rows
            )

        return self._bounded(snap)(points)

    def _novelty(self, rows: Tensor) -> Tensor:
        """(B, 1), from 0 among the data to 1 at a bandwidth or two from them."""
        facts, scales = self._facts, self.scales.to(rows.dtype)
        pull, _, far = self._pull(rows)
        centred = rows - self.centre.to(rows.dtype)
        squared = squared_distances(centred / scales, self.offsets.to(rows.dtype) / scales)
        gap = (squared.amin(1, True).sqrt() - facts.spacing).relu()
        height = ((pull / scales).norm(dim=1, keepdim=True) - 3 * facts.thickness).relu()
        return 1 - (1 - far) * torch.exp(-(gap.square() + height.square()) / facts.bandwidth**2)

    def _spectrum(self, device: torch.device) -> Spectrum:
        """The float64 eigenpairs that these buffers hold, in the scaled columns."""
        wide = {name: x.to(device).double() for name, x in self.named_buffers()}
        eps, volume = self.bandwidth, self.volume
        scaled = wide["offsets"] / (wide["scales"] * eps)
        return Spectrum(
            points=scaled * eps + wide["centre"] / wide["scales"],
            bandwidth=eps,
            log_quadrature=wide["key_bias"] + scaled.square().sum(1),
            probabilities=wide["weights"] / volume,
            decays=(wide["eigenvalues"] * (-(eps**2) / 4)).exp(),
            modes=wide["eigenvectors"] * math.sqrt(volume),
            trace=math.nan,
        )

    def get_extra_state(self) -> Tensor:
        return encode_json(self._known and asdict(self._known))

    def set_extra_state(self, state: Tensor) -> None:
        facts = decode_json(state)
        self._known, self._memo = facts and _Facts(**facts), None

    def extra_repr(self) -> str:
        if self._known is None:
            return "unfitted"
        n, count = self.eigenvectors.shape
        return f"n_landmarks={n}, n_eigenpairs={count}, bandwidth={self.bandwidth:.4g}"


def build_basis(
    spectrum: Spectrum, embedding: Embedding, dimension: int, scales: Tensor | None = None
) -> DiffusionBasis:
    """The module for a spectrum of points whose columns were divided by `scales`."""
    eps = spectrum.bandwidth
    scales = torch.ones_like(spectrum.centre) if scales is None else scales
    log_volume = dimension / 2 * math.log(math.pi * eps**2) + math.log(spectrum.trace)
    volume = math.exp(max(-MAX_LOG_VOLUME, min(log_volume, MAX_LOG_VOLUME)))
    keys, bias = spectrum.attention()
    basis = DiffusionBasis()
    basis._assign(
        points=spectrum.points * scales,
        weights=spectrum.probabilities * volume,
        eigenvalues=spectrum.decays.log().abs() * (4 / eps**2),
        eigenvectors=(spectrum.modes / math.sqrt(volume)).contiguous(),
        scales=scales.clone(),
        centre=spectrum.centre * scales,
        offsets=(spectrum.points - spectrum.centre) * scales,
        key_vectors=(keys / scales[:, None]).contiguous(),
        key_bias=bias,
        embedding=embedding.table * scales,
        tangents=tangent_spaces(spectrum, embedding, dimension).contiguous(),
        gate=projection.STEEPNESS / (projection.measure_reach(spectrum) * scales[:, None]) ** 2,
        gate_bias=bias.new_full((1,), projection.GATE_OFFSET),
    )
    basis._known = _Facts(eps, dimension, volume, spacing(spectrum.points), embedding.misfit)
    return basis
