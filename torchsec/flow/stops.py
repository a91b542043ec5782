"""Keep torchdiffeq's adaptive solvers from stepping across an input's samples.

Their option `jump_t` is meant for this, but a caller has to know to pass it, and it is ignored for
good once a step happens to end exactly on one of its times. Their step callback is not given the
solver, so it is taken from the call stack. If that fails, the solver is left as it was.
"""

import inspect
from itertools import islice
from traceback import walk_stack
from typing import Any

import torch
from torch import Tensor

# The solver's frame is at most this far up: past module calls, wrappers and the adjoint's system.
DEPTH = 48


def _locals_of(function: str, depth: int) -> Any:
    frames = islice(walk_stack(inspect.currentframe()), depth)
    return next((x.f_locals for x, _ in frames if x.f_code.co_name == function), None)


def stop_at(times: Tensor, start: Tensor) -> None:
    """From a `callback_step` that was given `start`: end the step at the next of `times`."""
    # This function's two frames, the callback and two wrappers lie below the solver's.
    if (step := _locals_of("_adaptive_step", 6)) is None:
        return
    solver, now = step["self"], step["t0"]
    if getattr(solver, "stops_from", None) is not times:
        # Going backward, the solver's own clock is negated.
        own = (times if now is start else -times).to(solver.jump_t)
        solver.jump_t, solver.stops_from = torch.cat([solver.jump_t, own]).unique(), times
    passed = int(torch.searchsorted(solver.jump_t, now.detach(), right=True))
    solver.next_jump_index = min(passed, len(solver.jump_t) - 1)


def is_overshoot(t: float, first: float, last: float) -> bool:
    """Whether t, outside this span, is the solver's own choice and not the caller's.

    To choose its first step it may try any time. A function that wraps the field hides the
    callback, and then its last step runs on past the end.
    """
    if _locals_of("_select_initial_step", DEPTH) is not None:
        return True
    if (step := _locals_of("_adaptive_step", DEPTH)) is None:
        return False
    start, size = step["t0"].item(), step["dt"].item()
    signs = [sign for sign in (1, -1) if abs(sign * t - start - size / 2) <= size]
    return any(first <= sign * start <= last for sign in signs)
