"""The methods that are compared. Each takes arrows, and returns a function from states to arrows.

Peers with settings choose them on a fifth of the training data, then refit on all of it.
"""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsec import SECVectorField
from torchsec.fitting.regression.prior import choose_prior
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.moments import Moments

Velocity = Callable[[Tensor], Tensor]


def sec(points: Tensor, velocities: Tensor) -> Velocity:
    return SECVectorField().fit(points, velocities).velocity


def plain_mlp(dim: int) -> nn.Sequential:
    """3 x 128 with SiLU, and nothing around it to slow a call."""
    hidden = [layer for size in (dim, 128, 128) for layer in (nn.Linear(size, 128), nn.SiLU())]
    return nn.Sequential(*hidden, nn.Linear(128, dim))


def mlp(points: Tensor, velocities: Tensor, steps: int = 10_000) -> Velocity:
    """Adam in float32 on standardized data, with batch 256 and a one-cycle rate of 1e-2."""
    torch.manual_seed(0)
    (spread, centre), speed = torch.std_mean(points, 0), velocities.square().mean().sqrt()
    x, v = ((points - centre) / spread).float(), (velocities / speed).float()
    network = plain_mlp(x.shape[1]).to(x.device)
    optimizer = torch.optim.Adam(network.parameters(), 1e-2, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for rows in torch.randint(len(x), (steps, 256), device=x.device):
        optimizer.zero_grad()
        nn.functional.mse_loss(network(x[rows]), v[rows]).backward()
        optimizer.step()
        schedule.step()
    network.requires_grad_(False)
    return lambda y: network(((y - centre) / spread).float()) * speed


def _tuned(make: Callable[..., Any], grid: Any, points: Tensor, velocities: Tensor) -> Velocity:
    x, v, cut = points.cpu().numpy(), velocities.cpu().numpy(), len(points) // 5

    def error(settings: tuple[Any, ...]) -> float:
        return np.square(make(x[cut:], v[cut:], *settings)(x[:cut]) - v[:cut]).sum()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the grid's ends are ill conditioned on purpose
        predict = make(x, v, *grid(error))
    # scikit-learn refuses a state that has overflowed, long after its orbit has diverged.
    return lambda y: torch.from_numpy(np.asarray(predict(y.clamp(-1e6, 1e6).cpu().numpy()))).to(y)


def kernel_ridge(points: Tensor, velocities: Tensor) -> Velocity:
    """scikit-learn's exact Gaussian kernel ridge, by a pattern search on width and ridge."""
    from sklearn.kernel_ridge import KernelRidge

    spread = float(points.var(0).sum())

    def make(x: np.ndarray, v: np.ndarray, width: int, ridge: int) -> Any:
        return KernelRidge(10.0**ridge, kernel="rbf", gamma=2.0**width / spread).fit(x, v).predict

    def search(error: Callable[..., float]) -> tuple[int, int]:
        errors = {start: error(start) for start in ((2, -8), (1, -2), (6, -1))}
        while True:
            width, ridge = best = min(errors, key=errors.__getitem__)
            near = {(width + a, max(ridge + b, -12)) for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))}
            if not (new := near - set(errors)):
                return best
            errors |= {trial: error(trial) for trial in new}

    return _tuned(make, search, points, velocities)


def sindy(points: Tensor, velocities: Tensor) -> Velocity:
    """PySINDy on polynomials, with degree and threshold from a grid."""
    import pysindy

    def make(x: np.ndarray, v: np.ndarray, degree: int, threshold: float) -> Any:
        model = pysindy.SINDy(pysindy.STLSQ(threshold, 1e-6), pysindy.PolynomialLibrary(degree))
        return model.fit(x, t=1.0, x_dot=v).predict

    grid = list(product((3, 5, 7, 9, 11), (0.0, 1e-3, 0.1)))
    return _tuned(make, lambda error: min(grid, key=error), points, velocities)


def by_component(points: Tensor, velocities: Tensor, basis: DiffusionBasis) -> Velocity:
    """Each component on the default fit's own basis and prior: no tangency and no attraction."""
    decays = (-basis.eigenvalues * basis.bandwidth**2 / 4).exp()
    moments = Moments.of(basis(points) * basis.volume**0.5, velocities)
    arrows = solve_by_component(moments, choose_prior(moments, decays).gains(decays)).arrows
    return lambda y: basis(y) @ arrows * basis.volume**0.5
