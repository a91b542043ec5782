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
from torchsec.tensors.eager import has_values, recomputed_gradients


@dataclass(frozen=True)
class Course:
    """How a float64 flow on the CPU is followed."""

    flow: Flow
    times: np.ndarray  # (T,) or (B, T)
    tolerance: float
    most_steps: float
    dtype: torch.dtype = torch.float64  # of the sums that give the coefficients' gradient
    # The same orbits in torch, from starts, a flow and a signal. Second derivatives need them.
    in_torch: Callable[[Tensor, Flow, Signal | None], Tensor] | None = None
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
        course, sources = ctx.course, ctx.saved_tensors

        def parts(table: Any, trend: Any, values: Any) -> tuple[Flow, Signal | None]:
            signal = None if values is None else Signal(values, ctx.held)
            return course.flow._replace(table=table, trend=trend), signal

        def in_torch(starts: Tensor, *others: Any) -> Tensor:
            if course.in_torch is None:
                raise NotImplementedError("These orbits have first derivatives only.")
            return course.in_torch(starts, *parts(*others))

        if torch.is_grad_enabled() or not has_values(pulls):
            return None, None, *recomputed_gradients(in_torch, sources, pulls)
        flow, signal = parts(*sources[1:])
        known = packed(np.where(ctx.failed[:, None, None], 0.0, packed(pulls)))
        to_starts, found = pull_back(flow, ctx.integrator, ctx.tape, signal, known, course.dtype)
        return None, None, to_starts, *map(found.get, ("table", "trend", "values"))
