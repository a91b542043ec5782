"""Errors of arrows and of orbits, for scoring any model. They are not losses to train on.

Orbits are laid out as `odeint` returns them: (T, ..., d). Arguments may be tensors or arrays,
and sums are taken in float64.
"""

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
    """The normalised mean squared error, `sum |prediction - truth|^2 / sum |truth|^2`.

    Use it for arrows. No mean is subtracted, so predicting zero gives 1.

    Args:
        prediction: Any shape, such as arrows (N, d).
        truth: The same shape and unit.

    Returns:
        A number without a unit, which is 0 for an exact prediction.

    Raises:
        ValueError: The shapes differ.

    Examples:
        >>> from torchsec import metrics
        >>> metrics.nmse([[3.0, 3.0]], [[3.0, 4.0]])
        0.04
    """
    prediction, truth = _pair(prediction, truth)
    error = (prediction - truth).square().sum()
    return float(error / truth.square().sum()) if error else 0.0


def r_squared(prediction: Any, truth: Any) -> float:
    """`1 - nmse(prediction, truth)`. Use it to compare with the paper, which subtracts no mean.

    Args:
        prediction: Any shape, such as arrows (N, d).
        truth: The same shape and unit.

    Returns:
        At most 1, which is for an exact prediction.

    Raises:
        ValueError: The shapes differ.
    """
    return 1 - nmse(prediction, truth)


def normal_energy(velocities: Any, normals: Any) -> float:
    """The share of the arrows' squared length that points off a hypersurface.

    Use it to see how tangent a field is, where the true normals are known. It is
    `sum (v . n)^2 / sum |v|^2`.

    Args:
        velocities: (..., d) the arrows v.
        normals: (..., d) the unit normal n at each.

    Returns:
        From 0 for tangent arrows to 1 for normal ones; NaN if every arrow is zero.

    Raises:
        ValueError: The shapes differ.
    """
    velocities, normals = _pair(velocities, normals)
    return float((velocities * normals).sum(-1).square().sum() / velocities.square().sum())


def orbit_error(prediction: Any, truth: Any) -> Tensor:
    """The L1 distance from the true orbits at each time, averaged over the starts.

    Use it to see how an error grows with the lead time.

    Args:
        prediction: (T, ..., d) orbits.
        truth: (T, ..., d) the true orbits from the same starts.

    Returns:
        (T,) in the states' unit. It is infinite where any orbit is not finite.

    Raises:
        ValueError: The shapes differ.

    Examples:
        >>> from torchsec import metrics
        >>> metrics.orbit_error([[0.0, 0.0], [1.0, 3.0]], [[0.0, 0.0], [2.0, 1.0]]).tolist()
        [0.0, 3.0]
    """
    prediction, truth = _pair(prediction, truth)
    errors = (prediction - truth).abs().sum(-1).reshape(len(truth), -1)
    return errors.nan_to_num(math.inf, math.inf).mean(1)


def drift(orbits: Tensor, distance: Callable[[Tensor], Tensor]) -> float:
    """The largest distance of any orbit from the manifold. Use it on long orbits.

    Args:
        orbits: A tensor (T, ..., d).
        distance: A function from states (..., d) to their distances (...,) from the true
            manifold, such as that of a system in `torchsec.datasets`.

    Returns:
        The distance, in that function's unit. It is infinite if an orbit diverged.
    """
    return float(distance(orbits.detach()).nan_to_num(math.inf, math.inf).max())


def valid_time(prediction: Any, truth: Any, times: Any, tolerance: float) -> Tensor:
    """How long each orbit stays near the truth. Use it for chaos, where all are lost at last.

    Args:
        prediction: (T, ..., d) orbits.
        truth: (T, ..., d) the true orbits.
        times: (T,) their times.
        tolerance: The largest Euclidean error that counts as near, in the states' unit.

    Returns:
        (...,) the time from `times[0]` to the first error past the tolerance, or else to the end.

    Raises:
        ValueError: The shapes do not agree.

    Examples:
        >>> from torchsec import metrics
        >>> truth, predicted = [[0.0], [0.0], [0.0], [0.0]], [[0.0], [0.1], [0.7], [0.2]]
        >>> metrics.valid_time(predicted, truth, [0.0, 0.5, 1.0, 1.5], tolerance=0.4).item()
        1.0
    """
    prediction, truth = _pair(prediction, truth)
    times = to_double(as_array(times, "times"), truth.device)
    if times.shape != truth.shape[:1]:
        raise ValueError(f"times must have shape ({len(truth)},), got {tuple(times.shape)}.")
    close = torch.linalg.vector_norm(prediction - truth, dim=-1) <= tolerance
    return times[close.cumprod(0).sum(0).clamp(max=len(times) - 1)] - times[0]
