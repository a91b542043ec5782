"""Compiled loops over small vectors and matrices, which the other loops share."""

import math
from typing import Any

import numpy as np

from torchsec.flow.jit import _compiled

_TAYLOR = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])
_MAGNITUDE = 2**63 - 1  # all bits but the sign: flipped, they put negative floats in order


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
def _product(a: Any, b: Any, out: Any, factor: float, kept: float) -> None:
    """out = factor * a @ b + kept * out, where `kept` is 0 or 1."""
    d = len(a)
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = factor * total + (out[i, j] if kept else 0.0)
