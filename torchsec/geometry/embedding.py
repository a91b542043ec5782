"""The extended embedding pi(y) = sum_l F_l phi_l(y), which maps nearby points to the manifold.

On the manifold pi is the identity, so its Jacobian, a local covariance under the Markov kernel
and the carre du champ of the coordinates, has eigenvalue 1 along the tangents. Across them its
eigenvalues are smaller: they say how much of a displacement survives.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.geometry.dimension import linear_rank, local_tangents
from torchsec.geometry.moments import Moments, cholesky, running_sum
from torchsec.geometry.spectrum import DENSE_LIMIT, Spectrum

POWER_STEPS = 24
N_PROBES = 48


@dataclass(frozen=True)
class Embedding:
    """pi as an expansion in the leading `n_modes` eigenfunctions."""

    table: Tensor  # (n, d) its kernel average is pi(y) - centre
    n_modes: int
    misfit: float  # root mean square of |pi(x) - x| at the samples


def summed_gradients(spectrum: Spectrum, transitions: Tensor) -> Tensor:
    """The modes' gradients, (M, d), summed over the samples whose transitions are given."""
    keys = spectrum.attention()[0].T
    flux = transitions.sum(0)[:, None] * keys - transitions.T @ (transitions @ keys)
    return spectrum.modes.T @ flux / spectrum.decays[:, None]


def fit_embedding(
    spectrum: Spectrum, moments: Moments, mean_gradients: Tensor, dimension: int
) -> Embedding:
    """Regress the centred points on as many leading modes as sharpen the manifold.

    More modes always shrink the misfit, since in the end they reproduce the noise. Divided by
    the part of a displacement that pi removes, the misfit estimates the distance from the
    samples to pi's fixed points, and that stops falling at the noise.
    """
    factor = cholesky(moments.gram)
    scores = torch.linalg.solve_triangular(factor, moments.cross, upper=False)
    slopes = torch.linalg.solve_triangular(factor, mean_gradients, upper=False)
    total = moments.energy.sum()
    explained = running_sum(scores.square().sum(1))
    misfit = (total - explained).clamp(min=1e-14 * float(total)) / moments.count
    used = running_sum(torch.ones_like(misfit))
    distance = misfit / (1 - used / moments.count).clamp(min=0.1)
    if (normals := linear_rank(spectrum.points) - dimension) > 0:
        surviving = (running_sum((scores * slopes).sum(1)) - dimension) / normals
        distance = distance / (1 - surviving).clamp(0.02, 1.0) ** 2
    count = int((distance <= 1.03 * distance.min()).nonzero()[0]) + 1
    solved = torch.linalg.solve_triangular(factor[:count, :count].T, scores[:count], upper=True)
    return Embedding(spectrum.table(solved), count, float(misfit[count - 1].sqrt()))


def quadrature_embedding(spectrum: Spectrum) -> Embedding:
    """The paper's expansion of the embedding, by quadrature over the landmarks."""
    centred = spectrum.points - spectrum.centre
    coefficients = spectrum.modes.T @ (spectrum.probabilities[:, None] * centred)
    misfit = (spectrum.modes @ coefficients - centred).square().sum(1).mean().sqrt()
    return Embedding(spectrum.table(coefficients), len(coefficients), float(misfit))


class _Jacobian:
    """Products with pi's Jacobian at some points, which for large d is never formed."""

    def __init__(self, spectrum: Spectrum, table: Tensor, at: Tensor) -> None:
        self.weights, self.table = spectrum.transitions(at), table
        self.keys = spectrum.attention()[0]
        self.mean_key = self.weights @ self.keys.T
        self.matrix = None
        if at.shape[1] <= 16:
            identity = torch.eye(at.shape[1], dtype=at.dtype, device=at.device)
            self.matrix = self @ identity.expand(len(at), -1, -1)

    def __matmul__(self, directions: Tensor) -> Tensor:
        if self.matrix is not None:
            return self.matrix @ directions
        columns = []
        for direction in directions.unbind(2):
            change = direction @ self.keys - (direction * self.mean_key).sum(1, keepdim=True)
            columns.append(change.mul_(self.weights) @ self.table)
        return torch.stack(columns, 2)

    def dominant(self, directions: Tensor) -> Tensor:
        for step in range(1, POWER_STEPS + 1):
            directions = self @ directions
            if step % 6 == 0:
                directions = torch.linalg.qr(directions).Q
        return directions


def tangent_spaces(spectrum: Spectrum, embedding: Embedding, dimension: int) -> Tensor:
    """Orthonormal tangents at the landmarks, (n, d, m), or (n, d, 0) if they are all of space."""
    points = spectrum.points
    if dimension == points.shape[1]:
        return points.new_empty(*points.shape, 0)
    if dimension == linear_rank(points):  # flat: one span serves all
        span = torch.linalg.svd(points - points.mean(0), full_matrices=False).Vh[:dimension].T
        return span.expand(len(points), -1, -1).contiguous()
    rough = local_tangents(points, points, dimension)
    if len(points) > DENSE_LIMIT:
        return rough
    sharp = _Jacobian(spectrum, embedding.table, points).dominant(rough)
    # Where pi does not contract, the iteration turns away from the data.
    agreement = (rough.mT @ sharp).square().sum((1, 2))
    return torch.where((agreement > dimension - 0.5)[:, None, None], sharp, rough)


def survival(spectrum: Spectrum, embedding: Embedding, dimension: int) -> float:
    """The largest part of a normal displacement that pi keeps, at 90% of the landmarks."""
    points = spectrum.points
    if dimension >= points.shape[1] or dimension >= linear_rank(points):
        return 0.0
    probes = points[:: max(len(points) // N_PROBES, 1)]
    jacobian = _Jacobian(spectrum, embedding.table, probes)
    span = jacobian.dominant(local_tangents(probes, points, dimension + 1))
    values = torch.linalg.eigvals(span.mT @ (jacobian @ span)).real
    normal = values.gather(1, (values - 1).abs().argmax(1, keepdim=True))
    return float(normal.quantile(0.9))
