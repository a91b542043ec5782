"""Errors of arrows and of orbits. Orbits are laid out as `odeint` returns them: (T, ..., d)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.tensors.arrays import as_array, to_double


def _pair(prediction: Any, truth: Any) -> tuple[Tensor, Tensor]:
    first = to_double(as_array(prediction, "prediction"))
    second = to_double(as_array(truth, "truth"), first.device)
    if first.shape != second.shape:
        raise ValueError(
            f"The shapes must agree, got {tuple(first.shape)} and {tuple(second.shape)}."
        )
    return first, second


def nmse(prediction: Any, truth: Any) -> float:
    """sum |error|^2 / sum |truth|^2. Predicting zero gives 1."""
    prediction, truth = _pair(prediction, truth)
    error = (prediction - truth).square().sum()
    return float(error / truth.square().sum()) if error else 0.0


def r_squared(prediction: Any, truth: Any) -> float:
    """1 - NMSE, which is what the paper reports. No mean is subtracted."""
    return 1 - nmse(prediction, truth)


def normal_energy(velocities: Any, normals: Any) -> float:
    """The share of the arrows' squared length that lies along unit `normals`."""
    velocities, normals = _pair(velocities, normals)
    return float((velocities * normals).sum(-1).square().sum() / velocities.square().sum())


def orbit_error(prediction: Any, truth: Any) -> Tensor:
    """(T,): the L1 norm of the error, averaged over the starts. A diverged orbit gives inf."""
    prediction, truth = _pair(prediction, truth)
    errors = (prediction - truth).abs().sum(-1).reshape(len(truth), -1)
    return errors.nan_to_num(math.inf, math.inf).mean(1)


def drift(orbits: Tensor, distance: Callable[[Tensor], Tensor]) -> float:
    """The largest distance from the manifold, by a function such as `system.distance`."""
    return float(distance(orbits.detach()).nan_to_num(math.inf, math.inf).max())


def valid_time(prediction: Any, truth: Any, times: Any, tolerance: float) -> Tensor:
    """(...,): how long each orbit stays within `tolerance` of the truth."""
    prediction, truth = _pair(prediction, truth)
    times = to_double(as_array(times, "times"), truth.device)
    if times.shape != truth.shape[:1]:
        raise ValueError(f"times must have shape ({len(truth)},), got {tuple(times.shape)}.")
    close = torch.linalg.vector_norm(prediction - truth, dim=-1) <= tolerance
    return times[close.cumprod(0).sum(0).clamp(max=len(times) - 1)] - times[0]
