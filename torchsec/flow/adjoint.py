"""Gradients of compiled orbits, by the adjoint equation along their recorded steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.flow import compiled
from torchsec.flow.compiled import Integrator, Tape, in_threads, packed
from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.geometry.attention import PLAIN_WEIGHTS

# The third-order estimate of one step's relative error. The rule itself is of fourth order, and
# gradients come out within about 1e-5.
TOLERANCE = 1e-4
# A backward step is at most this many forward ones, which follow how the field varies.
LONGEST = 1.5
# However straight the motion, a step crosses at most one standard deviation of the kernel. Far
# from the data that has no use, so it splits a forward step into no more parts than this.
MOST_PARTS = 256


class Nodes(NamedTuple):
    """The loss changes by the sum of `weights` times the field's change at `states`."""

    states: Tensor  # (N, d)
    weights: Tensor  # (N, d)
    orbits: Tensor  # (N,)
    rows: Tensor  # (N,) the row ahead
    shares: Tensor  # (N, 1) of the way to it

    def inputs(self, signal: Signal) -> Tensor:
        """(N, k), from samples (1 or B, T, k)."""
        values, orbits = signal.values, self.orbits % len(signal.values)
        shares = self.shares.to(values.dtype) * ~torch.tensor(signal.held, device=values.device)
        return torch.lerp(values[orbits, self.rows - 1], values[orbits, self.rows], shares)


def is_worthwhile(flow: Flow, count: int) -> bool:
    """Whether whole Jacobians for this many orbits cost less than backpropagation in torch.

    They do in up to about 32 columns, or while the excess is below torch's 3 ms for a step.
    """
    n, d = flow.offsets.shape
    return count * n * d * (d - 32) < 6e6


def pull_back(
    flow: Flow,
    integrator: Integrator,
    tape: Tape,
    signal: Signal | None,
    pulls: np.ndarray,
    dtype: torch.dtype,
) -> tuple[Tensor, dict[str, Tensor]]:
    """From a loss's gradient in the orbits, (B, T, d), to that in their starts, (B, d).

    Also gives, by name, its gradients in whichever of the flow's `table` and `trend`, and the
    signal's `values`, require one. Those come from `Flow.velocity` at the adjoint's nodes, in
    `dtype`: the one that a call of the field would work in.
    """
    with torch.no_grad():
        own = flow.to(torch.empty(0, dtype=dtype, device=flow.table.device))
    given = {"table": flow.table, "trend": flow.trend, "values": signal and signal.values}
    sources = {
        name: x.detach().to(dtype).requires_grad_()
        for name, x in given.items()
        if x is not None and x.requires_grad
    }
    own = own._replace(table=sources.get("table", own.table), trend=sources.get("trend", own.trend))
    signal = signal and signal._replace(values=sources.get("values", signal.values))
    totals = {name: torch.zeros_like(x, dtype=torch.float64) for name, x in sources.items()}
    adjoints = pulls[:, -1].copy()
    # In larger batches the kernel's weights are not kept, but computed twice.
    size = max(PLAIN_WEIGHTS // len(flow.table), 256)
    for nodes in _retreat(flow, integrator, tape, pulls, adjoints):
        parts = zip(*(x.split(size) for x in nodes), strict=True) if sources else ()
        for part in map(Nodes._make, parts):
            with torch.enable_grad():
                velocity = own.velocity(part.states.to(dtype), signal and part.inputs(signal))
                change = (velocity * part.weights.to(dtype)).sum()
            if change.requires_grad:  # an input may have no effect
                found = torch.autograd.grad(change, list(sources.values()), materialize_grads=True)
                for total, gradient in zip(totals.values(), found, strict=True):
                    total += gradient
    return torch.from_numpy(adjoints), totals


def _retreat(
    flow: Flow, integrator: Integrator, tape: Tape, pulls: np.ndarray, adjoints: np.ndarray
) -> Iterator[Nodes]:
    """Take `adjoints` from the last time to the first, a bounded piece of work at a time."""
    from torchsec.flow import adjoint_kernels, kernels

    (count, n_rows, d), k, model = pulls.shape, len(tape.held), integrator.model
    lengths = tape.steps[:, 2]
    # Each column's keys are its offsets over the kernel's variance.
    precisions = packed(flow.keys).std(1) / (packed(flow.offsets).std(0) + 1e-300)
    crossed = lengths * np.sqrt(tape.stages[:, 0] ** 2 @ precisions)
    longest = lengths / crossed.clip(1 / LONGEST, MOST_PARTS)
    task = *tape[:3], integrator.units, TOLERANCE, tape.steps, tape.stages, longest, pulls
    cursors = np.zeros((count, 4))
    cursors[:, kernels.TIME], cursors[:, kernels.STEP] = tape.times[:, -1], np.inf
    cursors[:, kernels.ROW] = n_rows - 1
    cursors[:, kernels.TAKEN] = np.searchsorted(tape.steps[:, 0], np.arange(count), "right") - 1
    work = integrator.step_work * (1 + d / 3) / 6
    capacity = 3 + math.ceil(compiled.WORK_PER_CALL / work)
    while len(left := np.flatnonzero(cursors[:, kernels.ROW])):
        found: dict[int, list[np.ndarray]] = {}

        def job(first: int, last: int, left: np.ndarray = left, found: dict = found) -> None:
            nodes = tuple(np.empty((capacity, width)) for width in (d, d, 3))
            space, span = kernels.scratch(model, d, k, True), (left[first], left[last - 1] + 1)
            filled = adjoint_kernels.retreat(model, task, adjoints, cursors, nodes, space, *span)
            found[first] = [x[:filled] for x in nodes]

        in_threads(job, len(left), 2 * work * len(tape.steps) * len(left) / count)
        for first in sorted(found):
            states, weights, labels = map(torch.from_numpy, found[first])
            orbits, rows = labels[:, :2].long().T
            yield Nodes(states + flow.centre, weights, orbits, rows, labels[:, 2:])
