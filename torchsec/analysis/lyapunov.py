"""Lyapunov exponents, by repeated QR factorisation along one orbit."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field
from torchsec.support.errors import check_positive
from torchsec.support.private import plain_torch_function
from torchsec.support.progress import progress
from torchsec.tensors.arrays import row_chunks


class LyapunovSpectrum(Tensor):
    """Lyapunov exponents: a tensor (d,) of rates, largest first. Arithmetic gives plain tensors.

    Attributes:
        from_attraction: (d,) bool. It marks the d - m exponents across the manifold. They measure
            the attraction that the fit added, and say nothing of the system.
    """

    from_attraction: Tensor
    # Arithmetic gives plain tensors.
    __torch_function__ = plain_torch_function()

    def __repr__(self) -> str:  # type: ignore[override]
        own, added = self[~self.from_attraction], self[self.from_attraction]
        return f"LyapunovSpectrum(system={own}, attraction={added})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "LyapunovSpectrum":
        return _marked(self.clone(), self.from_attraction.clone())


def _marked(exponents: Tensor, from_attraction: Tensor) -> LyapunovSpectrum:
    spectrum = exponents.as_subclass(LyapunovSpectrum)
    spectrum.from_attraction = from_attraction
    return spectrum


@torch.no_grad()
def lyapunov_spectrum(
    field: Field, y0: Any, duration: float, *, transient: float | None = None
) -> LyapunovSpectrum:
    """Estimate the mean rates at which nearby orbits part, along one orbit.

    Use it to tell chaos, which has a positive exponent, from regular motion. On an attractor
    that fills no volume, the data say little of the most negative exponent.

    It is the discrete QR method. Each step's linearised flow M_k carries an orthonormal frame,
    `M_k Q_(k-1) = Q_k R_k`, and exponent i is `sum_k log |R_k[i, i]| / duration`.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.
        y0: (d,) the start. It is first projected on the manifold.
        duration: The time to average over. For chaos, take hundreds of periods.
        transient: The time to skip first. By default a tenth of `duration`.

    Returns:
        (d,) exponents, per unit of time and in natural logarithms.

    Raises:
        ValueError: `y0` is not one finite state, `duration` is not positive, `transient` is
            negative, or they need over ten million steps.
        RuntimeError: The orbit diverges, or is too stiff to follow.
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v2").sample(200))
        >>> exponents = analysis.lyapunov_spectrum(field, [1.0, 0.0], 10, transient=10)
        >>> round(exponents[~exponents.from_attraction].item(), 1)  # the sink's -sqrt(1.25)
        -1.1
    """
    system, duration = Dynamics(field), check_positive("duration", duration)
    transient = duration / 10 if transient is None else transient
    transient = check_positive("transient", transient, or_zero=True)
    z = system.start(y0)
    step = min(system.step, duration / 16)
    system.require_few((duration + transient) / step, f"duration={duration:g}, with its transient,")
    count = math.ceil(duration / step)
    step = duration / count
    skipped = math.ceil(transient / step)

    first = system.tangents(z[None])[0].numpy()
    m, growth = first.shape[1], np.zeros(len(z))
    # Rotated at random: by symmetry a tangent may lie exactly along a contracting direction.
    frame = np.linalg.qr(first @ np.random.default_rng(0).normal(size=(m, m)), "complete")[0]
    for k, (matrix, tangents) in enumerate(_propagators(system, z, step, skipped + count)):
        frame = matrix @ frame
        # The first m columns are held along the manifold, even if they shrink the fastest.
        frame[:, :m] = tangents @ (tangents.T @ frame[:, :m])
        frame, triangle = np.linalg.qr(frame)
        if k >= skipped:
            growth += np.log(np.abs(triangle.diagonal()))
    exponents, order = torch.from_numpy(growth / duration).sort(descending=True)
    return _marked(system.result(exponents), (order >= m).to(system.like.device))


def _propagators(
    system: Dynamics, z: Tensor, step: float, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each step's linearised flow, and the tangents at its end."""
    parts = list(row_chunks(count, len(z) ** 2 + 1024))
    for part in progress(parts, "following the orbit", len(parts)):
        ends, matrices = system.propagators(z, step, len(range(count)[part]))
        yield from zip(matrices.numpy(), system.tangents(ends).numpy(), strict=True)
        z = ends[-1]
