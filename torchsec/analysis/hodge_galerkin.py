"""The 1-Laplacian of one connected piece, by Galerkin's method in the frame phi_i grad(x_k)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.analysis.hodge_geometry import Piece
from torchsec.geometry.attention import softmax_derivative
from torchsec.geometry.landmarks import default_bandwidth
from torchsec.geometry.moments import gram
from torchsec.geometry.spectrum import Spectrum, diffusion_maps

DEFAULT_MODES = 16
# With fewer nodes for each function, fields could vanish at the nodes and pass for harmonic.
NODES_PER_FUNCTION = 8
# The eigenproblem is cubic in the frame's size.
MAX_FRAME = 900
# The frame is redundant. Directions below this share of its Gram matrix's norm are dropped.
REDUNDANT = 1e-4
# The share of the divergence that is taken pointwise. Without it, gradients too rough for the
# eigenfunctions would pass for harmonic.
POINTWISE = 0.05
# The Nystrom extension divides by the Markov eigenvalue, and is accurate for those above this.
SAFE_DECAY = 1e-5
# Eigenvalues, as shares of the functions' first: gradients start at 1, and harmonic fields lie at
# 0. The count splits them in the middle, and is clear if none lies between these.
CLEARLY_ZERO, CLEARLY_POSITIVE = 0.2, 0.8


@dataclass(frozen=True)
class PieceFields:
    """The eigenfields of one piece, harmonic ones first."""

    piece: Piece
    spectrum: Spectrum
    eigenvalues: Tensor  # (K,)
    table: Tensor  # (n, K, r) its kernel average is the fields
    first_gradient: float  # the first nonzero eigenvalue of the Laplacian on functions

    @property
    def n_harmonic(self) -> int:
        return int((self.eigenvalues < self.first_gradient / 2).sum())

    @property
    def gap(self) -> float:
        last = float(self.eigenvalues[self.n_harmonic - 1]) if self.n_harmonic else 0.0
        return float(self.eigenvalues[self.n_harmonic]) / last if last else math.inf

    @property
    def is_clear(self) -> bool:
        shares, piece = self.eigenvalues / self.first_gradient, self.piece
        if ((shares > CLEARLY_ZERO) & (shares < CLEARLY_POSITIVE)).any():
            return False
        if piece.dimension != 2 or piece.has_boundary:
            return True
        # A handle too fine for the frame leaves no small eigenvalue, but its curvature shows.
        # The second Betti number is 1, or 0 on a one-sided surface.
        return -0.5 < piece.euler_characteristic() - 1 + self.n_harmonic < 1.5

    def __call__(self, rows: Tensor, which: Tensor) -> Tensor:
        piece, table = self.piece, self.table[:, which]
        values = self.spectrum.smooth((rows - piece.centre) @ piece.axes, table.flatten(1))
        return values.unflatten(1, table.shape[1:]) @ piece.axes.T


def _eigenpairs(energy: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    sizes, vectors = torch.linalg.eigh(mass)
    kept = sizes > REDUNDANT * sizes[-1]
    whitening = vectors[:, kept] / sizes[kept].sqrt()
    values, vectors = torch.linalg.eigh(whitening.T @ energy @ whitening)
    return values.clamp(min=0), whitening @ vectors


def solve_piece(piece: Piece, n_modes: int) -> PieceFields:
    """Minimise the integral of div^2 + |curl|^2 over fields of mean square 1."""
    points, tangents, m = piece.points, piece.tangents, piece.dimension
    # The gradients of a few coordinates span every tangent space.
    shares, axes = torch.linalg.eigh(torch.einsum("qam,qbm->ab", tangents, tangents))
    axes = axes[:, shares > 1e-3 * shares[-1]][:, -3 * m :]
    count = min(len(points) // NODES_PER_FUNCTION, MAX_FRAME // axes.shape[1])
    landmarks = points[: 2 * count]
    spectrum = diffusion_maps(landmarks, default_bandwidth(landmarks, m))
    spectrum = spectrum.truncated(int((spectrum.decays > SAFE_DECAY).sum()))
    count = min(count, 2 * len(spectrum.decays) // 3 + 1)

    roots, modes = piece.weights.sqrt()[:, None], spectrum.modes / spectrum.decays
    weights, keys = spectrum.transitions(points), spectrum.attention()[0]
    values = roots * (weights @ modes)
    slopes = [roots * (softmax_derivative(weights, t @ keys) @ modes) for t in tangents.unbind(2)]
    rates, functions = (x[..., 1:] for x in _eigenpairs(gram(torch.cat(slopes)), gram(values)))
    gradients = [t @ axes for t in tangents.unbind(2)]

    def times(functions: Tensor, factors: Tensor) -> Tensor:
        return (functions[:, :count, None] * factors[:, None]).flatten(1)

    frame = torch.cat([times(values, gradient) for gradient in gradients])
    mass, overlaps = gram(frame), torch.cat(slopes).T @ frame
    # The weak divergence, against the Laplace eigenfunctions, also sees flow through a boundary.
    # Rates above those that are asked for would only magnify the quadrature's error.
    capped = rates.clamp(max=float(rates[: max(n_modes, DEFAULT_MODES)][-1]))
    energy = (1 - POINTWISE) * gram((functions * (capped / rates).sqrt()).T @ overlaps)
    # div(f grad x) = grad f . grad x + f div grad x, and curl(f grad x) = grad f ^ grad x.
    divergence = sum(map(times, slopes, gradients), times(values, piece.mean_curvature @ axes))
    energy += POINTWISE * gram(divergence)
    for a, b in torch.triu_indices(m, m, 1).T.tolist():
        energy += gram(times(slopes[a], gradients[b]) - times(slopes[b], gradients[a]))
    (eigenvalues, vectors), first_gradient = _eigenpairs(energy, mass), float(rates[0])

    kept = min(max(n_modes, int((eigenvalues < first_gradient).sum()) + 1), len(eigenvalues))
    coefficients = vectors[:, :kept].unflatten(0, (-1, axes.shape[1]))
    at = tangents[: len(landmarks)]
    fields = torch.einsum("nl,lak,ra->nkr", spectrum.modes[:, :count], coefficients, axes)
    fields = (fields @ at @ at.mT).flatten(1)
    table = spectrum.table(spectrum.modes.T @ (spectrum.probabilities[:, None] * fields))
    table = table.unflatten(1, (kept, -1))
    return PieceFields(piece, spectrum, eigenvalues[:kept], table, first_gradient)
