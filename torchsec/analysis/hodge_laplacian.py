"""The spectrum of the 1-Laplacian over all of a manifold's pieces, and the Betti numbers."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field
from torchsec.analysis.hodge_galerkin import DEFAULT_MODES, solve_piece
from torchsec.analysis.hodge_geometry import connected, measure_piece, n_neighbours
from torchsec.analysis.quadrature import quadrature
from torchsec.field import SECVectorField
from torchsec.geometry.dimension import estimate_dimension
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, nearest
from torchsec.support.errors import FitWarning, check_count

# In more dimensions, a few thousand nodes leave fewer than eight to a side.
MAX_DIMENSION = 4
CURVE_NODES, NODES = 1000, 4000


def _nodes_on(system: Dynamics) -> tuple[Tensor, Tensor, int]:
    """Nodes, their weights and the dimension."""
    m, landmarks, source = system.basis.manifold_dim, system.landmarks, system
    # A field that holds across a thin shell of noise was fitted in all of space, with no manifold.
    if not system.attracts and (own := estimate_dimension(Landmarks(landmarks))) < m:
        m = own
        source = Dynamics(SECVectorField(manifold_dim=m).fit(landmarks, 0 * landmarks))
    if m > MAX_DIMENSION:
        raise ValueError(
            f"The 1-Laplacian is computed in up to {MAX_DIMENSION} dimensions, but the field's "
            f"manifold has {m}. If the data lie on a thinner one, fit with manifold_dim."
        )
    nodes, weights = quadrature(source, CURVE_NODES if m == 1 else NODES)
    return nodes if source is system else source.outward(nodes), weights, m


class Eigenfields:
    """Of all the pieces, in the scaled columns. Each is zero on the other pieces."""

    def __init__(self, system: Dynamics, n_modes: int) -> None:
        self.nodes, weights, m = _nodes_on(system)
        reach = max(system.basis._facts.spacing, default_bandwidth(self.nodes, m))
        groups = connected(self.nodes, reach)
        self.n_pieces, self.parts = len(groups), []
        self.labels = torch.empty(len(self.nodes), dtype=torch.long)
        for label, rows in enumerate(groups):
            self.labels[rows] = label
            if len(rows) >= 2 * n_neighbours(m):
                self.parts.append(
                    solve_piece(measure_piece(self.nodes[rows], weights[rows], m), n_modes)
                )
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
