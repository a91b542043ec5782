"""`Hold` at one state, as compiled loops for the integrator. A jet is a value, then a gradient."""

import math
from typing import Any

from torchsec.flow.hold import CRITICAL
from torchsec.flow.jit import _compiled
from torchsec.flow.vector_kernels import _add, _dot, _softmax
from torchsec.geometry.invariants.normals import FLAT

_NUDGE = 1e-7  # in standard deviations: a forward difference's step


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
