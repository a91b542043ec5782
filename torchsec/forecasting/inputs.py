"""The inputs that a driven field is called with, checked."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.uncertainty import excess
from torchsec.forecasting.labels import by_name, state_names
from torchsec.support.errors import FitWarning
from torchsec.tensors.arrays import CPU, as_array, to_device, to_double
from torchsec.tensors.evaluation import as_states, evaluate


def as_inputs(field: Any, u: Any, name: str, n_rows: int | None = None) -> Tensor:
    """(..., k). With one input, a vector of `n_rows` is a column."""
    like, k, names = field._like(), field.terms.n_inputs, field.terms.input_names
    if not k:
        raise ValueError(f"This field was fitted without inputs, so it takes no {name}.")
    if u is None:
        solvers = ", or give solvers and analyses field.driven(u)" if name == "u" else ""
        raise ValueError(f"This field is driven by {k} input{'s' * (k > 1)}: pass {name}{solvers}.")
    if not isinstance(u, Tensor):
        u = require_known(to_double(as_array(by_name(u, names, name), name), CPU), name)
        u = u.to(like.dtype)
    elif u.is_complex():
        raise TypeError(f"{name} must be real, got {u.dtype}.")
    u = to_device(u if u.is_floating_point() else u.to(like.dtype), like.device)
    if k == 1 and (u.ndim == 0 or u.shape[-1] == n_rows != 1):
        u = u[..., None]
    if u.ndim == 0 or u.shape[-1] != k:
        rows = "" if n_rows is None else f"{n_rows}, "
        raise ValueError(
            f"{name} must have shape (..., {rows}{k}), or ({k},) if constant, like the inputs "
            f"that were fitted, got {tuple(u.shape)}."
        )
    return u


def as_samples(field: Any, u: Any, name: str, n_rows: int, of_what: str) -> Tensor:
    """(..., n_rows, k), finite. A constant is repeated."""
    u = as_inputs(field, u, name, n_rows)
    u = u.expand(n_rows, -1) if u.ndim == 1 else u
    if u.shape[-2] != n_rows:
        raise ValueError(
            f"{name} must have one row for each of the {n_rows} {of_what}, or shape "
            f"({u.shape[-1]},) if constant, got {tuple(u.shape)}."
        )
    return require_known(u, name)


def require_known(u: Tensor, name: str) -> Tensor:
    if not u.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite values. Fill them: an input must be known.")
    return u


def evaluate_at(field: Any, function: Callable[..., Tensor], y: Any, u: Any) -> Tensor:
    """`evaluate` a function of rows (B, d) and inputs (B, k) or None. y and u broadcast."""
    like = field._like()
    if not isinstance(y, Tensor):
        y = by_name(y, state_names(field), "y")
    if u is None and not field.terms.n_inputs:
        return evaluate(lambda rows: function(rows, None), y, like)
    y, k = as_states(y, like), field.terms.n_inputs
    if k == 1 and isinstance(u, (Tensor, np.ndarray)) and u.shape == y.shape[:-1]:
        u = u[..., None]
    u = as_inputs(field, u, "u", y.shape[-2] if y.ndim > 1 else None)
    if u.ndim > 1 and u.shape[:-1] != y.shape[:-1]:
        y = y.expand(*batch_shape(y=y.shape[:-1], u=u.shape[:-1]), -1)
    inputs = u.expand(*y.shape[:-1], -1).reshape(-1, u.shape[-1])
    return evaluate(lambda rows: function(rows, inputs.to(rows.dtype)), y, like)


def batch_shape(**shapes: Sequence[int]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        sizes = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(
            f"These are batches of different sizes: {sizes}. Pass one input for all, or one each."
        ) from None


def warn_if_far(field: Any, u: Tensor, stacklevel: int) -> None:
    (low, high), values = field.terms.input_range.to(u), u.detach().reshape(-1, u.shape[-1])
    if (far := (excess(values, field.terms.input_range) > 0).any(0)).any():
        k = int(far.nonzero()[0])
        warnings.warn(
            f"Input {(field.terms.input_names or range(len(far)))[k]!r} goes from "
            f"{values[:, k].min():.4g} to {values[:, k].max():.4g}, far outside its training "
            f"range of {low[k]:.4g} to {high[k]:.4g}. The field is a guess there.",
            FitWarning,
            stacklevel=stacklevel + 1,
        )


def checked_inputs(
    field: Any, inputs: Any, past_inputs: Any, history: Tensor, n_times: int
) -> tuple[Tensor | None, Tensor | None]:
    """A forecast's inputs, (..., T, k), and its history's, (..., H, k) if they are known."""
    if not field.terms.n_inputs and inputs is None and past_inputs is None:
        return None, None
    future, n_rows = as_samples(field, inputs, "inputs", n_times, "times"), history.shape[-2]
    warn_if_far(field, future, 5)
    past = None
    if past_inputs is not None:
        past = as_samples(field, past_inputs, "past_inputs", n_rows, "rows of history")
    elif n_rows == 1 or as_inputs(field, inputs, "inputs", n_times).ndim == 1:
        past = future[..., :1, :].expand(*future.shape[:-2], n_rows, -1)
    elif field.coordinates.observer:
        raise ValueError(
            f"The hidden state depends on the inputs during the history: pass past_inputs, one "
            f"row for each of its {n_rows} rows."
        )
    given = {"history": history, "inputs": future, "past_inputs": past}
    batch_shape(**{name: x.shape[:-2] for name, x in given.items() if x is not None})
    return future, past
