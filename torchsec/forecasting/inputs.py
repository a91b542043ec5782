"""The inputs that a driven field is called with, checked."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchsec.support.errors import FitWarning
from torchsec.tensors.arrays import CPU, as_array, to_double

# An input is far outside its training range once it is past an end by this share of the range.
FAR = 0.5


def as_inputs(field: Any, u: Any, name: str, n_rows: int | None = None) -> Tensor:
    """(..., k). With one input, a vector of `n_rows` is a column."""
    k, names, like = field.terms.n_inputs, field.terms.input_names, field._like()
    if not k:
        raise ValueError(f"This field was fitted without inputs, so it takes no {name}.")
    if u is None:
        raise ValueError(f"This field is driven by {k} input{'s' * (k > 1)}: pass {name}.")
    if names and hasattr(u, "columns"):
        if missing := [x for x in names if x not in map(str, u.columns)]:
            raise ValueError(f"{name} lacks the input columns {missing}.")
        u = u.rename(columns=str)[names]
    if not isinstance(u, Tensor):
        u = to_double(as_array(u, name), CPU).to(like.dtype)
    u = u.to(like.device, u.dtype if u.is_floating_point() else like.dtype)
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
    if not u.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite values. Fill them: an input must be known.")
    return u


def warn_if_far(field: Any, u: Tensor, stacklevel: int) -> None:
    (low, high), values = field.terms.input_range.to(u), u.detach().reshape(-1, u.shape[-1])
    slack = FAR * (high - low) + 1e-6 * high.abs()
    if (far := ((values < low - slack) | (values > high + slack)).any(0)).any():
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
    warn_if_far(field, future, 4)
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
    try:
        torch.broadcast_shapes(*(x.shape[:-2] for x in (history, future, past) if x is not None))
    except RuntimeError:
        raise ValueError(
            f"history {tuple(history.shape)} and inputs {tuple(future.shape)} are batches of "
            "different sizes."
        ) from None
    return future, past
