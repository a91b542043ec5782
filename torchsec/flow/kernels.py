"""The field and its integrator as compiled loops. `compiled.py` is their interface.

The method is Dormand and Prince's 5(4) pair with Shampine's interpolant. Sensitivities come
from Magnus's fourth-order rule on each accepted step. All that is compiled stays in this file,
because Numba's cache notices no change in another.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.integrate import RK45

_A, _B, _C, _E, _P = (np.ascontiguousarray(x) for x in (RK45.A, RK45.B, RK45.C, RK45.E, RK45.P))
GAUSS_NODES = 0.5 + np.array([-1.0, 1.0]) / math.sqrt(12)
_TAYLOR = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])
# Every shortcut but those that assume finite numbers: a failed orbit must show as NaN.
_CHECKED = {"reassoc", "contract", "arcp", "nsz"}
# The columns of an orbit's cursor, which lets it pause and go on.
TIME, STEP, ROW, TAKEN, TRIED = range(5)


def _compiled(fastmath: Any = _CHECKED, inline: str = "never") -> Callable[[Callable], Callable]:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy", "inline": inline}

    def decorate(function: Callable) -> Callable:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder can be written to
            return numba.njit(**options)(function)

    return decorate


@_compiled(fastmath=True)
def _softmax(keys: Any, bias: Any, y: Any, weights: Any) -> float:
    """Fill in the weights, not yet normalised, and return their sum."""
    n = len(bias)
    for i in range(n):
        weights[i] = bias[i]
    for j in range(len(y)):
        coordinate = y[j]
        for i in range(n):
            weights[i] += coordinate * keys[j, i]
    top = weights[0]
    for i in range(n):
        top = weights[i] if weights[i] > top else top
    total = 0.0
    for i in range(n):
        # The C library's exp does not vectorise. This is 2^k times a Taylor series.
        x = weights[i] - top
        x = x if x > -200.0 else -200.0
        k = np.int32(x * 1.4426950408889634 - 0.5)
        rest, series = x - k * 0.6931471805599453, 0.0
        for power in range(13):
            series = series * rest + _TAYLOR[power]
        weights[i] = series * np.int64((np.int64(k) + 1023) << 52).view(np.float64)
        total += weights[i]
    return total


@_compiled()
def _rate(model: Any, work: Any, y: Any, u: Any, out: Any, jacobian: Any, linear: bool) -> float:
    """The velocity at a centred state, and its Jacobian if `linear`. Returns the gate's share."""
    keys, bias, values, gate, numbers, axes, tree, trend, anchors, n_driven = model
    weights, mixed, drive, shift, variables, powers, slopes, summed = work
    attraction, recall, gate_bias = numbers[0], numbers[1], numbers[2]
    d, n, q, k = len(y), len(bias), tree.shape[1], len(u)
    blocks = len(values) // d - 1
    for j in range(k):
        drive[1 + j] = u[j]
    for a in range(len(anchors)):
        squared = 0.0
        for j in range(k):
            squared += (u[j] - anchors[a, j]) ** 2
        drive[1 + k + a] = math.exp(-squared)

    share, logit = 1 / _softmax(keys, bias, y, weights), gate_bias
    for j in range(d):
        mean, arrow = 0.0, 0.0
        for i in range(n):
            mean += weights[i] * values[j, i]
            arrow += weights[i] * values[d + j, i]
        for block in range(1, blocks):
            part = 0.0
            for i in range(n):
                part += weights[i] * values[(1 + block) * d + j, i]
            arrow += drive[block] * part
        shift[j], out[j] = mean * share - y[j], arrow * share
        logit += gate[j] * shift[j] ** 2
    far = 1 / (1 + math.exp(-logit)) if recall > 0 else 0.0

    if linear:
        for j in range(d):
            for i in range(n):
                mixed[i] = values[d + j, i] - out[j]
            for block in range(1, blocks):
                for i in range(n):
                    mixed[i] += drive[block] * values[(1 + block) * d + j, i]
            for column in range(d):
                slope = 0.0
                for i in range(n):
                    slope += weights[i] * mixed[i] * keys[column, i]
                jacobian[j, column] = slope * share
            jacobian[j, j] -= attraction

    if q and far < 1:
        for v in range(len(axes)):
            variables[v] = 0.0
            for j in range(d):
                variables[v] += axes[v, j] * y[j]
        for m in range(1, q):
            powers[m] = powers[tree[0, m]] * variables[tree[1, m]]
        if linear:
            for m in range(1, q):
                parent, v = tree[0, m], tree[1, m]
                for j in range(d):
                    slopes[j, m] = slopes[j, parent] * variables[v] + powers[parent] * axes[v, j]
        for j in range(d):
            for m in range(q):
                summed[m] = trend[j, m]
            for block in range(1, len(drive)):
                for m in range(n_driven):
                    summed[m] += drive[block] * trend[j, q + (block - 1) * n_driven + m]
            value = 0.0
            for m in range(q):
                value += summed[m] * powers[m]
            out[j] += value
            for column in range(d if linear else 0):
                slope = 0.0
                for m in range(q):
                    slope += summed[m] * slopes[column, m]
                jacobian[j, column] += slope

    for j in range(d):
        out[j] -= attraction * y[j]
    # Among the data the gate's share is below 1e-6, which no sensitivity needs.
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
    return far


@_compiled()
def _multiply(a: Any, b: Any, out: Any, factor: float, diagonal: float) -> None:
    """out = factor * a @ b + diagonal * I."""
    d = len(a)
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = factor * total
        out[i, i] += diagonal


@_compiled()
def _exponential(a: Any, out: Any, spare: Any) -> None:
    """A series for a quarter of `a`, squared twice: an explicit method's steps keep `a` small."""
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = a[i, j] / 20 + (i == j)
    _multiply(a, out, spare, 1 / 16, 1.0)
    _multiply(a, spare, out, 1 / 12, 1.0)
    _multiply(a, out, spare, 1 / 8, 1.0)
    _multiply(a, spare, out, 1 / 4, 1.0)
    _multiply(out, out, spare, 1.0, 0.0)
    _multiply(spare, spare, out, 1.0, 0.0)


@_compiled()
def _interpolate(y: Any, stages: Any, h: float, share: float, out: Any) -> None:
    for j in range(len(y)):
        out[j] = y[j]
    for s in range(7):
        weight = h * share * (_P[s, 0] + share * (_P[s, 1] + share * (_P[s, 2] + share * _P[s, 3])))
        for j in range(len(y)):
            out[j] += weight * stages[s, j]


@_compiled()
def _input(inputs: Any, held: Any, row: int, share: float, u: Any) -> None:
    """The inputs at a share of the way to `row` from the one before."""
    for j in range(len(u)):
        last = inputs[row - 1, j]
        u[j] = last if held[j] else last + share * (inputs[row, j] - last)


@_compiled()
def advance(
    model: Any,
    task: Any,
    states: Any,
    cursors: Any,
    orbits: Any,
    record: Any,
    first: int,
    last: int,
    budget: int,
) -> None:
    """Move orbits `first` to `last` on, until they end or `budget` steps have been tried."""
    all_times, all_inputs, held, tolerances, most_steps, stops = task
    carried, offsets, nodes, kicks, transitions, ends = record
    d, k, n, q = states.shape[1], len(held), len(model[1]), max(model[6].shape[1], 1)
    linear, recorded, n_rows = len(carried) > 0, len(offsets) > 0, all_times.shape[1]
    work = (
        np.empty(n),
        np.empty(n),
        np.ones(1 + k + len(model[8])),
        np.empty(d),
        np.empty(len(model[5])),
        np.ones(q),
        np.zeros((d, q)),
        np.empty(q),
    )
    stages, trial, rate, u = np.empty((7, d)), np.empty(d), np.empty(d), np.empty(k)
    slopes, size = (np.empty((2, d, d)), d) if linear else (np.empty((2, 0, 0)), 0)
    exponent, step, spare = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    total, unused = np.empty((size, size)), slopes[0]
    for b in range(first, last):
        y, times, inputs = states[b], all_times[b % len(all_times)], all_inputs[b % len(all_inputs)]
        t, h, row = cursors[b, TIME], cursors[b, STEP], int(cursors[b, ROW])
        taken, tried, fresh = int(cursors[b, TAKEN]), cursors[b, TRIED], True
        for i in range(size):
            for j in range(size):
                total[i, j] = carried[b, min(row, n_rows - 1), i, j]
        while row < n_rows and budget > 0:
            if times[row] <= t:
                for j in range(d):
                    orbits[b, row, j] = y[j]
                for i in range(size):
                    for j in range(size):
                        carried[b, row, i, j] = total[i, j]
                if recorded:
                    ends[b, row] = taken
                row, fresh = row + 1, fresh or k > 0
                continue
            goal = times[row] if stops else times[n_rows - 1]
            # Equal steps to the next stop, so that the last is no sliver.
            count = np.ceil((goal - t) / h) if stops or goal - t < h else 0.0
            dt, length = (goal - t) / count if count else h, times[row] - times[row - 1]
            for s in range(0 if fresh else 1, 7):
                for j in range(d):
                    change = 0.0
                    for r in range(s):
                        change += (_A[s, r] if s < 6 else _B[r]) * stages[r, j]
                    trial[j] = y[j] + dt * change
                at = t + dt * (_C[s] if s < 6 else 1.0)
                _input(inputs, held, row, (at - times[row - 1]) / length, u)
                _rate(model, work, trial, u, rate, unused, False)
                for j in range(d):
                    stages[s, j] = rate[j]
            error, fresh, tried, budget = 0.0, False, tried + 1, budget - 1
            for j in range(d):
                change = 0.0
                for s in range(7):
                    change += _E[s] * stages[s, j]
                # The second term lets an orbit far from the data take steps of its own size.
                error += (dt * change / (tolerances[j] + 1e-12 * abs(y[j]))) ** 2 / d
            growth = min(max(0.9 * error**-0.1, 0.2), 5.0) if error < 1e300 else 0.2
            h = max(h, dt * growth) if growth > 1 else dt * growth
            if tried > most_steps or not t + h > t:
                row = n_rows  # the rows that are left stay NaN
            if not error <= 1 or row == n_rows:
                continue
            end = goal if count == 1 else t + dt
            while not stops and times[row] < end:
                _interpolate(y, stages, dt, (times[row] - t) / dt, orbits[b, row])
                row += 1
            at_step = offsets[b] + taken if recorded else 0
            keep = recorded and at_step < offsets[b + 1]
            for node in range(2 if linear else 0):
                _interpolate(y, stages, dt, GAUSS_NODES[node], work[3])
                place = work[3].copy()
                _input(inputs, held, row, (t + GAUSS_NODES[node] * dt - times[row - 1]) / length, u)
                far = _rate(model, work, place, u, rate, slopes[node], True)
                if keep:
                    for j in range(d + k):
                        nodes[at_step, node, j] = place[j] if j < d else u[j - d]
                    nodes[at_step, node, d + k] = dt / 2 * (1 - far)
            for node in range(2 if keep else 0):
                # From the node to the step's end, with the Jacobian midway between them.
                rest = 1 - GAUSS_NODES[node]
                blend = (1 - rest / 2 - GAUSS_NODES[0]) / (GAUSS_NODES[1] - GAUSS_NODES[0])
                for i in range(d):
                    for j in range(d):
                        middle = slopes[0, i, j] + blend * (slopes[1, i, j] - slopes[0, i, j])
                        exponent[i, j] = rest * dt * middle
                _exponential(exponent, kicks[at_step, node], spare)
            if linear:
                _multiply(slopes[1], slopes[0], step, dt * dt / math.sqrt(48), 0.0)
                _multiply(slopes[0], slopes[1], spare, dt * dt / math.sqrt(48), 0.0)
                for i in range(d):
                    for j in range(d):
                        mean = dt * (slopes[0, i, j] + slopes[1, i, j]) / 2
                        exponent[i, j] = mean + step[i, j] - spare[i, j]
                _exponential(exponent, step, spare)
                _multiply(step, total, spare, 1.0, 0.0)
                for i in range(d):
                    for j in range(d):
                        total[i, j] = spare[i, j]
                        if keep:
                            transitions[at_step, i, j] = step[i, j]
            for j in range(d):
                y[j], stages[0, j] = trial[j], stages[6, j]
            t, taken = end, taken + 1
        for i in range(size if row < n_rows else 0):
            for j in range(size):
                carried[b, row, i, j] = total[i, j]
        cursors[b, TIME], cursors[b, STEP], cursors[b, ROW] = t, h, row
        cursors[b, TAKEN], cursors[b, TRIED] = taken, tried


@_compiled(fastmath=True)
def accumulate(
    steps: Any, features: Any, readouts: Any, rows: Any, out: Any, first: int, last: int
) -> None:
    """The derivatives of readouts (B, R, m, d) at `rows` (R,) in the coefficients (d, F).

    They go into `out`, (B, at least R * m, at least d * F).
    """
    offsets, kicks, transitions, ends = steps
    d, count, m = kicks.shape[2], features.shape[2], readouts.shape[2]
    now, after = np.empty((d, d * count)), np.empty((d, d * count))
    for b in range(first, last):
        now[:] = 0.0
        at = offsets[b]
        for r in range(len(rows)):
            while at < min(offsets[b] + ends[b, rows[r]], offsets[b + 1]):
                early, late = features[at, 0], features[at, 1]
                for i in range(d):
                    for j in range(d):
                        target = after[i, j * count : (j + 1) * count]
                        one, two = kicks[at, 0, i, j], kicks[at, 1, i, j]
                        for f in range(count):
                            target[f] = one * early[f] + two * late[f]
                    for j in range(d):
                        factor = transitions[at, i, j]
                        for p in range(d * count):
                            after[i, p] += factor * now[j, p]
                now, after, at = after, now, at + 1
            for i in range(m):
                target = out[b, r * m + i]
                for j in range(d):
                    factor = readouts[b, r, i, j]
                    for p in range(d * count if factor != 0 else 0):
                        target[p] += factor * now[j, p]
