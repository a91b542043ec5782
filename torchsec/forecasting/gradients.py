"""Compiled orbits as a step of autograd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.adjoint import pull_back
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.tensors.eager import has_values


@dataclass(frozen=True)
class Course:
    """How a float64 flow on the CPU is followed."""

    flow: Flow
    times: np.ndarray  # (T,) or (B, T)
    tolerance: float
    most_steps: float
    # The same orbits in torch, from a flow, starts and a signal. Second derivatives need them.
    in_torch: Callable[[Flow, Tensor, Signal | None], Tensor] | None = None
    label: str | None = None

    def follow(self, starts: Tensor, signal: Signal | None) -> Tensor:
        """(B, T, d) in float64, from starts (B, d) and samples (..., T, k) for one or for each.

        An orbit that fails is NaN from there on, and passes no gradient back.
        """
        values, held = signal or (None, ())
        if values is not None:
            values = values.double().reshape(-1, *values.shape[-2:])
        return _Orbits.apply(self, held, starts.double(), self.flow.table, self.flow.trend, values)


class _Orbits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, course: Course, held: tuple[bool, ...], *sources: Any) -> Tensor:
        starts, _, _, values = sources
        ctx.course, ctx.held = course, held
        ctx.integrator = Integrator(course.flow, course.tolerance)
        signal = None if values is None else Signal(values, held)
        orbits = ctx.integrator.record(
            starts, course.times, signal, most_steps=course.most_steps, label=course.label
        )
        ctx.tape, ctx.failed = orbits.tape, ~np.isfinite(orbits.states[:, -1]).all(1)
        ctx.save_for_backward(*sources)
        return torch.from_numpy(orbits.states)

    @staticmethod
    def backward(ctx: Any, pulls: Tensor) -> tuple[Tensor | None, ...]:
        course, needed, again = ctx.course, ctx.needs_input_grad[2:], torch.is_grad_enabled()
        # Views, so that a source that was computed from another is not counted twice.
        sources = [
            x if x is None else x.view_as(x) if again else x.detach().requires_grad_(need)
            for x, need in zip(ctx.saved_tensors, needed, strict=True)
        ]
        starts, table, trend, values = sources
        flow = course.flow._replace(table=table, trend=trend)
        signal = None if values is None else Signal(values, ctx.held)
        if not again and has_values(pulls):
            known = packed(np.where(ctx.failed[:, None, None], 0.0, packed(pulls)))
            to_starts, found = pull_back(flow, ctx.integrator, ctx.tape, signal, known)
            return None, None, to_starts, *map(found.get, ("table", "trend", "values"))
        if course.in_torch is None:
            raise NotImplementedError("These orbits have first derivatives only, one at a time.")
        with torch.enable_grad():
            orbits = course.in_torch(flow, starts, signal)
        wanted = [x for x, need in zip(sources, needed, strict=True) if need]
        slopes = iter(
            torch.autograd.grad(orbits, wanted, pulls, create_graph=again, allow_unused=True)
        )
        return None, None, *(next(slopes) if need else None for need in needed)
