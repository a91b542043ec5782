"""The filter, its smoother and its sensitivities as compiled loops. `kalman.py` is their interface.

A row's cells are taken one at a time (the univariate treatment), so a missing one
is skipped and nothing is inverted. Nothing here allocates or checks an index.
"""

import math
from typing import Any

from torchsec.flow.jit import _compiled
from torchsec.flow.kernels import (
    _attempt,
    _copy,
    _input,
    _interpolate,
    _next_step,
    _rate,
)
from torchsec.flow.vector_kernels import _add, _dot, _product

# An innovation beyond five standard deviations is an outlier, whose loss grows as a logarithm.
OUTLIER = 25.0


@_compiled()
def _sandwich(a: Any, middle: Any, out: Any, factor: float, kept: float, spare: Any) -> None:
    """out = factor * a @ middle @ a.T + kept * out, for a symmetric `middle`."""
    d = len(a)
    for i in range(d):
        for j in range(d):
            spare[i, j] = _dot(a[i], middle[j])
    for i in range(d):
        for j in range(i + 1):
            out[i, j] = factor * _dot(spare[i], a[j]) + (out[i, j] if kept else 0.0)
            out[j, i] = out[i, j]


@_compiled()
def _fill(out: Any, diagonal: float) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = diagonal if i == j else 0.0


@_compiled()
def _discretise(jacobian: Any, h: float, units: Any, move: Any, kick: Any, spare: Any) -> None:
    """move = exp(J h), and kick = its integral over the step: a series, then doublings."""
    d, size, doublings = len(jacobian), 0.0, 0
    for i in range(d):
        for j in range(d):
            size += (jacobian[i, j] * units[j] / units[i]) ** 2
    while size * h * h > 0.3 and doublings < 60:
        h, doublings = h / 2, doublings + 1
    for i in range(d):
        for j in range(d):
            kick[i, j] = h * (jacobian[i, j] * h / 4 + (i == j))
    _fill(spare, h)
    _product(jacobian, kick, spare, h / 3, 1.0)
    _fill(kick, h)
    _product(jacobian, spare, kick, h / 2, 1.0)
    _fill(move, 1.0)
    _product(jacobian, kick, move, 1.0, 1.0)
    for _ in range(doublings):
        _copy(kick, spare)
        _product(move, spare, kick, 1.0, 1.0)
        _copy(move, spare)
        _product(spare, spare, move, 1.0, 0.0)


@_compiled()
def _predict(model: Any, task: Any, steps: Any, space: Any, y: Any, row: int, h: float) -> Any:
    """Move y to `row` from the one before. The field is linearised in the middle of each step.

    Returns the integrator's next step, which is 0 if it failed, and its number of tries.
    """
    times, inputs, held, offsets, tolerances, most_tries = task
    nodes, moves, kicks = steps
    work, stages, u, matrices = space
    d, count, length = len(y), offsets[row + 1] - offsets[row], times[row] - times[row - 1]
    t, done, tries = 0.0, 0, 0
    while t < length:
        left = math.ceil((length - t) / h)
        dt = (length - t) / left
        error = _attempt(
            model, space, y, (inputs, held), (row, t, dt, length), not tries, tolerances
        )
        h, tries = _next_step(h, dt, error), tries + 1
        if tries > most_tries * count or not h > 1e-12 * length:
            return 0.0, tries
        if not error <= 1:
            continue
        end = length if left == 1 else t + dt
        while done < count and (done + 0.5) * length / count <= end:
            at, share = offsets[row] + done, (done + 0.5) / count
            _interpolate(y, stages, dt, (share * length - t) / dt, stages[8])
            _input(inputs, held, row, share, u)
            _rate(model, work, stages[8], u, stages[9], matrices[1], True)
            _discretise(
                matrices[1], length / count, tolerances, moves[done], kicks[at], matrices[2]
            )
            for j in range(d + len(u)):
                nodes[at, j] = stages[8, j] if j < d else u[j - d]
            done += 1
        for j in range(d):
            y[j], stages[0, j] = stages[7, j], stages[6, j]
        t = end
    return h, tries


@_compiled()
def _update(covariance: Any, c: Any, noise: float, gain: Any, spare: Any) -> None:
    """Joseph's form for one cell, P = (I - k c) P (I - k c)' + r k k', which stays positive."""
    d = len(c)
    for i in range(d):
        spare[i] = _dot(covariance[i], c)
    for i in range(d):
        _add(covariance[i], -gain[i], spare)
    for i in range(d):
        _add(covariance[i], noise * gain[i] - _dot(covariance[i], c), gain)
    for i in range(d):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2


@_compiled()
def forward(
    model: Any,
    task: Any,
    data: Any,
    noise: Any,
    out: Any,
    steps: Any,
    space: Any,
    odd: Any,
    first: int,
    last: int,
) -> None:
    """The extended Kalman filter over pieces `first` to `last`.

    `odd` marks the outputs whose last cell was an outlier. A piece's `totals` are its loss, the
    integrator's tries, and the times that it lost the orbit.
    """
    times, offsets = task[0], task[3]
    edges, outputs, readout, guesses, most_restarts = data
    process, sensors, starts = noise
    states, covariances, transitions, gains, cells, totals, restarts = out
    moves, kicks, spare, other = steps[1], steps[2], space[3][2], space[3][3]
    m, d = readout.shape
    for piece in range(first, last):
        begin, end, h = edges[piece], edges[piece + 1], 0.0
        sensor, start = sensors[piece % len(sensors)], starts[piece % len(starts)]
        for row in range(begin, end):
            y, covariance, total = states[row], covariances[row], transitions[row]
            lost = row == begin
            if not lost:
                for j in range(d):
                    y[j] = states[row - 1, j]
                length, count = times[row] - times[row - 1], offsets[row + 1] - offsets[row]
                h, tries = _predict(model, task, steps, space, y, row, h or length or 1.0)
                lost = h == 0
                totals[piece, 1] += tries
                totals[piece, 2] += lost
            restarts[row] = lost
            if lost:
                for j in range(d):
                    y[j] = guesses[row, j]
                for j in range(m):
                    odd[j] = False
                for at in range(offsets[row], offsets[row + 1]):
                    _fill(kicks[at], 0.0)
                _copy(start, covariance)
                if totals[piece, 2] > most_restarts[piece]:
                    break
            else:
                # Each step's kick is carried on to the row.
                _fill(covariance, 0.0)
                _fill(total, 1.0)
                for step in range(count - 1, -1, -1):
                    kick = kicks[offsets[row] + step]
                    if step == count - 1:
                        _copy(moves[step], total)
                    else:
                        _copy(kick, spare)
                        _product(total, spare, kick, 1.0, 0.0)
                        _copy(total, spare)
                        _product(spare, moves[step], total, 1.0, 0.0)
                    _sandwich(kick, process, covariance, count / length, 1.0, spare)
                _sandwich(total, covariances[row - 1], covariance, 1.0, 1.0, spare)
            for j in range(m):
                c, gain = readout[j], gains[row, j]
                if math.isnan(outputs[row, j]):
                    continue
                for i in range(d):
                    gain[i] = _dot(covariance[i], c)
                innovation = outputs[row, j] - _dot(c, y)
                variance = max(_dot(gain, c), 0.0) + sensor[j]
                square = innovation * innovation / variance
                weight = min(OUTLIER / square, 1.0)
                totals[piece, 0] += (
                    math.log(variance) + square * weight - OUTLIER * math.log(weight)
                )
                cells[row, j, 0], cells[row, j, 1] = innovation, weight / variance
                cells[row, j, 2] = variance
                # One outlier is a spike. A second, or the last row, means the orbit was lost.
                believed, odd[j] = weight < 1 and (odd[j] or row == end - 1), weight < 1
                own = sensor[j] + variance * (1 / weight - 1)
                if believed:
                    for i in range(d):
                        other[0, i] = _dot(start[i], c)
                    share = innovation * innovation / (_dot(other[0], c) + sensor[j])
                    for i in range(d):
                        _add(covariance[i], share, start[i])
                    _add(gain, share, other[0])
                    own = sensor[j]
                scale = 1 / (max(_dot(gain, c), 0.0) + own)
                for i in range(d):
                    gain[i] *= scale
                _add(y, innovation, gain)
                _update(covariance, c, own, gain, other[0])


@_compiled()
def backward(task: Any, readout: Any, out: Any, kicks: Any, sums: Any, space: Any) -> None:
    """The disturbance smoother, for the likelihood's gradient in the noises' variances.

    That is (sum of r r' - N) / 2 for the process, and (sum of u^2 - D) / 2 for a sensor
    (Koopman and Shephard, 1992). `adjoints` gets each row's r before its cells.
    """
    times, offsets = task[0], task[3]
    transitions, gains, cells = out[2], out[3], out[4]
    process, sensor, adjoints = sums
    r, moved = space[0][0], space[0][1]
    information, turned, spare = space[1][0], space[1][1], space[1][2]
    m, d = readout.shape
    for row in range(len(transitions) - 1, -1, -1):
        for j in range(m - 1, -1, -1):
            c, gain, precision = readout[j], gains[row, j], cells[row, j, 1]
            if precision == 0:
                continue
            for i in range(d):
                moved[i] = _dot(information[i], gain)
            u = cells[row, j, 0] * precision - _dot(gain, r)
            variance = precision + _dot(gain, moved)
            sensor[0, j] += u * u
            sensor[1, j] += variance
            _add(r, u, c)
            for i in range(d):
                _add(information[i], variance * c[i] - moved[i], c)
                _add(information[i], -c[i], moved)
        for i in range(d):
            adjoints[row, i] = r[i]
        count = offsets[row + 1] - offsets[row]
        for step in range(count + 1):
            matrix = kicks[offsets[row] + step] if step < count else transitions[row]
            for i in range(d):
                for j in range(d):
                    turned[i, j] = matrix[j, i]
                moved[i] = _dot(turned[i], r)
            if step < count:
                rate = count / (times[row] - times[row - 1])
                _sandwich(turned, information, process[1], rate, 1.0, spare)
                for i in range(d):
                    _add(process[0, i], rate * moved[i], moved)
        _sandwich(turned, information, information, 1.0, 0.0, spare)
        for i in range(d):
            r[i] = moved[i]


@_compiled()
def _combine(out: Any, factors: Any, rows: Any) -> None:
    """out = factors @ rows, up to four rows in each pass over `out`."""
    n, r = len(factors), 0
    for f in range(len(out)):
        out[f] = 0.0
    while r + 3 < n:
        a, b, c, e = factors[r], factors[r + 1], factors[r + 2], factors[r + 3]
        for f in range(len(out)):
            out[f] += a * rows[r, f] + b * rows[r + 1, f] + c * rows[r + 2, f] + e * rows[r + 3, f]
        r += 4
    for rest in range(r, n):
        if factors[rest] != 0:
            _add(out, factors[rest], rows[rest])


@_compiled()
def sensitivities(
    offsets: Any, readout: Any, out: Any, kicks: Any, causes: Any, result: Any, first: int
) -> None:
    """Carry G, the state's derivative in the parameters, over rows from `first` on.

    G <- A G + B over a step, and G <- G - k (c G + E) at a cell, with the gain k fixed.
    """
    transitions, gains, cells = out[2], out[3], out[4]
    forcing, n_blocks, direct = causes
    both, jacobian, snapshots, every = result
    m, d = readout.shape
    width, k = forcing.shape[2], direct.shape[1]
    for row in range(first, first + len(jacobian)):
        old, new = both[row % 2], both[1 - row % 2]
        for i in range(d):
            _combine(new[i], transitions[row, i], old)
            for at in range(offsets[row], offsets[row + 1]):
                own = forcing[at - offsets[first]]
                for j in range(n_blocks):  # each component has coefficients of its own
                    _add(new[i, j * width :], kicks[at, i, j], own[0])
                for j in range(0 if n_blocks else d):
                    _add(new[i], kicks[at, i, j], own[j])
        for j in range(jacobian.shape[1]):
            slope, scale = jacobian[row - first, j], math.sqrt(cells[row, j, 1])
            _combine(slope, readout[j], new)
            for i in range(k):
                slope[len(slope) - (m - j) * k + i] += direct[row, i]
            for i in range(d):
                _add(new[i], -gains[row, j, i], slope)
            for f in range(len(slope)):
                slope[f] *= scale
        if (row - first) % every == 0:
            for i in range(d):
                for f in range(new.shape[1]):
                    snapshots[(row - first) // every, i, f] = new[i, f]
