"""The normal equations of orbits against measurements, with each window's start solved away."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsec.fitting.regression.model import Model
from torchsec.fitting.shooting.measurements import Measurements, Windows
from torchsec.flow.compiled import Integrator, Orbits, coefficient_derivatives
from torchsec.geometry.moments import cholesky, gram

# The derivatives are made and summed in pieces of this many numbers.
CHUNK = 2**22


def follow(
    flow: Integrator,
    data: Measurements,
    windows: Windows,
    starts: np.ndarray,
    n_steps: np.ndarray | None = None,
) -> Orbits:
    """With their derivatives, if the steps that they take are known."""
    arguments = starts, data.times[windows.rows], data.signal(windows.rows)
    most = data.most_steps(windows.rows.shape[1])
    if n_steps is not None:
        return flow.linearise(*arguments, most_steps=most, n_steps=n_steps)
    return flow.follow(*arguments, most_steps=most, stop_at_times=True)


@dataclass(frozen=True)
class Equations:
    """For each fold, the loss after a change x is `energy + 2 gradient x + x hessian x`."""

    hessians: Tensor  # (K, P, P)
    gradients: Tensor  # (K, P)
    energies: Tensor  # (K,)
    start_axes: Tensor  # (B, n, rows) the weighted misfits that a window's start can take up
    start_factors: Tensor  # (B, n, n) from a start's change to those
    start_slopes: Tensor  # (B, n, P) and from a change in the coefficients

    def solve(
        self, at: Tensor, precision: Tensor, without: int | None = None, damping: float = 0.0
    ) -> Tensor:
        """The best change from coefficients `at`, which have a prior of mean zero."""
        hessian, gradient = self.hessians.sum(0), self.gradients.sum(0)
        # Rounding in the sum is of this size, whatever is taken from it.
        floor = (damping + 1e-13) * hessian.diagonal()
        if without is not None:
            hessian, gradient = hessian - self.hessians[without], gradient - self.gradients[without]
        hessian.diagonal().add_(precision + floor)
        units = hessian.diagonal().abs().rsqrt()
        factor = cholesky(hessian.mul_(units).mul_(units[:, None]), 1e-15)
        pull = units * (gradient + precision * at)
        return -units * torch.cholesky_solve(pull[:, None], factor)[:, 0]

    def held_out(self, at: Tensor, precision: Tensor) -> float:
        """The folds' mean log loss, each after the change that the others ask for."""
        changes = torch.stack([self.solve(at, precision, k) for k in range(len(self.energies))])
        curved = (self.hessians @ changes[:, :, None])[:, :, 0]
        losses = self.energies + ((2 * self.gradients + curved) * changes).sum(1)
        losses = losses.maximum(1e-10 * self.energies)[self.energies > 0]
        return float(losses.log().mean())

    def start_change(self, misfits: np.ndarray, change: Tensor | None = None) -> np.ndarray:
        taken = self.start_axes @ torch.from_numpy(misfits)[:, :, None]
        taken = taken if change is None else taken + self.start_slopes @ change[:, None]
        return -torch.linalg.solve_triangular(self.start_factors, taken, upper=True)[..., 0].numpy()

    def start_share(self, misfits: np.ndarray) -> float:
        """Of the misfits' energy, what the starts alone could take up."""
        taken = self.start_axes @ torch.from_numpy(misfits)[:, :, None]
        return float(taken.square().sum()) / (np.square(misfits).sum() or 1.0)


def linearise(
    model: Model,
    flow: Integrator,
    data: Measurements,
    windows: Windows,
    orbits: Orbits,
    weights: np.ndarray,
    misfits: np.ndarray,
) -> Equations:
    """`weights` and the weighted `misfits` are (B, R * m + n): the rows, then the start's guess."""
    (count, n_rows, n), size = orbits.states.shape, model.features.size * data.n_learned
    n_folds = data.group.max(data.series.n_folds)
    hessians, gradients = (torch.zeros(n_folds, *[size] * k, dtype=torch.float64) for k in (2, 1))
    energies, of_starts = torch.zeros(n_folds, dtype=torch.float64), []
    readout = np.eye(n) if data.readout is None else data.readout[:-1].T
    widest = max(weights.shape[1] * size, 2 * orbits.n_steps.mean() * len(model.basis.points))
    edges = np.flatnonzero(np.diff(windows.fold, prepend=-1, append=-1))
    edges = np.union1d(edges, np.arange(0, count, math.ceil(CHUNK / widest)))
    for part in map(slice, edges[:-1], edges[1:]):
        starts, fold = orbits.states[part, 0], windows.fold[part.start]
        linear = follow(flow, data, windows[part], starts, n_steps=orbits.n_steps[part])
        sensors = weights[part, :-n].reshape(len(starts), n_rows, -1, 1) * readout
        to_start = (sensors @ np.nan_to_num(linear.carried)).reshape(len(starts), -1, n)
        to_start = np.concatenate([to_start, weights[part, -n:, None] * np.eye(n)], 1)
        jacobian = torch.from_numpy(_derivatives(model, linear, sensors, size))
        basis, triangle = torch.linalg.qr(torch.from_numpy(to_start))
        residual = torch.from_numpy(misfits[part])[:, :, None]
        overlaps = basis.mT @ jacobian
        jacobian = jacobian.baddbmm_(basis, overlaps, alpha=-1).flatten(0, 1)
        residual = (residual - basis @ (basis.mT @ residual)).flatten()
        hessians[fold] += gram(jacobian)
        gradients[fold] += residual @ jacobian
        energies[fold] += residual @ residual
        of_starts.append((basis.mT, triangle, overlaps))
    sums = map(data.group.sum, (hessians, gradients, energies))
    return Equations(*sums, *map(torch.cat, zip(*of_starts, strict=True)))


def _derivatives(model: Model, orbits: Orbits, sensors: np.ndarray, size: int) -> np.ndarray:
    """Of the weighted misfits in the coefficients' transpose, (B, R * m + n, P)."""
    (count, n_rows, m, n), steps, scales = sensors.shape, orbits.steps, model.basis.scales
    out = np.zeros((count, n_rows * m + n, size))
    if steps is None or not len(steps.states):
        return out
    points = torch.from_numpy(steps.states).flatten(0, 1) / scales
    inputs = torch.from_numpy(steps.inputs).flatten(0, 1) if steps.inputs.shape[2] else None
    kicks, spectrum = np.nan_to_num(steps.kicks) * scales.numpy(), model.features.spectrum
    near = spectrum.transitions(points) if model.projected else None
    if near is not None:
        tangents = model.basis.tangents
        projectors = _sharpened(model, (tangents @ tangents.mT).flatten(1))
        kicks = kicks @ (near @ projectors).view(kicks.shape).numpy()
    features = model.features(points, inputs, near).nan_to_num_(0, 0, 0).view(len(kicks), 2, -1)
    steps = replace(steps, kicks=kicks)
    coefficient_derivatives(steps, features.numpy(), sensors, np.arange(n_rows), out)
    return np.nan_to_num(out, copy=False, posinf=0, neginf=0)


def _sharpened(model: Model, values: Tensor) -> Tensor:
    """The table whose smoothing has these values at the landmarks."""
    spectrum = model.features.spectrum
    modes = spectrum.modes[:, : model.features.n_safe]
    return spectrum.table(modes.T @ (spectrum.probabilities[:, None] * values))
