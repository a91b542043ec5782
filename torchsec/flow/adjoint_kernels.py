"""The adjoint equation as a compiled loop. `adjoint.py` is its interface.

It solves a' = -J(y(t))^T a backward by the classical Runge-Kutta rule, with y(t) interpolated from
the forward steps, so the state itself never runs backward. It has its own error control, because
near rest the forward steps are far too long for it. Nothing here allocates or checks an index.
"""

from typing import Any

import numpy as np

from torchsec.flow.jit import _compiled
from torchsec.flow.kernels import ROW, STEP, TAKEN, TIME, _copy, _input, _interpolate, _rate


@_compiled()
def _stage(jacobian: Any, vector: Any, start: Any, dt: float, out: Any) -> None:
    """out = start + dt * jacobian^T vector."""
    for j in range(len(out)):
        total = 0.0
        for i in range(len(out)):
            total += jacobian[i, j] * vector[i]
        out[j] = start[j] + dt * total


@_compiled()
def _step_back(jacobians: Any, a: Any, dt: float, units: Any, stages: Any) -> float:
    """Three inner stages, and the new adjoint in `stages[3]`. Returns its relative error.

    `jacobians` are at the step's late end, middle and early end. The error is that of the
    embedded third-order rule, which takes its last slope at the result.
    """
    for s in range(4):
        vector = stages[s - 1] if s else a
        _stage(jacobians[(s + 1) // 2], vector, a, dt if s == 2 else dt / 2, stages[s])
    for j in range(len(a)):
        stages[3, j] = (
            stages[0, j] + 2 * stages[1, j] + stages[2, j] + stages[3, j] - 2 * a[j]
        ) / 3
    error, size = 0.0, 1e-300
    for j in range(len(a)):
        change = 0.0
        for i in range(len(a)):
            change += jacobians[2, i, j] * (stages[2, i] - stages[3, i])
        error, size = max(error, abs(change) * units[j]), max(size, abs(a[j]) * units[j])
    return dt / 6 * error / size


@_compiled()
def retreat(
    model: Any,
    task: Any,
    adjoints: Any,
    cursors: Any,
    nodes: Any,
    space: Any,
    first: int,
    last: int,
) -> int:
    """Move the adjoints of orbits `first` to `last` back, until they end or `nodes` are full.

    The nodes are Simpson's rule for the integral of a^T df. Each has a centred state, its weight
    times the adjoint, and its orbit, row and share of the way to that row. Returns their number.
    """
    all_times, all_inputs, held, units, tolerance, steps, tape, longest, pulls = task
    work, stages, u, jacobians = space
    places, weights, labels = nodes
    d, count = adjoints.shape[1], 0
    for b in range(first, last):
        a, times, inputs = (
            adjoints[b],
            all_times[b % len(all_times)],
            all_inputs[b % len(all_inputs)],
        )
        t, h = cursors[b, TIME], cursors[b, STEP]
        row, step, fresh = int(cursors[b, ROW]), int(cursors[b, TAKEN]), True
        while row > 0 and count + 3 <= len(places):
            begin, moving = times[row - 1], False
            for j in range(d):
                moving = moving or a[j] != 0
            if t <= begin or not moving:
                t, row, fresh = begin, row - 1, fresh or len(u) > 0 or not moving
                for j in range(d):
                    a[j] += pulls[b, row, j]
                continue
            while steps[step, 1] >= t:
                step -= 1
            parts = np.ceil((t - begin) / min(h, longest[step]))
            dt, at = (t - begin) / parts, step
            # A step starts on the last one's node, unless the input may jump there.
            slot = count if fresh else count - 1
            for node in range(0 if fresh else 1, 3):
                now = max(t - node * dt / 2, begin)
                while steps[at, 1] > now:
                    at -= 1
                place, share = places[slot + node], (now - begin) / (times[row] - begin)
                since = (now - steps[at, 1]) / steps[at, 2]
                _interpolate(tape[at, 7], tape[at], steps[at, 2], since, place)
                _input(inputs, held, row, share, u)
                _rate(model, work, place, u, stages[4], jacobians[node], True)
                labels[slot + node, 0], labels[slot + node, 1] = b, row
                labels[slot + node, 2] = share
            error = _step_back(jacobians, a, dt, units, stages) / tolerance
            growth = min(max(0.9 * error**-0.25, 0.2), 5.0) if 0 < error < 1e300 else 5.0
            h = max(h, dt * growth) if growth > 1 else dt * growth
            if error > 1 and growth < 1 and t - h < t:  # an adjoint that overflowed goes on
                continue
            for j in range(d):
                weights[slot, j] = dt / 6 * a[j] + (0.0 if fresh else weights[slot, j])
                weights[slot + 1, j] = dt / 3 * (stages[0, j] + stages[1, j])
                weights[slot + 2, j] = dt / 6 * stages[2, j]
                a[j] = stages[3, j]
            _copy(jacobians[2], jacobians[0])
            t, count, fresh = t - dt if parts > 1 and t - dt < t else begin, slot + 3, False
        cursors[b, TIME], cursors[b, STEP], cursors[b, ROW], cursors[b, TAKEN] = t, h, row, step
    return count
