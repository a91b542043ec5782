"""Batches of orbits through torchdiffeq, in which an orbit may diverge."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint, odeint_adjoint

from torchsec.lightning.batches import Orbits

# An orbit has diverged when it is this many times the data's size from its start.
ESCAPE = 1e3
# The adaptive solver gives up after this many steps between two times.
MAX_STEPS = 300


@dataclass(frozen=True)
class Rollout:
    states: Tensor  # (B, T, d); finite, since a diverged orbit stops
    diverged: Tensor  # (B,)
    n_calls: int


class _Guarded(nn.Module):
    """The field, stopped where an orbit has escaped, so that it cannot stall the others."""

    def __init__(self, field: nn.Module, start: Tensor, reach: float, duration: float) -> None:
        super().__init__()
        self.field, self.start, self.reach = field, start, reach
        self.fastest = min(100 * reach / duration, 1e30)
        self.n_calls = 0

    def escaped(self, y: Tensor) -> Tensor:
        return ~((y - self.start).abs().amax(-1, keepdim=True) < self.reach)

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        self.n_calls += 1
        escaped = self.escaped(y)
        velocity = self.field(t, torch.where(escaped, self.start, y)).to(y.dtype)
        return velocity.nan_to_num(self.fastest).clamp(-self.fastest, self.fastest) * ~escaped


class _Interval(nn.Module):
    """One interval of each orbit, of its own length, in a time that runs from 0 to 1."""

    def __init__(self, field: nn.Module, begin: Tensor, length: Tensor) -> None:
        super().__init__()
        self.field, self.begin, self.length = field, begin, length

    def forward(self, s: Tensor, y: Tensor) -> Tensor:
        return self.length * self.field(self.begin + s * self.length, y)


def roll_out(
    field: nn.Module, orbits: Orbits, method: str, tolerance: float, adjoint: bool = False
) -> Rollout:
    """Follow the field from each orbit's start. Fixed-step methods step from time to time."""
    dtype = torch.promote_types(orbits.states.dtype, torch.float32)
    times, start = orbits.times.to(dtype), orbits.states[:, 0].to(dtype)
    spread = float(orbits.states.flatten(0, 1).std(0, correction=0).norm())
    size = spread or float(start.abs().max()) or 1.0
    duration = float((times[:, -1] - times[:, 0]).max())
    guarded = _Guarded(field, start, ESCAPE * size, duration)
    solve = odeint_adjoint if adjoint else odeint
    options: dict[str, Any] = {"method": method, "rtol": tolerance, "atol": tolerance * size}
    if method == "dopri5":
        wide = torch.float32 if start.device.type == "mps" else torch.float64
        options["options"] = {"max_num_steps": MAX_STEPS, "dtype": wide}
    # Half precision would drown the solver's error estimate.
    with torch.autocast(start.device.type, enabled=False):
        try:
            if (times - times[0]).abs().max() <= 1e-5 * duration:
                states = solve(guarded, start, times[0], **options)
            else:
                steps, unit = [start], times.new_tensor([0.0, 1.0])
                for begin, length in zip(times.T[:-1], times.diff().T, strict=True):
                    interval = _Interval(guarded, begin[:, None], length[:, None])
                    steps.append(solve(interval, steps[-1], unit, **options)[-1])
                states = torch.stack(steps)
        except AssertionError as error:
            # These are how torchdiffeq gives up. Any other is the field's own.
            if not str(error).startswith(("max_num_steps", "underflow", "non-finite")):
                raise
            states = (start + 2 * guarded.reach).expand(times.shape[1], -1, -1)
    return Rollout(states.transpose(0, 1), guarded.escaped(states).any(0)[:, 0], guarded.n_calls)
