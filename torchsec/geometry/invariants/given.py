"""Invariants that a user knows, as functions of the state."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchsec.geometry.invariants.families import Family
from torchsec.geometry.moments import cholesky

Function = Callable[[Tensor], Tensor]


def given_jets(functions: list[Function], rows: Tensor, scales: Tensor) -> Tensor:
    """(B, m, 1 + d): each value, then its gradient in the standardized columns."""

    def twice(y: Tensor) -> tuple[Tensor, Tensor]:
        values = torch.cat([function(y).reshape(-1) for function in functions])
        return values, values

    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        # Lightning validates in this mode, where derivatives can come out as zeros.
        with torch.inference_mode(False), torch.no_grad():
            return given_jets(functions, rows.clone(), scales)
    slopes, values = torch.func.vmap(torch.func.jacrev(twice, has_aux=True))(rows)
    return torch.cat([values[..., None], slopes * scales], 2).to(rows.dtype)


def measure(
    constraints: Function | None, conserved: Function | None, rows: Tensor, scales: Tensor
) -> tuple[Tensor, tuple[int, int, int]]:
    """The gradients' root mean square lengths (m,); then `split` and the two ranks."""
    parts = []
    for name, function in (("constraints", constraints), ("conserved", conserved)):
        if function is None:
            parts.append(rows.new_zeros(len(rows), 0, 1 + rows.shape[1]))
            continue
        value = function(rows[0])
        if not isinstance(value, Tensor) or value.ndim > 1 or not value.numel():
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"{name} must map a state (d,) to a tensor () or (k,), got {got}.")
        parts.append(given_jets([function], rows, scales))
        if not parts[-1].isfinite().all() or not parts[-1][..., 1:].abs().sum((0, 2)).all():
            raise ValueError(
                f"{name} must be finite on states, with gradients that are finite and not all 0. "
                "Write it in differentiable torch operations."
            )
    slopes, split = torch.cat(parts, 1)[..., 1:].cpu().double(), parts[0].shape[1]
    lengths = slopes.square().sum(2).mean(0).sqrt()
    slopes = slopes / lengths[:, None]
    first, both = (
        int(torch.linalg.matrix_rank(x, rtol=1e-4).median()) if x.shape[1] else 0
        for x in (slopes[:, :split], slopes)
    )
    return lengths, (split, first, both - first)


def approximated(
    x: Tensor, jets: Tensor, families: Iterable[Family]
) -> tuple[Family, Tensor, float]:
    """Least squares on values and gradients, (B, m, 1 + d), at standardized rows.

    Returns the first family that is exact, or else the best; its coefficients; and their error.
    """
    targets, fits = jets.mT.flatten(0, 1), []
    for family in families:
        design = torch.cat([family.features(x)[:, None], family.slopes(x)], 1).flatten(0, 1)
        vectors = torch.cholesky_solve(design.T @ targets, cholesky(design.T @ design))
        error = float((design @ vectors - targets).square().sum(0).max() / len(x)) ** 0.5
        fits.append((family, vectors, error))
        if error < 1e-6:
            break
    return min(fits, key=lambda fit: fit[2])
