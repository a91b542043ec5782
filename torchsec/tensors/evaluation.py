"""What every method that takes states shares: shapes, dtypes and precision."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.tensors.arrays import CHUNK_FLOATS, CPU, as_array, cast_like, row_chunks, to_double
from torchsec.tensors.eager import is_exporting
from torchsec.tensors.precision import precisely


def solver_state(t: Any, y: Tensor | None) -> Tensor:
    """The y of a call f(t, y), which is easily made in the wrong order."""
    if y is None:
        raise TypeError("Call field(t, y), as ODE solvers do, or field.velocity(y).")
    if getattr(t, "ndim", 0) > getattr(y, "ndim", 2) or isinstance(y, (float, int)):
        raise TypeError("The time comes first: call field(t, y), not field(y, t).")
    return y


def as_states(y: Any, like: Tensor, name: str = "y") -> Tensor:
    """A floating tensor (..., d), where `like` is (d,)."""
    if not isinstance(y, Tensor):
        y = cast_like(to_double(as_array(y, name), CPU), like)
    elif not y.is_floating_point():
        if y.is_complex():
            raise TypeError(f"{name} must be real, got {y.dtype}.")
        y = y.to(like.dtype)
    if y.ndim == 0 or y.shape[-1] != like.shape[0]:
        raise ValueError(
            f"{name} must have shape (..., {like.shape[0]}), like the points that were fitted, "
            f"got {tuple(y.shape)}."
        )
    return y


def is_ready(y: Any, table: Tensor) -> bool:
    """Whether y, (d,) or (B, d), needs none of `evaluate`'s care beside a table (n, d)."""
    return (
        isinstance(y, Tensor)
        and y.dtype is table.dtype
        and 0 < y.ndim < 3
        and y.shape[-1] == table.shape[1]
    )


def evaluate(function: Callable[[Tensor], Tensor], y: Any, like: Tensor, *used: Tensor) -> Tensor:
    """Apply a function of rows (B, d) to y (..., d), and return the result in y's dtype.

    The rows come in the wider of y's dtype and `like`'s, and in no less than float32. `used` are
    as for `precisely`.
    """
    y = as_states(y, like)
    rows: Tensor = y if y.ndim == 2 else y.reshape(-1, y.shape[-1])
    dtype = y.dtype
    out = precisely(function, rows.double() if like.dtype is torch.float64 else rows, *used)
    if y.ndim != 2:
        out = out.reshape(y.shape[:-1] + out.shape[1:])
    return out if out.dtype is dtype else out.to(dtype)


def in_chunks(function: Callable[..., Tensor], width: int) -> Callable[..., Tensor]:
    """Bound the memory of a function of rows that holds `width` numbers for each.

    An exported graph must serve any number of rows, so it takes them all at once.
    """

    def chunked(*rows: Tensor) -> Tensor:
        if is_exporting() or len(rows[0]) * width <= CHUNK_FLOATS:
            return function(*rows)
        parts = row_chunks(len(rows[0]), width)
        return torch.cat([function(*(x[part] for x in rows)) for part in parts])

    return chunked
