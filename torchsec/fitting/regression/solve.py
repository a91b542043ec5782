"""Gaussian-process regression of the arrows on the modes: by component, or along the tangents."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsec.fitting.regression.prior import Prior, choose_prior
from torchsec.geometry.moments import Moments, cholesky
from torchsec.geometry.spectrum import Spectrum


@dataclass(frozen=True)
class Solution:
    arrows: Tensor  # (M, d) the field's coefficients on the modes
    loss: float  # -2 log marginal likelihood, up to terms that all models of the data share


def posterior_factor(moments: Moments, gains: Tensor) -> Tensor:
    """The Cholesky factor of I + S H S, where H is the Gram matrix and S^2 the gains."""
    deviations = gains.sqrt()
    matrix = moments.gram * deviations * deviations[:, None]
    matrix.diagonal().add_(1)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return cholesky(matrix, 1e-14) if failed else factor


def posterior_root(moments: Moments, gains: Tensor, noise: float) -> Tensor:
    """R such that R R^T is the coefficients' posterior covariance."""
    deviations = torch.diag((noise * gains).sqrt())
    root = torch.linalg.solve_triangular(posterior_factor(moments, gains), deviations, upper=False)
    return root.T.contiguous()


def solve_by_component(moments: Moments, gains: Tensor, noise: float = 1.0) -> Solution:
    deviations = gains.sqrt()[:, None]
    factor = posterior_factor(moments, gains)
    arrows = deviations * torch.cholesky_solve(deviations * moments.cross, factor)
    complexity = 2 * arrows.shape[1] * factor.diagonal().log().sum()
    return Solution(arrows, float(complexity - (arrows * moments.cross).sum() / (noise or 1.0)))


class TangentProblem:
    """Regression on the frame phi_i grad(y_j): smooth fields, projected on the tangents.

    The unknowns are the field's tangent coordinates at the landmarks. There are n m of them,
    whatever the dimension of the space, and both their prior covariance and the data's
    precision are a scalar kernel times the overlaps of the tangents.
    """

    def __init__(self, spectrum: Spectrum, tangents: Tensor, moments: Moments) -> None:
        self.spectrum, self.tangents, self.moments = spectrum, tangents, moments
        self.analysis = spectrum.modes * spectrum.probabilities[:, None]
        flat = tangents.mT.flatten(0, 1)
        self.overlaps = flat @ flat.T
        precision = cholesky(self._lift(self.analysis @ moments.gram @ self.analysis.T), 1e-9)
        pull = (tangents.mT @ (self.analysis @ moments.cross)[:, :, None]).reshape(-1, 1)
        # The data act as one observation of the unknowns, with this value and covariance.
        self.covariance = torch.cholesky_inverse(precision)
        self.observed = torch.cholesky_solve(pull, precision)
        self.explained = float(pull.T @ self.observed)
        self.log_precision = 2 * float(precision.diagonal().log().sum())

    def _lift(self, kernel: Tensor) -> Tensor:
        n, _, m = self.tangents.shape
        return (self.overlaps.view(n, m, n, m) * kernel[:, None, :, None]).view(n * m, n * m)

    def solve(self, prior: Prior) -> Solution:
        modes = self.spectrum.modes
        kernel = self._lift((modes * prior.gains(self.spectrum.decays)) @ modes.T)
        factor = cholesky(kernel + self.covariance, 1e-15)
        weights = torch.cholesky_solve(self.observed, factor)
        coordinates = (kernel @ weights).view(len(modes), -1, 1)
        arrows = self.analysis.T @ (self.tangents @ coordinates)[:, :, 0]
        misfit = (float(self.observed.T @ weights) - self.explained) / prior.noise
        return Solution(
            arrows, misfit + 2 * float(factor.diagonal().log().sum()) + self.log_precision
        )

    def tune(self, prior: Prior, n_trials: int) -> tuple[Prior, Solution]:
        """Walk the prior's ridge and scale downhill in the exact marginal likelihood."""
        best = self.solve(prior)
        for ridge, scale in ((1 / 3, 1.0), (3.0, 1.0), (1 / 3, 0.7)):
            while n_trials > 0:
                n_trials -= 1
                trial = replace(prior, ridge=prior.ridge * ridge, scale=prior.scale * scale)
                solution = self.solve(trial)
                if solution.loss > best.loss - 1:
                    break
                prior, best = trial, solution
        return prior, best

    def with_remainder(self, solution: Solution, noise: float) -> Solution:
        """Add what tangent fields missed, if the residuals show more than noise."""
        residual = self.moments.residual(solution.arrows)
        gains = choose_prior(residual, self.spectrum.decays).gains(self.spectrum.decays)
        remainder = solve_by_component(residual, gains, noise)
        if remainder.loss > -10:
            return solution
        return Solution(solution.arrows + remainder.arrows, solution.loss + remainder.loss)
