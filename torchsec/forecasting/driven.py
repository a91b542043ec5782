"""A driven field with its input, as a plain f(t, y) for any solver."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.signal import Signal
from torchsec.flow.solves import Solvable, Solve, current_solve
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
# Rounding may move a time by this share of an interval between samples, and so change a pulse's
# area by as much, before a warning.
BLUR = 0.05


class DrivenField(Solvable):
    """A field under an input, as a module f(t, y) for any solver. `field.driven` returns it.

    It shares the field and u, so it follows their training, and gradients reach both.

    Args:
        field: A module with a method `velocity(y, u)`.
        u: A function u(t, y) that gives (..., k). The subclasses hold a tensor.
    """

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
        """The right-hand side for an ODE solver.

        Args:
            t: The time, in the clock of the input.
            y: States, (..., d).

        Returns:
            The velocities, (..., d).

        Raises:
            ValueError: If y does not match a batch of inputs. For samples, also if t lies outside
                their span, or its dtype cannot tell their times apart.
        """
        y = solver_state(t, y)
        velocity = self.field.velocity(y, self.input(t, y))
        if isinstance(y, Tensor) and velocity.shape != y.shape:
            raise ValueError(
                f"u is a batch of inputs, so y must have shape {tuple(velocity.shape)}, got "
                f"{tuple(y.shape)}. Repeat the state for each."
            )
        return velocity

    def input(self, t: Any, y: Tensor) -> Tensor:
        """The input as it acts, after any dead time.

        Args:
            t: The time.
            y: States, (..., d). Only a function u(t, y) needs them.

        Returns:
            (..., k).
        """
        return self.u(t - self.dead_time if self.dead_time else t, y)


class ConstantField(DrivenField):
    """The field at one input. It does not depend on time, so every analysis takes it."""

    def input(self, t: Any = None, y: Tensor | None = None) -> Tensor:
        return self.u.reshape(-1)

    def velocity(self, y: Tensor) -> Tensor:
        """The field's `velocity` at this input: from states (..., d) to (..., d)."""
        return self.field.velocity(y, self.input())

    def jacobian(self, y: Tensor) -> Tensor:
        """The field's `jacobian` at this input: from states (..., d) to (..., d, d)."""
        return self.field.jacobian(y, self.input())

    def uncertainty(self, y: Tensor) -> Tensor:
        """The field's `uncertainty` at this input: from states (..., d) to (..., d)."""
        return self.field.uncertainty(y, self.input())


class SampledField(DrivenField):
    """The field under samples of an input. torchdiffeq's adaptive solvers stop at each one."""

    times: Tensor
    stops: Tensor
    intervals = math.inf, math.inf  # the least and the median; an old pickle has none

    def __init__(
        self, field: Any, u: Tensor, shape: Sequence[int], times: Tensor, held: tuple[bool, ...]
    ) -> None:
        super().__init__(field, u)
        self.shape, self.held = tuple(shape), held
        self.span = first, last = float(times[0]), float(times[-1])
        self.slack = min(OVERSHOOT * (last - first), float(times.diff().max()))
        self.intervals = float(times.diff().min()), float(times.diff().cpu().median())
        ends = times.new_tensor([first - self.slack, last + self.slack])
        times = times + self.dead_time
        self.register_buffer("times", times)
        self.register_buffer("stops", torch.cat([times[times <= last], ends]), persistent=False)

    def input(self, t: Any, y: Tensor | None = None) -> Tensor:
        if not isinstance(t, Tensor):
            t = torch.as_tensor(t, dtype=self.times.dtype, device=self.times.device)
        if not (torch.compiler.is_compiling() or transforms_active() or t.is_meta):
            self._check(t, current_solve())
        return Signal(self.u.reshape(self.shape), self.held).at(self.times, t)

    def callback_step(self, t: Tensor, y: Any, step: Tensor) -> None:
        super().callback_step(t, y, step)
        if (solve := current_solve()) is not None:
            solve.stop_at(self.stops)
            dtype = (y if isinstance(y, Tensor) else y[0]).dtype
            self._require_digits(float(t.detach()), dtype, solve)
        self._require_within([float(t.detach())], t.dtype, self.slack / 2)

    def callback_step_adjoint(self, t: Tensor, y: Any, step: Tensor) -> None:
        if (solve := current_solve()) is not None:
            solve.stop_at(self.stops)

    def _check(self, t: Tensor, solve: Solve | None) -> None:
        """Also where a parent module hides the callbacks from the solver."""
        values = t.detach().reshape(-1).tolist()
        self._require_digits(max(map(abs, values), default=0.0), t.dtype, solve)
        if solve is not None and solve.adaptive:
            solve.stop_at(self.stops)
            if not all(solve.is_own_time(x, 4 * _precision(t.dtype)) for x in values):
                solve.warn(
                    "The driven field is called with another time than the solver's, so a step may "
                    "pass over a pulse. Give driven the samples' times in the solver's clock."
                )
            else:  # a step that starts within the span may end beyond it
                values = list(solve.step or ())[:1]
        self._require_within(values, t.dtype, self.slack)

    def _require_digits(self, t: float, dtype: torch.dtype, solve: Solve | None) -> None:
        """torchdiffeq rounds the time to the state's dtype."""
        t = min(abs(t), max(map(abs, self.span)))
        (least, usual), rounding = self.intervals, _precision(dtype) * t / 2
        if rounding <= BLUR * least:
            return
        message = (
            f"{dtype} is too coarse for times as large as {max(map(abs, self.span)):.3g} with "
            f"samples {least:.3g} apart. Count the times from the first sample, or solve with a "
            "float64 state."
        )
        if rounding > usual / 2:
            raise ValueError(message)
        if solve is not None:
            solve.warn(message)

    def _require_within(self, values: list[float], dtype: torch.dtype, slack: float) -> None:
        first, last = self.span
        slack += 2 * _precision(dtype) * max(abs(first), abs(last))
        if outside := [x for x in values if not first - slack <= x <= last + slack]:
            raise ValueError(
                f"t = {outside[0]:.6g} is outside the span of the input's times, {first:.6g} to "
                f"{last:.6g}. Give driven samples that cover all the times of the orbit."
            )


def _precision(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point else 0.0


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
