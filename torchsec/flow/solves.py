"""What a field needs of the torchdiffeq solve that calls it.

Steps must end on an input's samples. The adjoint method must not run the state backward unaided,
since whatever attracts forward repels there. A backward solve needs the pull turned round.

The work is done in the solver's step callback. torchdiffeq looks for that on the outermost module
only, and tells it nothing of the solver, so `odeint` is looked for on the call stack. Under any
other solver nothing happens.
"""

import math
import sys
import warnings
import weakref
from bisect import bisect_left
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint, odeint_adjoint

from torchsec.support.errors import FitWarning

# A backward solve is the plain inverse while a pull magnifies errors at most a hundredfold.
SAFE_GROWTH = math.log(100)

_ODEINT = odeint.__code__


class Solvable(nn.Module):
    """A field whose solves are looked after. Its call must ask for `current_solve()`."""

    def callback_step(self, t: Tensor, y: Any, step: Tensor) -> None:
        """torchdiffeq calls this before each step, also on a compiled module.

        Args:
            t: The time at which the step starts.
            y: The state there.
            step: Its length.
        """
        solve = current_solve()
        if solve is not None and solve.backward and solve.compiled and isinstance(y, Tensor):
            with torch.no_grad():  # a compiled call cannot warn
                self.forward(t, y)

    def callback_step_adjoint(self, t: Tensor, y: Any, step: Tensor) -> None:
        """As `callback_step`, with the same t, y and step, in the adjoint's backward pass."""
        current_solve()


def current_solve() -> "Solve | None":
    """The innermost call of `odeint` that this runs in. It is looked after from the first ask."""
    if torch.compiler.is_compiling():
        return None
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not _ODEINT:
        frame = frame.f_back
    if frame is None or "solver" not in (names := frame.f_locals):
        return None
    known = vars(names["func"])
    if "torchsec_solve" not in known:
        known["torchsec_solve"] = Solve(names, frame.f_back)
    return known["torchsec_solve"]


class Solve:
    """One run of a solver, whose own clock always increases.

    Attributes:
        backward: Whether the user's times decrease.
        compiled: Whether the solver was given a compiled module.
        direct: Whether the solver was given one of our fields itself, neither wrapped nor compiled.
        adaptive: Whether it chooses its steps, and can be told where to end them.
        step: The first and the last time of the step in hand, in the user's clock.
        fresh: Set as each step begins. A field clears it, to look at one state a step.
    """

    def __init__(self, names: Any, caller: Any) -> None:
        func, times = names["func"], names["t"].detach()
        self.solver: Any = weakref.proxy(names["solver"])
        self.adaptive = hasattr(self.solver, "jump_t")
        self.step: tuple[float, float] | None = None
        self.stops: list[Tensor] = []
        self.merged = 0
        self.sign = -1 if names["t_is_reversed"] else 1  # from the solver's clock to the user's
        self.checkpoints: Checkpoints | None = None
        adjoint = caller is not None and caller.f_globals is odeint_adjoint.__globals__
        self.rewinding = adjoint and caller.f_code.co_name == "backward"
        wrapper = caller.f_locals["func"] if adjoint else func
        root, self.backward = wrapper, False
        while type(root).__module__.startswith("torchdiffeq."):
            self.backward |= type(root).__name__ == "_ReverseFunc"
            root = root.base_func
        in_place = getattr(root, "_compiled_call_impl", None)
        self.compiled = hasattr(root, "_orig_mod") or in_place is not None
        self.direct = isinstance(root, Solvable) and not self.compiled
        self.duration = float(times[-1] - times[0]) if names["event_fn"] is None else math.inf
        self.turned, self.fresh = False, True
        self.warned: set[str] = set()
        if adjoint:
            self.sign *= -1 if self.backward else 1
            self.checkpoints = vars(wrapper).setdefault("torchsec_checkpoints", Checkpoints())
            self._join(self.checkpoints, wrapper, -float(times[0]))
        self.own_callback, func.callback_step = func.callback_step, self._before_step

    def _join(self, checkpoints: "Checkpoints", wrapper: Any, now: float) -> None:
        """Both passes of the adjoint method must see one field."""
        if not self.rewinding:
            checkpoints.duration = self.duration
            return
        self.duration, self.rates = checkpoints.duration, wrapper
        self.left = bisect_left(checkpoints.times, now)  # how many lie ahead of this run
        self.stop_at(-self.sign * torch.tensor(checkpoints.times[: self.left], dtype=torch.float64))

    def _before_step(self, t: Tensor, y: Tensor, step: Tensor) -> None:
        self.own_callback(t, y, step)
        now, length = float(t.detach()), float(step.detach())
        self.step, self.fresh = (self.sign * now, self.sign * (now + length)), True
        if self.checkpoints is not None and self.rewinding:
            # Rounding must not put a fixed step just short of its checkpoint.
            left = bisect_left(self.checkpoints.times, -now - 1e-3 * length * (not self.adaptive))
            if left < self.left:
                state, self.left = self.checkpoints.state(left, -now, self.rates), left
                y[1 : 1 + state.numel()] = state.flatten()  # then come the adjoints
        elif self.checkpoints is not None:
            self.checkpoints.add(now, y)
        self._aim()

    def stop_at(self, times: Tensor) -> None:
        """Let no adaptive step cross one of these times."""
        if self.adaptive and not any(times is known for known in self.stops):
            self.stops.append(times)
            self._aim()

    def _aim(self) -> None:
        """The solver ignores `jump_t` for good once a step happens to end on one of its times."""
        solver = self.solver
        if not self.stops or not hasattr(solver, "rk_state"):
            return
        for times in self.stops[self.merged :]:
            own = (self.sign * times).to(solver.jump_t.dtype).to(solver.jump_t.device)
            solver.jump_t = torch.cat([solver.jump_t, own]).unique()
        self.merged = len(self.stops)
        passed = int(torch.searchsorted(solver.jump_t, solver.rk_state.t1.detach(), right=True))
        solver.next_jump_index = min(passed, len(solver.jump_t) - 1)

    def is_own_time(self, t: float, rounding: float) -> bool:
        """Whether the solver may have chosen t. To size its first step it may try any time."""
        if self.step is None:
            return True
        slack = rounding * max(map(abs, self.step))
        return min(self.step) - slack <= t <= max(self.step) + slack

    def turns_pull(self, rate: float) -> bool:
        """Whether a field should turn round a pull of this rate, so that it attracts backward.

        Within a parent that is not known to be right, so there it only warns.
        """
        if self.backward and rate * self.duration > SAFE_GROWTH:
            self.turned = self.direct
            if not self.direct:
                self.warn(
                    "This solve runs backward in time, where the field's pull to its manifold "
                    "repels. Give the solver the field itself, neither wrapped nor compiled; or "
                    "solve field.reversed() forward; or set attraction=0."
                )
        return self.turned

    def warn(self, message: str) -> None:
        """Once in a solve."""
        if message not in self.warned and not self.rewinding:
            self.warned.add(message)
            warnings.warn(message, FitWarning, stacklevel=2)


class Checkpoints:
    """The state before each step of the adjoint method's forward pass.

    The backward pass starts again from each, so its errors grow over one step at most. This is the
    checkpointed adjoint (Zhuang et al., 2020).
    """

    def __init__(self) -> None:
        self.times: list[float] = []
        self.states: list[Tensor] = []
        self.duration = 0.0

    def add(self, t: float, y: Tensor) -> None:
        if not self.times or t > self.times[-1]:  # a rejected step is tried again
            self.times.append(t)
            self.states.append(y.detach().clone())

    def state(self, index: int, t: float, rates: Any) -> Tensor:
        """At a time near a checkpoint's, by the midpoint rule."""
        y, start = self.states[index], self.times[index]
        if not (gap := t - start):
            return y
        middle = y + gap / 2 * rates(y.new_tensor(start), y)
        return y + gap * rates(y.new_tensor(start + gap / 2), middle)
