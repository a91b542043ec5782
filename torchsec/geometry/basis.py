"""The manifold as a module: eigenfunctions, projection and tangent spaces."""

from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor

from torchsec.geometry import manifold
from torchsec.geometry.attention import attend
from torchsec.geometry.buffers import Facts, buffers_of
from torchsec.geometry.embedding import Embedding, quadrature_embedding
from torchsec.geometry.settings import BasisSettings, plain_spectrum
from torchsec.geometry.spectrum import Spectrum
from torchsec.storage.released import moved
from torchsec.storage.state import FittedModule, decode_json, encode_json
from torchsec.support.errors import NotFittedError
from torchsec.tensors.arrays import as_table, placement, plain_tensors, require_spread, to_double
from torchsec.tensors.evaluation import evaluate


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
        self._known: Facts | None = None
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
    def _facts(self) -> Facts:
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
        return evaluate(manifold.bounded(self, manifold.project), y, self._like())

    def tangent_frame(self, y: Tensor) -> Tensor:
        """Orthonormal columns, (..., d, m), that span the tangent space near y."""
        return evaluate(manifold.bounded(self, manifold.tangent_frame), y, self._like())

    def tangent_projector(self, y: Tensor) -> Tensor:
        """The orthogonal projector on the tangent space near y, (..., d, d)."""

        def projector(basis: DiffusionBasis, rows: Tensor) -> Tensor:
            frame = manifold.tangent_frame(basis, rows)
            return frame @ frame.mT

        return evaluate(manifold.bounded(self, projector), y, self._like())

    def _like(self) -> Tensor:
        self._facts  # noqa: B018 - raises before the fit
        return self.centre

    def _decays(self, dtype: torch.dtype) -> Tensor:
        return (self.eigenvalues.to(dtype) * (-(self.bandwidth**2) / 4)).exp()

    def _attention(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dtype = rows.dtype
        return rows - self.centre.to(dtype), self.key_vectors.to(dtype), self.key_bias.to(dtype)

    def _extend(self, rows: Tensor) -> Tensor:
        smoothed = attend(*self._attention(rows), self.eigenvectors.to(rows.dtype))
        return smoothed / self._decays(rows.dtype)

    def get_extra_state(self) -> Tensor:
        return encode_json(self._known and asdict(self._known))

    def set_extra_state(self, state: Tensor) -> None:
        facts = decode_json(state)
        self._known, self._memo = facts and Facts(**facts), None

    def extra_repr(self) -> str:
        if self._known is None:
            return "unfitted"
        n, count = self.eigenvectors.shape
        return f"n_landmarks={n}, n_eigenpairs={count}, bandwidth={self.bandwidth:.4g}"


def build_basis(
    spectrum: Spectrum,
    embedding: Embedding,
    dimension: int,
    scales: Tensor | None = None,
    least_reach: float = 0.0,
) -> DiffusionBasis:
    """The module for a spectrum of points whose columns were divided by `scales`."""
    basis = DiffusionBasis()
    tensors, basis._known = buffers_of(spectrum, embedding, dimension, scales, least_reach)
    basis._assign(**tensors)
    return basis


def __getattr__(name: str) -> Any:
    return moved(__name__, name)
