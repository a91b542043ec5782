"""The spectrum of the 1-Laplacian over all of a manifold's pieces, and the Betti numbers."""

import warnings
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field
from torchsec.analysis.hodge_galerkin import DEFAULT_MODES, solve_piece
from torchsec.analysis.hodge_geometry import connected, measure_piece, n_neighbours
from torchsec.analysis.quadrature import quadrature
from torchsec.field import SECVectorField
from torchsec.geometry.dimension import estimate_dimension, linear_rank
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, nearest
from torchsec.support.errors import FitWarning, check_count
from torchsec.tensors.arrays import MIN_POINTS

# In more dimensions, a few thousand nodes leave fewer than eight to a side.
MAX_DIMENSION = 4
CURVE_NODES, NODES = 1000, 4000


class _Patch(NamedTuple):
    nodes: Tensor
    weights: Tensor
    dimension: int


def _cover(system: Dynamics) -> _Patch:
    if (m := system.dimension) > MAX_DIMENSION:
        raise ValueError(
            f"The 1-Laplacian is computed in up to {MAX_DIMENSION} dimensions, but the field's "
            f"manifold has {m}. If the data lie on a thinner one, fit with manifold_dim."
        )
    return _Patch(*quadrature(system, CURVE_NODES if m == 1 else NODES), m)


def _thinner(landmarks: Tensor, dimension: int) -> _Patch | None:
    """The landmarks' own manifold, if it has fewer dimensions than the fit gave it."""
    if len(landmarks) < MIN_POINTS or (m := estimate_dimension(Landmarks(landmarks))) >= dimension:
        return None
    system = Dynamics(
        SECVectorField(manifold_dim=m, invariants=False).fit(landmarks, 0 * landmarks)
    )
    patch = _cover(system)
    return patch._replace(nodes=system.outward(patch.nodes))


def _pieces(system: Dynamics) -> list[_Patch]:
    """The connected pieces, those with the most nodes first."""
    landmarks, basis = system.landmarks, system.basis
    # Noisy points near a manifold may have been fitted as a thin solid, in all of space.
    flat = system.dimension >= linear_rank(landmarks[:256])
    shell = _thinner(landmarks, system.dimension) if flat else None
    nodes, weights, m = shell or _cover(system)
    groups = connected(nodes, max(basis._facts.spacing, default_bandwidth(nodes, m)))
    closest, pieces = nearest(landmarks, nodes, 1)[1][:, 0], []
    for rows in groups:
        # A fit gives all pieces the same dimension, so a curve beside a surface became a ribbon.
        own = _thinner(landmarks[torch.isin(closest, rows)], m) if len(groups) > 1 else None
        own = own and own._replace(weights=own.weights * weights[rows].sum())
        pieces.append(own or _Patch(nodes[rows], weights[rows], m))
    return sorted(pieces, key=lambda piece: -len(piece.nodes))


class Eigenfields:
    """Of all the pieces, in the scaled columns. Each is zero on the other pieces."""

    def __init__(self, system: Dynamics, n_modes: int) -> None:
        pieces = _pieces(system)
        self.n_pieces, self.nodes = len(pieces), torch.cat([piece.nodes for piece in pieces])
        self.labels = torch.repeat_interleave(torch.tensor([len(x.nodes) for x in pieces]))
        large = takewhile(lambda x: len(x.nodes) >= 2 * n_neighbours(x.dimension), pieces)
        self.parts = [solve_piece(measure_piece(*piece), n_modes) for piece in large]
        self.n_harmonic = sum(part.n_harmonic for part in self.parts)
        listed = sorted(
            (k >= part.n_harmonic, value, label, k)
            for label, part in enumerate(self.parts)
            for k, value in enumerate(part.eigenvalues.tolist())
        )[: max(n_modes, self.n_harmonic + 1)]
        self.eigenvalues = self.nodes.new_tensor([entry[1] for entry in listed])
        self.sources = torch.tensor([entry[2:] for entry in listed]).view(-1, 2)

    def __call__(self, z: Tensor, count: int | None = None) -> Tensor:
        """The first `count`, (B, K, d), at rows (B, d)."""
        owners, places = self.sources[:count].T
        out = z.new_zeros(len(z), len(owners), z.shape[1])
        labels = self.labels[nearest(z, self.nodes, 1)[1][:, 0]]
        for label in owners.unique().tolist():
            rows, own = (labels == label).nonzero(), (owners == label).nonzero()[:, 0]
            out[rows, own] = self.parts[label](z[rows[:, 0]], places[own])
        return out

    def warn_if_unclear(self, stacklevel: int) -> None:
        if len(self.parts) < self.n_pieces or not all(part.is_clear for part in self.parts):
            warnings.warn(
                f"The count of {self.n_harmonic} holes in {self.n_pieces} pieces has no clear "
                "spectral gap behind it: the manifold has detail that the fit does not resolve. "
                "Fit with more n_landmarks or more samples, and check manifold_dim.",
                FitWarning,
                stacklevel=stacklevel + 1,
            )


@dataclass(frozen=True)
class HodgeSpectrum:
    """The K lowest eigenpairs of a manifold's 1-Laplacian, and its Betti numbers.

    Attributes:
        eigenvalues: (K,) ascending, per squared unit of length. The first b1 stand for zero.
        betti: (b0, b1): the connected pieces, and the independent loops.
        gap: The first nonzero eigenvalue over the last that stands for zero, in the piece where
            that ratio is least. It is infinite if there is no loop.
        has_boundary: Whether the data end somewhere.
    """

    eigenvalues: Tensor
    betti: tuple[int, int]
    gap: float
    has_boundary: bool
    _system: Dynamics = field(repr=False)
    _fields: Eigenfields = field(repr=False)

    def __call__(self, y: Any) -> Tensor:
        """The eigenfields (..., K, d) at states `y` (..., d). Each has mean square 1."""
        system = self._system
        z = system.inward(y)
        fields = self._fields(z.reshape(-1, z.shape[-1])) * system.scales
        return system.result(fields.reshape(*z.shape[:-1], *fields.shape[1:]))


@torch.no_grad()
def hodge_spectrum(field: Field, n_modes: int = DEFAULT_MODES) -> HodgeSpectrum:
    """Count the pieces and holes of a field's manifold, by the spectrum of its 1-Laplacian.

    Use it to learn the data's topology; the field's arrows play no part. The eigenfields minimise
    the integral of `div^2 + |curl|^2`, by Galerkin's method in the frame `phi_i grad x_k`. By
    Hodge's theorem, each hole has one with eigenvalue zero. Lengths are taken after dividing the
    columns by any `report.column_scales`.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.
        n_modes: How many eigenpairs. The harmonic ones and one more are returned in any case.

    Returns:
        The eigenvalues and Betti numbers. Call it to evaluate the eigenfields.

    Raises:
        ValueError: The manifold has over four dimensions, or `n_modes` is below 1.
        NotFittedError: The field is not fitted.

    Warns:
        FitWarning: The data have a boundary, or no clear spectral gap supports the count.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v1").sample(200))
        >>> analysis.hodge_spectrum(field).betti  # one piece, one loop
        (1, 1)
    """
    n_modes, system = check_count("n_modes", n_modes), Dynamics(field)
    fields = Eigenfields(system, n_modes)
    bounded = any(part.piece.has_boundary for part in fields.parts)
    if bounded:
        warnings.warn(
            "The data have a boundary, so a gap in the samples counts as a hole, and the "
            "eigenvalues are only rough. They are those of fields that do not cross it.",
            FitWarning,
            stacklevel=3,
        )
    fields.warn_if_unclear(3)
    betti, gap = (fields.n_pieces, fields.n_harmonic), min((x.gap for x in fields.parts), default=1)
    return HodgeSpectrum(system.result(fields.eigenvalues), betti, gap, bounded, system, fields)
