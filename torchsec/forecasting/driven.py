"""A driven field with its input, as a plain f(t, y) for any solver."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsec.flow.signal import Signal
from torchsec.flow.stops import is_overshoot, stop_at
from torchsec.forecasting.inputs import as_inputs, as_samples, require_known, warn_if_far
from torchsec.forecasting.stamps import is_dated
from torchsec.recordings.inputs import held_inputs
from torchsec.recordings.layouts import count_axes
from torchsec.recordings.runs import as_seconds
from torchsec.support.errors import FitWarning, check_positive
from torchsec.support.private import transforms_active
from torchsec.tensors.arrays import CPU, as_array, to_double, working_device
from torchsec.tensors.evaluation import solver_state

# A solver may pass an end of the samples by this share of their span, or by one interval if less.
OVERSHOOT = 0.01


class DrivenField(nn.Module):
    """What `field.driven` returns. It shares the field and u, so it follows their training."""

    u: Any

    def __init__(self, field: Any, u: Any) -> None:
        super().__init__()
        self.field, self.dead_time = field, _dead_time(getattr(field, "prior", field))
        if not isinstance(u, Tensor):
            self.u = u
        elif u.requires_grad:
            # The adjoint differentiates what `parameters()` gives. Wrapping u in a Parameter
            # would cut it from the graph that made it.
            self._parameters["u"] = u  # type: ignore[assignment]
        else:
            self.register_buffer("u", u)

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        y = solver_state(t, y)
        velocity = self.field.velocity(y, self.input(t, y))
        if isinstance(y, Tensor) and velocity.shape != y.shape:
            raise ValueError(
                f"u is a batch of inputs, so y must have shape {tuple(velocity.shape)}, got "
                f"{tuple(y.shape)}. Repeat the state for each."
            )
        return velocity

    def input(self, t: Any, y: Tensor) -> Tensor:
        """(..., k) as it acts at this time and state."""
        return self.u(t - self.dead_time if self.dead_time else t, y)


class ConstantField(DrivenField):
    """The field at one input. It does not depend on time, so every analysis takes it."""

    def input(self, t: Any = None, y: Tensor | None = None) -> Tensor:
        return self.u.reshape(-1)

    def velocity(self, y: Tensor) -> Tensor:
        return self.field.velocity(y, self.input())

    def jacobian(self, y: Tensor) -> Tensor:
        return self.field.jacobian(y, self.input())

    def uncertainty(self, y: Tensor) -> Tensor:
        return self.field.uncertainty(y, self.input())


class SampledField(DrivenField):
    """The field under samples of an input. torchdiffeq's adaptive solvers stop at each one."""

    times: Tensor
    stops: Tensor

    def __init__(
        self, field: Any, u: Tensor, shape: Sequence[int], times: Tensor, held: tuple[bool, ...]
    ) -> None:
        super().__init__(field, u)
        self.shape, self.held = tuple(shape), held
        self.span = first, last = float(times[0]), float(times[-1])
        self.slack = min(OVERSHOOT * (last - first), float(times.diff().max()))
        ends = times.new_tensor([first - self.slack, last + self.slack])
        times = times + self.dead_time
        self.register_buffer("times", times)
        self.register_buffer("stops", torch.cat([times[times <= last], ends]), persistent=False)

    def input(self, t: Any, y: Tensor | None = None) -> Tensor:
        if not isinstance(t, Tensor):
            t = torch.as_tensor(t, dtype=self.times.dtype, device=self.times.device)
        if not (torch.compiler.is_compiling() or transforms_active() or t.is_meta):
            self._require_within(t, self.slack)
        return Signal(self.u.reshape(self.shape), self.held).at(self.times, t)

    def callback_step(self, t: Tensor, y: Any, step: Tensor) -> None:
        """torchdiffeq calls this before each step, also on a compiled module."""
        self._require_within(t, self.slack / 2, exact=True)
        stop_at(self.stops, t)

    callback_step_adjoint = callback_step

    def _require_within(self, t: Tensor, slack: float, exact: bool = False) -> None:
        (first, last), values = self.span, t.detach().reshape(-1).tolist()
        if t.is_floating_point():
            slack += 2 * torch.finfo(t.dtype).eps * max(abs(first), abs(last))
        outside = [x for x in values if not first - slack <= x <= last + slack]
        if outside and (exact or not is_overshoot(outside[0], first - slack, last + slack)):
            raise ValueError(
                f"t = {outside[0]:.6g} is outside the span of the input's times, {first:.6g} to "
                f"{last:.6g}. Give driven samples that cover all the times of the orbit."
            )


def drive(field: Any, u: Any, times: Any, hold: bool | Sequence[bool] | None) -> DrivenField:
    """`field` is an SEC field, or has one as its `prior`."""
    prior = getattr(field, "prior", field)
    if times is None and hold is not None:
        raise ValueError(f"hold={hold!r} describes samples, so it needs their times.")
    if callable(u):
        return _with_function(field, prior, u, times)
    if times is None:
        values = require_known(as_inputs(prior, u, "u", _length(u)), "u")
        if values.ndim > 1 and values.shape[:-1].numel() > 1:
            raise ValueError(
                f"u has shape {tuple(values.shape)}, but a constant is ({values.shape[-1]},). Pass "
                "the times of its samples, or a function u(t, y) for a batch of constants."
            )
        warn_if_far(prior, values, 3)
        return ConstantField(field, _shared(u, values))
    clock = _sample_times(times, u, prior._like().device)
    values = as_samples(prior, u, "u", len(clock), "times")
    warn_if_far(prior, values, 3)
    held = prior.terms.held if hold is None else held_inputs([np.zeros(values.shape[-2:])], hold)
    return SampledField(field, _shared(u, values), values.shape, clock, held)


def _with_function(field: Any, prior: Any, u: Callable[..., Any], times: Any) -> DrivenField:
    as_inputs(prior, np.zeros(prior.terms.n_inputs), "u")
    if times is not None:
        raise ValueError("times belong to samples, but u is a function. Leave them out.")
    if dead_time := _dead_time(prior):
        warnings.warn(
            f"This field's inputs act {dead_time:.4g} late, so u is called with the time that much "
            "earlier, but with the present state. That is not exact for feedback.",
            FitWarning,
            stacklevel=4,
        )
    return DrivenField(field, u)


def _dead_time(field: Any) -> float:
    return getattr(getattr(field, "report", None), "dead_time", None) or 0.0


def _length(u: Any) -> int | None:
    return len(u) if count_axes(u) == 1 else None


def _shared(given: Any, checked: Tensor) -> Tensor:
    """The caller's own tensor where it will do, so that an optimizer's steps are seen."""
    usable = isinstance(given, Tensor) and given.numel() == checked.numel()
    usable = usable and (given.dtype, given.device) == (checked.dtype, checked.device)
    return given if usable else checked


def _sample_times(times: Any, u: Any, device: torch.device) -> Tensor:
    if count_axes(times) == 0:
        shape = as_array(u, "u").shape
        count = shape[-2] if len(shape) > 1 else int(np.prod(shape))
        at = check_positive("times, as a step,", times) * np.arange(count)
    elif is_dated(times):
        at = as_seconds(times, "times")
    else:  # integers too are the solver's own times, so they keep their origin
        at = to_double(as_array(times, "times"), CPU).numpy()
    if at.ndim != 1 or len(at) < 2 or not np.isfinite(at).all() or (np.diff(at) <= 0).any():
        raise ValueError(
            f"times must be a step, or two or more finite, increasing times, (T,); got shape "
            f"{at.shape}. For a constant u, leave them out."
        )
    dtype = torch.float64 if working_device(device) == device else torch.float32
    return torch.tensor(at, dtype=dtype, device=device)
