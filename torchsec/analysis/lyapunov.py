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
    """A tensor (d,), largest first. `from_attraction` (d,) marks those across the manifold.

    They measure the pull that the fit added, and say nothing of the system.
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
    """The mean growth rates over `duration`, after a `transient` (by default a tenth of that).

    On an attractor that fills no volume, the data say little of the most negative exponent.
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
    # A symmetry can put an axis exactly along a shrinking direction, which it is slow to leave.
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
