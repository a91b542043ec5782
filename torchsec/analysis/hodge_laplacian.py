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
    # A field that holds across a thin shell of noise was fitted in all of space.
    flat = system.dimension >= linear_rank(landmarks[:256])
    shell = _thinner(landmarks, system.dimension) if flat else None
    nodes, weights, m = shell or _cover(system)
    groups = connected(nodes, max(basis._facts.spacing, default_bandwidth(nodes, m)))
    closest, pieces = nearest(landmarks, nodes, 1)[1][:, 0], []
    for rows in groups:
        # A fit has one dimension, and so takes a curve beside a surface for a ribbon.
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
    """Call it on y (..., d) for the eigenfields, (..., K, d), each with mean square 1."""

    eigenvalues: Tensor  # (K,) ascending; the first b1 stand for zero
    betti: tuple[int, int]  # the connected pieces, and the independent loops
    gap: float  # the first nonzero eigenvalue over the last zero, in the least clear piece
    has_boundary: bool
    _system: Dynamics = field(repr=False)
    _fields: Eigenfields = field(repr=False)

    def __call__(self, y: Any) -> Tensor:
        system = self._system
        z = system.inward(y)
        fields = self._fields(z.reshape(-1, z.shape[-1])) * system.scales
        return system.result(fields.reshape(*z.shape[:-1], *fields.shape[1:]))


@torch.no_grad()
def hodge_spectrum(field: Field, n_modes: int = DEFAULT_MODES) -> HodgeSpectrum:
    """The first `n_modes` eigenpairs of the 1-Laplacian on the field's manifold, and its holes.

    The harmonic fields and one more are always among them. Lengths are taken as the basis takes
    them, after dividing by any `report.column_scales`.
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
