"""A field's orbits: compiled on the CPU, and by torchdiffeq where those loops cannot serve."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchsec.flow.adjoint import is_worthwhile
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.flow import Flow
from torchsec.flow.module import FlowModule
from torchsec.flow.signal import Signal
from torchsec.flow.solves import current_solve
from torchsec.forecasting.driven import ConstantField
from torchsec.forecasting.gradients import Course
from torchsec.support.errors import require_memory
from torchsec.support.private import transforms_active
from torchsec.support.progress import progress
from torchsec.tensors.precision import differentiated

# An orbit takes a few steps in a characteristic time, so this many take about ten minutes.
MAX_TIME_SCALES = 1e7
# A fit's own forecasts span fewer than this many within the report's `rollout_horizon`.
CHECKED_TIME_SCALES = 250.0
# An orbit that needs more steps than this for each of them and each time has stalled.
MAX_STEPS = 2000


def tolerance_for(nmse: float | None) -> float:
    """A hundredth of the field's own error. Rounding in the kernel part bars much less."""
    return min(max(0.01 * (1.0 if nmse is None else nmse) ** 0.5, 1e-11), 1e-7)


class CompiledField(NamedTuple):
    integrator: Integrator
    constant: Tensor | None = None  # (k,) the input at which a driven field is held

    def signal(self, n_times: int) -> Signal | None:
        if self.constant is None:
            return None
        return Signal(self.constant.expand(n_times, -1), (True,) * len(self.constant))


@torch.no_grad()
def compiled_field(field: Any, tolerance: float) -> CompiledField | None:
    """The field for the compiled loops, or None if only its own methods say how it moves."""
    if isinstance(field, ConstantField) and not (field._forward_hooks or field._forward_pre_hooks):
        inner = compiled_field(field.field, tolerance)
        return inner and inner._replace(constant=field.input())
    flow = compiled_flow(field)
    return flow and CompiledField(Integrator(flow, tolerance))


def compiled_flow(field: Any, n_gradients: int = 0) -> Flow | None:
    """In float64, if the compiled loops can follow it and differentiate this many orbits."""
    if not isinstance(field, FlowModule) or not field._like().is_cpu or is_altered(field):
        return None
    if n_gradients and transforms_active():
        return None
    flow = field._flow(torch.float64)
    return flow if is_worthwhile(flow, n_gradients) else None


def is_altered(field: Any) -> bool:
    """Whether a subclass or a hook may change the motion, which the compiled loops cannot see."""
    methods = (getattr(field, name, None) for name in ("forward", "velocity", "jacobian"))
    overridden = any(getattr(x, "__module__", None) != "torchsec.field" for x in methods)
    return bool(overridden or field._forward_hooks or field._forward_pre_hooks)


class Schedule(NamedTuple):
    """A forecast's inputs as they act, which may be late."""

    knots: np.ndarray  # times that include the wanted ones
    signal: Signal | None  # at the knots
    wanted: np.ndarray | slice  # their places among the knots

    @classmethod
    def of(
        cls, field: Any, times: np.ndarray, inputs: Tensor | None, past: Tensor | None
    ) -> "Schedule":
        """From `inputs` at `times`, and `past` ones at the fit's step."""
        signal = None if inputs is None else Signal(inputs, field.terms.held)
        if signal is None or past is None or not (late := field.coordinates.dead_rows):
            return cls(times, signal, slice(None))
        return cls(*signal.delayed(times, past, field.report.dead_time / late, late))

    @property
    def inputs(self) -> Tensor | None:
        """(..., T, k) as they act at the wanted times."""
        return None if self.signal is None else self.signal.values[..., self.wanted, :]

    def subdivided(self, counts: np.ndarray, width: float) -> "Schedule":
        """With each interval in `counts` equal parts, for work on `width` numbers at each knot."""
        size = (counts.sum() + 1) * (width + 4)
        require_memory(size, "This forecast's uncertainty", "Ask for a shorter time")
        ends, old = np.r_[0, counts.cumsum()].astype(np.int64), np.arange(len(self.knots))
        places, signal = np.interp(np.arange(ends[-1] + 1), ends, old), self.signal
        if signal is not None:
            early, late = (
                signal.values[..., x(places).astype(int), :] for x in (np.floor, np.ceil)
            )
            shares = early.new_tensor(places[:, None] % 1 * ~np.array(signal.held))
            signal = signal._replace(values=torch.lerp(early, late, shares))
        return Schedule(
            np.interp(places, old, self.knots - self.knots[0]), signal, ends[self.wanted]
        )


def most_steps(field: Any, times: np.ndarray) -> float:
    """After which an orbit has stalled. Raises ValueError if the times span too long."""
    rates, scales = field._fitted_rates(), field.basis.scales
    deviation = float((field.basis.offsets / scales).float().std(0).norm())
    pace = rates.speed / deviation
    # A brief, quick transient sets the arrows' speed, but not the work of a long orbit.
    if horizon := field.report and field.report.rollout_horizon:
        pace = min(pace, CHECKED_TIME_SCALES / horizon)
    time_scales = (times[-1] - times[0]) * max(pace, rates.attraction / 10)
    if time_scales > MAX_TIME_SCALES:
        raise ValueError(
            f"times span {times[-1] - times[0]:.3g}, which is {time_scales:.2g} characteristic "
            f"times. The limit is {MAX_TIME_SCALES:.0e}: check the unit of times, or forecast in "
            "parts."
        )
    return MAX_STEPS * (time_scales + len(times) + 10)


def integrate(field: Any, start: Tensor, times: np.ndarray, signal: Signal | None) -> Tensor:
    """Follow a field, by the compiled loops where they can serve, and otherwise by torchdiffeq.

    Args:
        field: A fitted SEC field.
        start: States, (..., d), in the field's dtype or a wider one.
        times: Increasing, (T,).
        signal: Samples (..., T, k), which broadcast to the states' batch.

    Returns:
        (..., T, d). Gradients reach the start, the samples and the coefficients.

    Raises:
        ValueError: If the times span too long.
        RuntimeError: If an orbit diverges or stalls.
    """
    most, rows = most_steps(field, times), start.reshape(-1, start.shape[-1])
    nmse = field.report and field.report.validation_nmse
    tolerance = field.forecaster.tolerance or tolerance_for(nmse)
    taped = differentiated(start, field.coefficients, signal and signal.values)
    if (flow := compiled_flow(field, len(rows) * taped)) is None:
        rates = field if signal is None else field.velocity
        return integrate_in_torch(rates, start, times, _size(field.basis.offsets), signal)
    if signal is not None and signal.values.ndim > 2:
        signal = signal._replace(values=signal.values.expand(*start.shape[:-1], -1, -1))
    if taped:
        in_torch = partial(_flow_in_torch, times)
        course = Course(flow, times, tolerance, most, start.dtype, in_torch, "forecast")
        states = course.follow(rows, signal)
    else:
        follow = Integrator(flow, tolerance).follow
        states = torch.from_numpy(
            follow(rows, times, signal, most_steps=most, label="forecast").states
        )
    if len(failed := np.flatnonzero(~np.isfinite(packed(states[:, -1])).all(1))):
        reached = times[np.isfinite(packed(states[failed[0]])).all(1)][-1]
        raise RuntimeError(
            f"The orbit could not be followed past t = {reached:.6g}: it diverges, or the field "
            "is stiff there. Start nearer to the training data."
        )
    return states.to(start.dtype).reshape(*start.shape[:-1], *states.shape[1:])


def _size(offsets: Tensor) -> float:
    return float(offsets.std(0).norm())


def _flow_in_torch(times: np.ndarray, starts: Tensor, flow: Flow, signal: Signal | None) -> Tensor:
    def rates(first: Tensor, second: Tensor) -> Tensor:
        if signal is None:
            return flow.velocity(second)
        return flow.velocity(first, second.expand(len(first), -1))

    return integrate_in_torch(rates, starts, times, _size(flow.offsets), signal)


def integrate_in_torch(
    rates: Callable[..., Tensor],
    start: Tensor,
    times: np.ndarray,
    deviation: float,
    signal: Signal | None = None,
) -> Tensor:
    """`rates` is f(t, y), or with a signal f(y, u). `deviation` scales the tolerance."""
    # The solver's first step assumes rates near 1, so it gets time in units of the first interval.
    unit = float(times[1] - times[0]) if len(times) > 1 else 1.0
    clock = torch.from_numpy((times - times[0]) / unit)
    tolerance = 1e-7 if start.dtype == torch.float64 else 1e-5
    options: dict[str, Any] = {}
    if start.device.type == "mps":
        clock, options = clock.float(), {"dtype": torch.float32}
    clock = clock.to(start.device)

    def scaled(t: Tensor, y: Tensor) -> Tensor:
        return unit * (rates(t, y) if signal is None else rates(y, signal.at(clock, t)))

    ticks, shown, end = iter(progress(range(1000), "forecast", 1000)), 0, float(clock[-1])

    def before_step(t: Tensor, *_: Tensor) -> None:
        nonlocal shown
        if signal is not None and (solve := current_solve()):
            solve.stop_at(clock)  # a step that spans samples could miss a pulse
        shown += len(list(islice(ticks, max(int(1000 * float(t.detach()) / end) - shown, 0))))

    scaled.callback_step = before_step  # type: ignore[attr-defined]
    with closing(ticks):  # type: ignore[type-var]
        orbit = odeint(
            scaled, start, clock, rtol=tolerance / 100, atol=tolerance * deviation, options=options
        )
    return orbit.movedim(0, -2)
