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

    Use it for a manifold's smooth functions, projection and tangents without any dynamics. A
    fitted field has one as `field.basis`, and `SECVectorField.fit(..., basis=)` takes one.

    The kernel `exp(-|x - y|^2 / eps^2)` on the landmarks x_n is normalised to a Markov kernel p
    that does not depend on the sampling density. Its eigenvectors phi_l have the eigenvalues
    `Lambda_l = exp(-lambda_l eps^2 / 4)`, where the lambda_l are those of the Laplacian.

    Args:
        bandwidth: The kernel's width eps, in the points' unit. By default two to three spacings
            of the landmarks.
        manifold_dim: The manifold's dimension m. By default from local principal components.
        n_landmarks: How many evenly spaced points n carry the basis, or "all". By default up to
            512, or twice `n_eigenpairs` if that is more.
        n_eigenpairs: How many eigenfunctions M. By default those with Lambda_l above 1e-8, and at
            most 400 past 4,096 landmarks.

    Attributes:
        points: (n, d) the landmarks.
        weights: (n,) the volume that each stands for.
        eigenvalues: (M,) the lambda_l, from 0 up, per squared unit of length.
        eigenvectors: (n, M) the phi_l at the landmarks, orthonormal under the weights.
        scales: (d,) what the columns are divided by before distances are taken; usually all 1.

    Raises:
        ValueError: A setting is out of range, or `n_eigenpairs` is more than `n_landmarks`.

    Examples:
        >>> from torchsec import DiffusionBasis, datasets
        >>> points = datasets.Circle().sample(200, grid=True).points
        >>> basis = DiffusionBasis(n_eigenpairs=5).fit(points)
        >>> [round(x) for x in basis.eigenvalues.tolist()]  # k^2, for cos and sin of k theta
        [0, 1, 1, 4, 4]
        >>> basis(points[:3]).shape
        torch.Size([3, 5])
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
    gate: Tensor  # with its bias, the coefficients of `projection.outside`. Files name both.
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
        """Build the basis. It takes the points' device and floating dtype.

        Args:
            points: (N, d) samples of the manifold, as a tensor, an array or a DataFrame.

        Returns:
            This basis.

        Raises:
            ValueError: The points are too few, all equal or not finite, or a setting asks for
                more than they allow.
            TooLargeError: The kernel would pass the memory limit.
        """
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
        """The kernel's width eps, in the points' unit after dividing by `scales`."""
        return self._facts.bandwidth

    @property
    def manifold_dim(self) -> int:
        """The manifold's dimension m, as given or estimated."""
        return self._facts.manifold_dim

    @property
    def volume(self) -> float:
        """The manifold's volume by the heat trace, `(pi eps^2)^(m/2) tr P`: the weights' sum."""
        return self._facts.volume

    def forward(self, y: Tensor) -> Tensor:
        """Evaluate the eigenfunctions anywhere, by the Nystrom extension.

        It is `phi_l(y) = sum_n p(y, x_n) phi_l(x_n) / Lambda_l`. Its rounding error is the dtype's
        over Lambda_l, so use float64 for the last modes.

        Args:
            y: (..., d) states on or near the manifold.

        Returns:
            (..., M), differentiable in `y`.

        Raises:
            ValueError: The last axis of `y` is not d.
            NotFittedError: The basis is not fitted.
        """
        return evaluate(self._extend, y, self._like())

    def project(self, y: Tensor) -> Tensor:
        """Move states onto the manifold, as to denoise them or to end an orbit's drift.

        It repeats the normal part of the step `pi(y) - y`, where pi is the coordinates'
        expansion in the eigenfunctions.

        Args:
            y: (..., d) states near the manifold. Far ones are first drawn to the landmarks.

        Returns:
            (..., d) the nearby points of the manifold.

        Raises:
            ValueError: The last axis of `y` is not d.
            NotFittedError: The basis is not fitted.
        """
        return evaluate(manifold.bounded(self, manifold.project), y, self._like())

    def tangent_frame(self, y: Tensor) -> Tensor:
        """Find a basis of the tangent space, by interpolating the landmarks' tangent projectors.

        The span is smooth in the state, but the columns may jump: `tangent_projector` does not.

        Args:
            y: (..., d) states on or near the manifold.

        Returns:
            (..., d, m) with orthonormal columns.

        Raises:
            ValueError: The last axis of `y` is not d.
            NotFittedError: The basis is not fitted.
        """
        return evaluate(manifold.bounded(self, manifold.tangent_frame), y, self._like())

    def tangent_projector(self, y: Tensor) -> Tensor:
        """Find the orthogonal projector `T T'` on the tangent space, where T is `tangent_frame`.

        Multiply a vector by it to remove the part that points off the manifold.

        Args:
            y: (..., d) states on or near the manifold.

        Returns:
            (..., d, d), of rank m.

        Raises:
            ValueError: The last axis of `y` is not d.
            NotFittedError: The basis is not fitted.
        """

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
