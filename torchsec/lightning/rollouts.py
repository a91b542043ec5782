"""Batches of orbits, in which one may diverge: compiled, or through torchdiffeq."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from torchsec.field import SECVectorField
from torchsec.flow.compiled import packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.gradients import Course
from torchsec.forecasting.history import start_state
from torchsec.forecasting.integration import compiled_flow
from torchsec.lightning.batches import AnyOrbits, ObservedOrbits, inputs_of

# An orbit has diverged when it is this many times the data's size from its start.
ESCAPE = 1e3
# The adaptive solver gives up after this many steps between two times.
MAX_STEPS = 300


# The field at (t, y, u), where u is None without inputs.
Rates = Callable[[Tensor, Tensor, Tensor | None], Tensor]


@dataclass(frozen=True)
class Rollout:
    states: Tensor  # (B, T, d); finite, since a diverged orbit stops
    diverged: Tensor  # (B,)
    n_calls: int


class _Guarded:
    """The field, stopped where an orbit has escaped, so that it cannot stall the others."""

    def __init__(self, rates: Rates, start: Tensor, reach: float, duration: float) -> None:
        self.rates, self.start, self.reach = rates, start, reach
        self.fastest = min(100 * reach / duration, 1e30)
        self.n_calls = 0

    def escaped(self, y: Tensor) -> Tensor:
        return ~((y - self.start).abs().amax(-1, keepdim=True) < self.reach)

    def __call__(self, t: Tensor, y: Tensor, u: Tensor | None) -> Tensor:
        self.n_calls += 1
        escaped = self.escaped(y)
        velocity = self.rates(t, torch.where(escaped, self.start, y), u).to(y.dtype)
        return velocity.nan_to_num(self.fastest).clamp(-self.fastest, self.fastest) * ~escaped


@dataclass(frozen=True)
class _Interval:
    """One interval of each orbit, of its own length, in a time that runs from 0 to 1."""

    rates: Rates
    begin: Tensor
    length: Tensor
    first_input: Tensor | None = None
    input_change: Tensor | None = None

    def __call__(self, s: Tensor, y: Tensor) -> Tensor:
        first, change = self.first_input, self.input_change
        u = None if first is None or change is None else first + s * change
        return self.length * self.rates(self.begin + s * self.length, y, u)


class _Forgiving(torch.autograd.Function):
    """An adjoint solve whose backward pass may give up, and then leaves zero gradients."""

    @staticmethod
    def forward(ctx: Any, solve: Callable[[], Tensor], *parameters: Tensor) -> Tensor:
        with torch.enable_grad():
            ctx.states, ctx.parameters = solve(), parameters
        return ctx.states.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        try:
            return None, *torch.autograd.grad(ctx.states, ctx.parameters, gradient)
        except AssertionError as error:
            _require_solver(error)
            warnings.warn(
                "The adjoint's backward pass gave up, so a batch has no gradient. If that repeats, "
                "shorten window or set adjoint=False.",
                stacklevel=1,
            )
            return None, *map(torch.zeros_like, ctx.parameters)


def _require_solver(error: AssertionError) -> None:
    """These are how torchdiffeq gives up. Any other is the field's own."""
    if not str(error).startswith(("max_num_steps", "underflow", "non-finite")):
        raise error


def with_own_start(field: Any, orbits: ObservedOrbits) -> ObservedOrbits:
    """Networks learn the estimates of a hidden state. SEC learns the rows, and fits its start."""
    if not isinstance(field, SECVectorField) or not field.coordinates.observer:
        return orbits
    past = None if inputs_of(orbits) is None else orbits.past_inputs
    start = start_state(field, orbits.history, past)[:, None]
    return orbits._replace(states=torch.cat([start, orbits.states[:, 1:]], 1))


def roll_out(
    rates: Rates,
    orbits: AnyOrbits,
    held: tuple[bool, ...],
    method: str,
    tolerance: float,
    adjoint: list[Tensor] | None = None,
    field: Any = None,
) -> Rollout:
    """Follow a field from each orbit's start.

    Args:
        rates: The field.
        orbits: States (B, T, d), times (B, T) and any inputs (B, T, k).
        held: Which inputs are staircases.
        method: torchdiffeq's name for it. Fixed-step methods step from time to time.
        tolerance: Of an adaptive step, as a share of the data's standard deviation.
        adjoint: The parameters to differentiate by the adjoint method.
        field: The module behind `rates`. If the compiled loops can follow it they do, with error
            control, whatever `method` and `adjoint` say. They count no calls.

    Raises:
        ValueError: If the times do not increase.
    """
    dtype = torch.promote_types(orbits.states.dtype, torch.float32)
    times, start = orbits.times.to(dtype), orbits.states[:, 0].to(dtype)
    if not (times.diff() > 0).all():
        raise ValueError(
            f"An orbit's times must increase, but do not in {orbits.times.dtype}. Count them from "
            "each orbit's start, or train in a higher precision."
        )
    deviation = float(orbits.states.to(dtype).flatten(0, 1).std(0, correction=0).norm())
    size = deviation or float(start.abs().max()) or 1.0
    duration = float((times[:, -1] - times[:, 0]).max())
    guarded = _Guarded(rates, start, ESCAPE * size, duration)
    inputs = None if (u := inputs_of(orbits)) is None else u.to(dtype)
    if (flow := compiled_flow(field, len(start))) is not None:
        course = Course(
            flow,
            packed(times),
            tolerance,
            MAX_STEPS * times.shape[1],
            torch.promote_types(dtype, field.table.dtype),
        )
        states = course.follow(start, None if inputs is None else Signal(inputs, held)).to(dtype)
        lost = guarded.escaped(states.transpose(0, 1)).any(0)
        states = torch.where(lost[:, None], (start + 2 * guarded.reach)[:, None], states)
        return Rollout(states, lost[:, 0], 0)
    options: dict[str, Any] = {"method": method, "rtol": tolerance, "atol": tolerance * size}
    if method == "dopri5":
        wide = torch.float32 if start.device.type == "mps" else torch.float64
        options["options"] = {"max_num_steps": MAX_STEPS, "dtype": wide}
    solver = partial(odeint_adjoint, adjoint_params=adjoint) if adjoint else odeint
    solve = partial(_solve, partial(solver, **options), guarded, start, times, inputs, held)
    # Half precision would drown the solver's error estimate.
    with torch.autocast(start.device.type, enabled=False):
        try:
            states = _Forgiving.apply(solve, *adjoint) if adjoint else solve()
        except AssertionError as error:
            _require_solver(error)
            states = (start + 2 * guarded.reach).expand(times.shape[1], -1, -1)
    return Rollout(states.transpose(0, 1), guarded.escaped(states).any(0)[:, 0], guarded.n_calls)


def _solve(
    solver: Callable[..., Tensor],
    rates: Rates,
    start: Tensor,
    times: Tensor,
    inputs: Tensor | None,
    held: tuple[bool, ...],
) -> Tensor:
    """(T, B, d). Changing inputs are followed row by row, so that no step spans a pulse."""
    together = (times - times[0]).abs().max() <= 1e-5 * (times[:, -1] - times[:, 0]).max()
    if together and (inputs is None or (inputs == inputs[:, :1]).all()):
        return solver(partial(rates, u=None if inputs is None else inputs[:, 0]), start, times[0])  # type: ignore[call-arg]
    columns = [times[:, :-1, None], times.diff()[:, :, None]]
    if inputs is not None:
        sloped = ~torch.tensor(held, device=inputs.device)
        columns += [inputs[:, :-1], inputs.diff(dim=1) * sloped]
    steps, unit = [start], times.new_tensor([0.0, 1.0])
    for interval in zip(*(x.unbind(1) for x in columns), strict=True):
        steps.append(solver(_Interval(rates, *interval), steps[-1], unit)[-1])
    return torch.stack(steps)
