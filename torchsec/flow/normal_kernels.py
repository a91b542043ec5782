"""`normals_of`, the tangent part and the pull as one compiled loop, with its transpose.

`tangency.py` is its interface. A jet is a value and then a gradient. Nothing here allocates or
checks an index.
"""

import math
from typing import Any

from torchsec.flow.jit import _compiled
from torchsec.flow.kernels import _add, _dot
from torchsec.geometry.invariants.normals import FLAT


@_compiled()
def _clear(x: Any) -> None:
    for j in range(len(x)):
        x[j] = 0.0


@_compiled()
def _unit(jet: Any, out: Any) -> float:
    """Scale a jet so that its gradient has length 1. Returns the factor."""
    factor = 1 / math.sqrt(_dot(jet[1:], jet[1:]) + FLAT**2)
    for j in range(len(jet)):
        out[j] = factor * jet[j]
    return factor


@_compiled()
def _unit_transposed(unit: Any, factor: float, to_unit: Any, to_jet: Any) -> None:
    _add(to_jet, factor, to_unit)
    _add(to_jet[1:], -factor * _dot(to_unit, unit), unit[1:])


@_compiled()
def _group(counts: Any, index: int, m: int) -> tuple[int, int]:
    """The jets that give this normal: one, or all of a kind if some are redundant."""
    split, n_fixed, n_free = counts
    if index < n_fixed:
        return (0, split) if split > n_fixed else (index, index + 1)
    first = split + index - n_fixed
    return (split, m) if m - split > n_free else (first, first + 1)


@_compiled()
def _orthonormalise(jets: Any, counts: Any, normals: Any, notes: Any) -> None:
    """Gram-Schmidt in place. `normals` (r, 2, 1 + d) gets each normal, and its first guess.

    `notes` (r, 3, m + 2) gets what the transpose needs: the jets' overlaps with those two, then
    the two scale factors and the pivot.
    """
    m = len(jets)
    for k in range(len(normals)):
        normal, guess, (first, last) = normals[k, 0], normals[k, 1], _group(counts, k, m)
        if last - first > 1:
            pivot, steepest = first, 0.0
            for i in range(first, last):
                if (square := _dot(jets[i, 1:], jets[i, 1:])) > steepest:
                    pivot, steepest = i, square
            notes[k, 2, 1], notes[k, 2, 2] = _unit(jets[pivot], guess), pivot
            _clear(normal)
            for i in range(first, last):
                notes[k, 1, i] = _dot(jets[i, 1:], guess[1:])
                _add(normal, notes[k, 1, i], jets[i])
        notes[k, 2, 0] = _unit(normal if last - first > 1 else jets[first], normal)
        for i in range(first, m):
            notes[k, 0, i] = _dot(jets[i, 1:], normal[1:])
            _add(jets[i], -notes[k, 0, i], normal)


@_compiled()
def _step_transposed(
    jets: Any, group: Any, normals: Any, notes: Any, to_normal: Any, to_jets: Any, to_sum: Any
) -> None:
    """Undo one step of `_orthonormalise`, and take the gradients back over it."""
    normal, guess, (first, last) = normals[0], normals[1], group
    for i in range(first, len(jets)):
        _add(jets[i], notes[0, i], normal)
        to_overlap = -_dot(to_jets[i], normal)
        _add(to_normal, -notes[0, i], to_jets[i])
        _add(to_normal[1:], to_overlap, jets[i, 1:])
        _add(to_jets[i, 1:], to_overlap, normal[1:])
    _clear(to_sum)
    _unit_transposed(normal, notes[2, 0], to_normal, to_sum if last - first > 1 else to_jets[first])
    if last - first > 1:
        to_guess = to_normal
        _clear(to_guess)
        for i in range(first, last):
            to_overlap = _dot(to_sum, jets[i])
            _add(to_jets[i], notes[1, i], to_sum)
            _add(to_jets[i, 1:], to_overlap, guess[1:])
            _add(to_guess[1:], to_overlap, jets[i, 1:])
        _unit_transposed(guess, notes[2, 1], to_guess, to_jets[int(notes[2, 2])])


@_compiled()
def hold(
    all_jets: Any,
    vectors: Any,
    scales: Any,
    counts: Any,
    fixed_rate: float,
    share: float,
    out: Any,
    to_jets: Any,
    space: Any,
    normals: Any,
    notes: Any,
) -> None:
    """Put the held vectors in `out`. The pull's rate is `fixed_rate + share * speed`.

    If `to_jets` is not empty, `out` comes with a loss's gradient in the held vectors. It leaves
    with that in `vectors`, and that in the jets is added to `to_jets`.
    """
    m, d = all_jets.shape[1], len(scales)
    jets, to_normal, to_sum = space[:m], space[m], space[m + 1]
    own, along, offset = space[m + 2, 1:], space[m + 3, 1:], space[m + 4, 1:]
    to_along, to_offset = space[m + 5, 1:], space[m + 6, 1:]
    for b in range(len(vectors)):
        for i in range(m):
            for j in range(1 + d):
                jets[i, j] = all_jets[b, i, j]
        _orthonormalise(jets, counts, normals, notes)
        for j in range(d):
            own[j] = along[j] = vectors[b, j] / scales[j]
            offset[j] = 0.0
        for k in range(len(normals)):
            _add(along, -_dot(own, normals[k, 0, 1:]), normals[k, 0, 1:])
            _add(offset, normals[k, 0, 0] if k < counts[1] else 0.0, normals[k, 0, 1:])
        speed = math.sqrt(_dot(along, along) + 1e-24)
        rate, damping = fixed_rate + share * speed, 1 / math.sqrt(1 + _dot(offset, offset))
        if not len(to_jets):
            for j in range(d):
                out[b, j] = (along[j] - rate * damping * offset[j]) * scales[j]
            continue
        for j in range(d):
            to_along[j] = out[b, j] * scales[j]
        inward = damping * _dot(to_along, offset)
        for j in range(d):
            to_offset[j] = -rate * damping * (to_along[j] - inward * damping * offset[j])
            out[b, j] = to_along[j] = to_along[j] - inward * share * along[j] / speed
        for k in range(len(normals) - 1, -1, -1):
            normal, across = normals[k, 0], _dot(to_along, normals[k, 0, 1:])
            _add(out[b], -across, normal[1:])
            _clear(to_normal)
            _add(to_normal[1:], -_dot(own, normal[1:]), to_along)
            _add(to_normal[1:], -across, own)
            if k < counts[1]:
                to_normal[0] = _dot(to_offset, normal[1:])
                _add(to_normal[1:], normal[0], to_offset)
            group = _group(counts, k, m)
            _step_transposed(jets, group, normals[k], notes[k], to_normal, to_jets[b], to_sum)
        for j in range(d):
            out[b, j] /= scales[j]
