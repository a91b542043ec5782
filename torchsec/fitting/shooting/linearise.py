"""Multiple shooting: Gauss-Newton on the coefficients, and on the start of each window.

The objective is the regression's own (the arrows' misfit and the smoothness prior), plus a weight
times the orbits' misfit. The starts are eliminated by a Schur complement.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsec.fitting.draft import Draft
from torchsec.fitting.rollouts import Windows
from torchsec.geometry.moments import cholesky, gram

# The normal equations are dense, so only this many coefficients move: the smoothest modes'.
MAX_UNKNOWNS = 1600
# Neighbouring residuals say nearly the same, so a window gives at most this many.
OBSERVATIONS = 16


@dataclass(frozen=True)
class Linearised:
    """The orbits' misfit as a quadratic in a change of the leading coefficients."""

    draft: Draft
    hessian: Tensor  # (P, P)
    gradient: Tensor  # (P,)

    def step(self, anchor: Tensor, weight: float) -> Draft:
        """`anchor` is the regression's solution. At weight 1, orbits count as much as arrows."""
        fit = self.draft.fit
        d = anchor.shape[1]
        count = len(self.gradient) // d
        samples = fit.moments.gram[:count, :count]
        precision = samples + torch.diag(1 / fit.prior.gains(fit.spectrum.decays[:count]))
        weight *= float(d * samples.trace() / self.hessian.trace().clamp(min=1e-300))
        matrix = weight * self.hessian
        matrix.view(count, d, count, d).diagonal(dim1=1, dim2=3).add_(precision[:, :, None])
        slope = weight * self.gradient + (precision @ (fit.arrows - anchor)[:count]).flatten()
        arrows = fit.arrows.clone()
        arrows[:count] -= torch.cholesky_solve(slope[:, None], cholesky(matrix)).view(-1, d)
        return replace(self.draft, fit=replace(fit, arrows=arrows))


def linearise(draft: Draft, windows: Windows, units: Tensor, start_noise: float) -> Linearised:
    """`start_noise` is the variance of a measured state, in `units`, summed over the columns."""
    flow, scales, (n_steps, width, d) = draft.flow(), draft.basis.scales, windows.states[1:].shape
    spectrum = draft.fit.spectrum.truncated(max(MAX_UNKNOWNS // d, 1))
    count = len(spectrum.decays)
    y = windows.states[0]
    identity = torch.eye(d, dtype=y.dtype, device=y.device)
    # The sensitivities of a state to the coefficients, and to its window's start.
    to_modes, to_start = y.new_zeros(width, d, count * d), identity.expand(width, d, d)
    hessian, gradient = y.new_zeros(count * d, count * d), y.new_zeros(count * d)
    coupling, own, pull = (
        torch.zeros_like(to_modes),
        y.new_zeros(width, d, d),
        y.new_zeros(width, d, 1),
    )
    misfit, seen = y.new_zeros(width, 1, 1), y.new_zeros(width, 1, 1)

    def force(sensitivities: Tensor, features: Tensor) -> None:
        diagonal = sensitivities.view(width, d, count, d).diagonal(dim1=1, dim2=3)
        diagonal.add_(features[:, :, None] * scales)

    jacobian, features = flow.jacobian(y), spectrum.features(y / scales)
    k, every = 0, -(-n_steps // OBSERVATIONS)
    for h, y, measured in windows.follow(flow, windows.states[0]):
        previous, jacobian = jacobian, flow.jacobian(y)
        transition = torch.linalg.matrix_exp((previous + jacobian) * (h / 2)[:, :, None])
        force(to_modes, features * (h / 2))
        to_modes, to_start = transition @ to_modes, transition @ to_start
        features = spectrum.features(y / scales)
        force(to_modes, features * (h / 2))
        k += measured
        if measured and (n_steps - k) % every == 0:
            used = windows.used[k - 1][:, :, None]
            weights = used / units[:, None]
            residual = (y - windows.states[k])[:, :, None] * weights
            # An orbit that has lost its track says little about a small change.
            trust = (1 + residual.square().sum(1, True) / 0.5**2).rsqrt()
            by_modes, by_start = to_modes * (weights * trust), to_start * (weights * trust)
            residual = residual * trust
            hessian += gram(by_modes.flatten(0, 1))
            gradient += by_modes.flatten(0, 1).T @ residual.flatten()
            coupling.baddbmm_(by_start.mT, by_modes)
            own += by_start.mT @ by_start
            pull += by_start.mT @ residual
            misfit += residual.square().sum(1, True)
            seen += used

    if start_noise > 0:
        # A start may move by its noise, weighed against the misfit that moving leaves.
        ridge = torch.diag(units**-2)
        # An orbit that stretches by 1e8 would drown the ridge in rounding error.
        own = own + 1e-12 * own.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] * identity
        left = misfit - pull.mT @ torch.linalg.solve(own + ridge, pull)
        stiffness = max(float(left.sum() / seen.sum()) / start_noise, 1.0)
        root = torch.linalg.cholesky_ex(own + stiffness * ridge).L
        coupling, pull = (
            torch.linalg.solve_triangular(root, x, upper=False) for x in (coupling, pull)
        )
        hessian -= gram(coupling.flatten(0, 1))
        gradient -= coupling.flatten(0, 1).T @ pull.flatten()
    return Linearised(draft, hessian, gradient)
