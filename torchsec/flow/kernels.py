"""The field and its integrator as compiled loops. `compiled.py` is their interface.

The method is Dormand and Prince's 5(4) pair with Shampine's interpolant. Sensitivities come
from Magnus's fourth-order rule on each accepted step. Nothing here allocates or checks an index.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from torchsec.flow.held_kernels import _held
from torchsec.flow.jit import _compiled
from torchsec.flow.vector_kernels import _add, _dot, _product, _softmax

# The seventh stage is the step's end, and the next step's first.
_A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_C, _E, _P = np.r_[RK45.C, 1.0], np.ascontiguousarray(RK45.E), np.ascontiguousarray(RK45.P)
GAUSS_NODES = 0.5 + np.array([-1.0, 1.0]) / math.sqrt(12)
# The columns of an orbit's cursor, which lets it pause and go on.
TIME, STEP, ROW, TAKEN, TRIED = range(5)


def scratch(model: Any, d: int, k: int, linear: bool) -> tuple[Any, ...]:
    """What one thread's call of `advance` writes on."""
    n, q, size = len(model[1]), max(model[6].shape[1], 1), d * linear
    kernel = np.ones(n), np.empty(n), np.ones(1 + k + len(model[8])), np.empty(d)
    trend = np.empty(len(model[5])), np.ones(q), np.zeros((d, q)), np.empty(q)
    _, tree, _, _, table, _, bias = model[10]
    jets = np.ones(tree.shape[1]), np.empty(len(table) * (1 + d)), np.empty((2, len(bias)))
    held = *jets, np.ones((8, 1 + d)), np.zeros(d, np.int64)
    return (*kernel, *trend, held), np.empty((10, d)), np.empty(k), np.empty((6, size, size))


@_compiled()
def _rate(model: Any, work: Any, y: Any, u: Any, out: Any, jacobian: Any, linear: bool) -> None:
    """The velocity at a centred state, and its Jacobian if `linear`."""
    keys, bias, values, gate, numbers, axes, tree, trend, anchors, n_driven, hold = model
    weights, mixed, drive, shift, variables, powers, slopes, summed, held = work
    attraction, recall, gate_bias = numbers[0], numbers[1], numbers[2]
    d, n, q, k = len(y), len(bias), tree.shape[1], len(u)
    blocks = len(values) // d - 1
    for j in range(k):
        drive[1 + j] = u[j]
    for a in range(len(anchors)):
        squared = 0.0
        for j in range(k):
            squared += (u[j] - anchors[a, j]) * (u[j] - anchors[a, j])
        drive[1 + k + a] = math.exp(-squared)

    # With one landmark the kernel part is a constant.
    share, logit = 1 / _softmax(keys, bias, y, weights) if n > 1 else 1.0, gate_bias
    for j in range(d):
        mean, arrow = _dot(weights, values[j]) if recall > 0 else 0.0, 0.0
        for block in range(blocks if j < numbers[3] else 0):
            arrow += drive[block] * _dot(weights, values[(1 + block) * d + j])
        shift[j], out[j] = mean * share - y[j], arrow * share
        logit += gate[j] * shift[j] * shift[j]
    far = 1 / (1 + math.exp(-logit)) if recall > 0 else 0.0

    for j in range(d if linear else 0):
        bent = j < numbers[3] and n > 1
        for i in range(n if bent else 0):
            mixed[i] = weights[i] * (values[d + j, i] - out[j])
        for block in range(1, blocks if bent else 0):
            for i in range(n):
                mixed[i] += weights[i] * drive[block] * values[(1 + block) * d + j, i]
        for column in range(d):
            jacobian[j, column] = _dot(mixed, keys[column]) * share if bent else 0.0
        jacobian[j, j] -= attraction

    if q and far < 1:
        for v in range(len(axes)):
            variables[v] = _dot(axes[v], y)
        for m in range(1, q):
            parent, v = tree[0, m], tree[1, m]
            powers[m] = powers[parent] * variables[v]
            for j in range(d if linear else 0):
                slopes[j, m] = slopes[j, parent] * variables[v] + powers[parent] * axes[v, j]
        for j in range(d):
            for m in range(q):
                summed[m] = trend[j, m]
            for block in range(1, len(drive)):
                at = q + (block - 1) * n_driven
                _add(summed, drive[block], trend[j, at : at + n_driven])
            out[j] += _dot(summed, powers)
            for column in range(d if linear else 0):
                jacobian[j, column] += _dot(summed, slopes[column])

    for j in range(d):
        out[j] -= attraction * y[j]
    if len(hold[2]) and far < 1:
        _held(hold, held, y, out, jacobian, linear)
    # Among the data the blend weight is below 1e-6, which no sensitivity needs.
    for column in range(d if linear and far > 1e-7 else 0):
        d_far = 0.0
        for j in range(d):
            slope = 0.0
            for i in range(n):
                slope += weights[i] * (values[j, i] - shift[j] - y[j]) * keys[column, i]
            slope = slope * share - (j == column)
            d_far += 2 * far * (1 - far) * gate[j] * shift[j] * slope
            jacobian[j, column] += far * (recall * slope - jacobian[j, column])
        for j in range(d):
            jacobian[j, column] += (recall * shift[j] - out[j]) * d_far
    for j in range(d):
        out[j] += far * (recall * shift[j] - out[j])


@_compiled()
def _multiply(a: Any, b: Any, out: Any, factor: float, diagonal: float) -> None:
    """out = factor * a @ b + diagonal * I."""
    _product(a, b, out, factor, 0.0)
    for i in range(len(a)):
        out[i, i] += diagonal


@_compiled()
def _copy(matrix: Any, out: Any) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = matrix[i, j]


@_compiled()
def _exponential(a: Any, units: Any, out: Any, spare: Any) -> None:
    """A series for a small share of `a`, then squarings. At rest, a step can be very long."""
    size, share, quarterings = 0.0, 1.0, 0
    for i in range(len(a)):
        for j in range(len(a)):
            entry = a[i, j] * units[j] / units[i]
            size += entry * entry
    while size * share * share > 0.1 and quarterings < 30:
        share, quarterings = share / 4, quarterings + 1
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = a[i, j] * share / 5 + (i == j)
    for power in range(4, 0, -2):
        _multiply(a, out, spare, share / power, 1.0)
        _multiply(a, spare, out, share / (power - 1), 1.0)
    for _ in range(quarterings):
        _multiply(out, out, spare, 1.0, 0.0)
        _multiply(spare, spare, out, 1.0, 0.0)


@_compiled()
def _carry(matrices: Any, dt: float, units: Any) -> None:
    """Move `total` over a step, from the Jacobians at its two Gauss nodes."""
    early, late, exponent = matrices[0], matrices[1], matrices[2]
    step, spare, total = matrices[3], matrices[4], matrices[5]
    for i in range(len(step)):
        for j in range(len(step)):
            bracket = 0.0
            for k in range(len(step)):
                bracket += late[i, k] * early[k, j] - early[i, k] * late[k, j]
            middle = (early[i, j] + late[i, j]) / 2
            exponent[i, j] = dt * middle + dt * dt / math.sqrt(48) * bracket
    _exponential(exponent, units, step, spare)
    _multiply(step, total, spare, 1.0, 0.0)
    _copy(spare, total)


@_compiled()
def _interpolate(y: Any, stages: Any, h: float, share: float, out: Any) -> None:
    for j in range(len(y)):
        change = 0.0
        for s in range(7):
            weight = _P[s, 0] + share * (_P[s, 1] + share * (_P[s, 2] + share * _P[s, 3]))
            change += weight * stages[s, j]
        out[j] = y[j] + h * share * change


@_compiled()
def _input(inputs: Any, held: Any, row: int, share: float, u: Any) -> None:
    """The inputs at a share of the way to `row` from the one before."""
    for j in range(len(u)):
        last = inputs[row - 1, j]
        u[j] = last if held[j] else last + share * (inputs[row, j] - last)


@_compiled()
def _attempt(
    model: Any, space: Any, y: Any, signal: Any, span: Any, fresh: bool, tolerances: Any
) -> float:
    """One step from y to `stages[7]`. Returns its squared error, in tolerances.

    `span` is the row ahead, the time since the one before, the step, and the time between them.
    """
    work, stages, u, matrices = space
    inputs, held = signal
    row, since, dt, length = span
    d, trial, error = len(y), stages[7], 0.0
    for s in range(0 if fresh else 1, 7):
        for j in range(d):
            change = 0.0
            for r in range(s):
                change += _A[s, r] * stages[r, j]
            trial[j] = y[j] + dt * change
        _input(inputs, held, row, (since + dt * _C[s]) / length, u)
        _rate(model, work, trial, u, stages[s], matrices[0], False)
    for j in range(d):
        change = 0.0
        for s in range(7):
            change += _E[s] * stages[s, j]
        # The second term lets an orbit far from the data take steps of its own size.
        change *= dt / (tolerances[j] + 1e-12 * abs(y[j]))
        error += change * change / d
    return error


@_compiled()
def _next_step(h: float, dt: float, error: float) -> float:
    growth = min(max(0.9 * error**-0.1, 0.2), 5.0) if error < 1e300 else 0.2
    return max(h, dt * growth) if growth > 1 else dt * growth


@_compiled()
def advance(
    model: Any,
    task: Any,
    states: Any,
    cursors: Any,
    orbits: Any,
    carried: Any,
    space: Any,
    record: Any,
    first: int,
    last: int,
    budget: int,
) -> int:
    """Move orbits `first` to `last` on, until they end or `budget` steps have been tried.

    `record` is empty, or has room for that many steps of a `Tape`. Returns how many it holds.
    """
    (steps, tape), recorded = record, 0
    all_times, all_inputs, held, tolerances, most_steps, stops, jumps = task
    work, stages, u, matrices = space
    d, k, n_rows, trial, total = states.shape[1], len(u), all_times.shape[1], stages[7], matrices[5]
    linear, jumping = len(carried) > 0, len(jumps) > 0
    for b in range(first, last):
        y, times, inputs = states[b], all_times[b % len(all_times)], all_inputs[b % len(all_inputs)]
        t, h, row = cursors[b, TIME], cursors[b, STEP], int(cursors[b, ROW])
        taken, tried, fresh = int(cursors[b, TAKEN]), cursors[b, TRIED], True
        if linear and row < n_rows:  # a pause leaves it in the next row
            _copy(carried[b, row], total)
        while row < n_rows and budget > 0:
            if times[row] <= t:
                for j in range(d):
                    y[j] += jumps[b, row, j] if jumping else 0.0
                    orbits[b, row, j] = y[j]
                if linear:
                    _copy(total, carried[b, row])
                row, fresh = row + 1, fresh or k > 0 or jumping
                continue
            goal = times[row] if stops else times[n_rows - 1]
            # Equal steps to the next stop, so that the last is no sliver.
            count = np.ceil((goal - t) / h) if stops or goal - t < h else 0.0
            dt, length = (goal - t) / count if count else h, times[row] - times[row - 1]
            span = row, t - times[row - 1], dt, length
            error = _attempt(model, space, y, (inputs, held), span, fresh, tolerances)
            h, fresh, tried, budget = _next_step(h, dt, error), False, tried + 1, budget - 1
            if tried > most_steps or not t + h > t:
                row = n_rows  # the rows that are left stay NaN
            if not error <= 1 or row == n_rows:
                continue
            # Rounding must not carry the end past the last row.
            end = goal if count == 1 else min(t + dt, goal)
            while not stops and times[row] < end:
                _interpolate(y, stages, dt, (times[row] - t) / dt, orbits[b, row])
                row += 1
            if linear:
                place, rate = stages[8], stages[9]
                for node in range(2):
                    share = GAUSS_NODES[node]
                    _interpolate(y, stages, dt, share, place)
                    _input(inputs, held, row, (t + share * dt - times[row - 1]) / length, u)
                    _rate(model, work, place, u, rate, matrices[node], True)
                _carry(matrices, dt, tolerances)
            if len(tape):
                steps[recorded, 0], steps[recorded, 1], steps[recorded, 2] = b, t, dt
                for j in range(d):
                    for s in range(7):
                        tape[recorded, s, j] = stages[s, j]
                    tape[recorded, 7, j] = y[j]
                recorded += 1
            for j in range(d):
                y[j], stages[0, j] = trial[j], stages[6, j]
            t, taken = end, taken + 1
        if linear and row < n_rows:
            _copy(total, carried[b, row])
        cursors[b, TIME], cursors[b, STEP], cursors[b, ROW] = t, h, row
        cursors[b, TAKEN], cursors[b, TRIED] = taken, tried
    return recorded
