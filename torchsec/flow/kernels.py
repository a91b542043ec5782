"""The field and its integrator as compiled loops. `compiled.py` is their interface.

The method is Dormand and Prince's 5(4) pair with Shampine's interpolant. Sensitivities come
from Magnus's fourth-order rule on each accepted step. Nothing here allocates or checks an index.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from torchsec.flow.hold import CRITICAL
from torchsec.flow.jit import _compiled
from torchsec.geometry.invariants.normals import FLAT

# The seventh stage is the step's end, and the next step's first.
_A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_C, _E, _P = np.r_[RK45.C, 1.0], np.ascontiguousarray(RK45.E), np.ascontiguousarray(RK45.P)
GAUSS_NODES = 0.5 + np.array([-1.0, 1.0]) / math.sqrt(12)
_TAYLOR = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])
_MAGNITUDE = 2**63 - 1  # all bits but the sign: flipped, they put negative floats in order
_NUDGE = 1e-7  # in standard deviations: a forward difference's step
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
def _dot(a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_compiled()
def _add(out: Any, factor: float, values: Any) -> None:
    for i in range(len(values)):
        out[i] += factor * values[i]


@_compiled(fastmath=True)
def _softmax(keys: Any, bias: Any, y: Any, weights: Any) -> float:
    """Fill in the weights, not yet normalised, and return their sum."""
    n = len(bias)
    for i in range(n):
        weights[i] = bias[i]
    for j in range(len(y)):
        _add(weights, y[j], keys[j])
    # The greatest of integers vectorises, and that of floats does not.
    greatest: Any = -_MAGNITUDE
    for i in range(n):
        bits = np.float64(weights[i]).view(np.int64)
        greatest = max(greatest, bits ^ (bits >> 63 & _MAGNITUDE))
    top = np.int64(greatest ^ (greatest >> 63 & _MAGNITUDE)).view(np.float64)
    total = 0.0
    for i in range(n):
        # The C library's exp does not vectorise. This is 2^k times a Taylor series.
        x = weights[i] - top
        x = x if x > -200.0 else -200.0
        k = np.int32(x * 1.4426950408889634 - 0.5)
        rest = x - k * 0.6931471805599453
        square, even, odd = rest * rest, _TAYLOR[0], 0.0
        for power in range(6):  # two short chains run side by side
            even = even * square + _TAYLOR[2 * power + 2]
            odd = odd * square + _TAYLOR[2 * power + 1]
        weights[i] = (even + rest * odd) * np.int64((np.int64(k) + 1023) << 52).view(np.float64)
        total += weights[i]
    return total


@_compiled()
def _jets(hold: Any, work: Any, x: Any) -> None:
    """Each invariant's value and gradient, end to end, at (1, standardized state)."""
    numbers, tree, _, derivatives, table, keys, bias = hold
    lower, jets, weights, mixed, width = work[0], work[1], work[2][0], work[2][1], len(x)
    for i in range(len(jets)):
        jets[i] = derivatives[0, i]
    for k in range(1, len(lower)):
        lower[k] = lower[tree[0, k]] * x[1 + tree[1, k]]
        _add(jets, lower[k], derivatives[k])
    for at in range(0, len(jets), width):  # Euler's theorem
        jets[at] = _dot(jets[at : at + width], x) / numbers[3]
    if len(bias):
        share = 1 / _softmax(keys, bias, x[1:], weights)
        for i in range(len(table)):
            mean = _dot(weights, table[i]) * share
            for n in range(len(bias)):
                mixed[n] = weights[n] * (table[i, n] - mean)
            jets[i * width] += mean
            for j in range(width - 1):
                jets[i * width + 1 + j] += _dot(mixed, keys[j]) * share


@_compiled()
def _normalise(jet: Any, out: Any) -> None:
    scale = 1 / math.sqrt(_dot(jet[1:], jet[1:]) + FLAT**2)
    for j in range(len(jet)):
        out[j] = scale * jet[j]


@_compiled()
def _steepest(jets: Any, width: int, first: int, last: int) -> int:
    best, longest = first, 0.0
    for i in range(first, last):
        slope = jets[i * width + 1 : (i + 1) * width]
        square = _dot(slope, slope)
        if square > longest:
            best, longest = i, square
    return best


@_compiled(inline=False)
def _project(hold: Any, work: Any, x: Any, f: Any, out: Any, pivoting: bool) -> None:
    """Gram-Schmidt on the jets, as in `normals_of`. Without `pivoting`, in the last order."""
    numbers, jets, pivots, width = hold[0], work[1], work[4], len(x)
    row, other, offset = work[3][0], work[3][1], work[3][2, 1:]
    n_fixed, split, count = int(numbers[0]), int(numbers[2]), len(jets) // width
    _jets(hold, work, x)
    for j in range(width - 1):
        out[j], offset[j] = f[j], 0.0
    for index in range(n_fixed + int(numbers[1])):
        fixed = index < n_fixed
        first, last = 0 if fixed else split, split if fixed else count
        if last - first > numbers[0 if fixed else 1]:
            if pivoting:
                pivots[index] = _steepest(jets, width, first, last)
            _normalise(jets[pivots[index] * width : (pivots[index] + 1) * width], row)
            for j in range(width):
                other[j] = 0.0
            for i in range(first, last):
                jet = jets[i * width : (i + 1) * width]
                _add(other, _dot(jet[1:], row[1:]), jet)
            _normalise(other, row)
        else:
            first = index if fixed else split + index - n_fixed
            _normalise(jets[first * width : (first + 1) * width], row)
        square = 0.0
        for i in range(first, count):
            jet = jets[i * width : (i + 1) * width]
            overlap = _dot(jet[1:], row[1:])
            _add(jet, -overlap, row)
            square += overlap * overlap
        weight = 1.0 if fixed else square * square / (square * square + CRITICAL**4)
        _add(out, -weight * _dot(f, row[1:]), row[1:])
        _add(offset, row[0] * fixed, row[1:])
    _add(out, -numbers[5] / math.sqrt(1 + _dot(offset, offset)), offset)


@_compiled(inline=False)
def _held(hold: Any, work: Any, y: Any, out: Any, jacobian: Any, linear: bool) -> None:
    """Hold a velocity to the invariants. Its Jacobian follows by forward differences."""
    shifts, scales, limit, d, spare = hold[2][0], hold[2][1], hold[0][4], len(y), work[3]
    x, f, held, nudged, moved = spare[3], spare[4, :d], spare[5, :d], spare[6, :d], spare[7, :d]
    for j in range(d):
        x[1 + j] = min(max((y[j] + shifts[j]) / scales[j], -limit), limit)
        f[j] = out[j] / scales[j]
    _project(hold, work, x, f, held, True)
    for column in range(d if linear else 0):
        before, step = x[1 + column], _NUDGE * scales[column]
        for j in range(d):
            nudged[j] = f[j] + step * jacobian[j, column] / scales[j]
        x[1 + column] = before + _NUDGE
        _project(hold, work, x, nudged, moved, False)
        x[1 + column] = before
        for j in range(d):
            jacobian[j, column] = (moved[j] - held[j]) * scales[j] / step
    for j in range(d):
        out[j] = held[j] * scales[j]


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
    d = len(a)
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = factor * total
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
