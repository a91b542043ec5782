"""`Tangency.in_torch` as one compiled loop, with its transpose. `tangency.py` is its interface.

A jet is a value and then a gradient. Every array's last axis runs over a few rows of the batch,
since the other axes are too short to vectorise. Nothing here allocates or checks an index.
"""

import math
from typing import Any

from torchsec.flow.hold import CRITICAL
from torchsec.flow.jit import _compiled
from torchsec.geometry.invariants.normals import FLAT


@_compiled(inline=False)
def _dots(a: Any, b: Any, first: int, out: Any) -> None:
    """The products of a and b, summed from entry `first` on."""
    for n in range(len(out)):
        out[n] = 0.0
    for j in range(first, len(a)):
        for n in range(len(out)):
            out[n] += a[j, n] * b[j, n]


@_compiled(inline=False)
def _adds(out: Any, sign: float, factors: Any, x: Any, first: int) -> None:
    """out += sign * factors * x, from entry `first` on."""
    for j in range(first, len(x)):
        for n in range(len(factors)):
            out[j, n] += sign * factors[n] * x[j, n]


@_compiled(inline=False)
def _times(x: Any, factors: Any) -> None:
    for n in range(len(x)):
        x[n] *= factors[n]


@_compiled(inline=False)
def _clear(x: Any) -> None:
    for j in range(len(x)):
        for n in range(x.shape[1]):
            x[j, n] = 0.0


@_compiled(inline=False)
def _unit(jet: Any, factors: Any) -> None:
    """Scale a jet by `factors`, which give its gradient a length of 1."""
    _dots(jet, jet, 1, factors)
    for n in range(len(factors)):
        factors[n] = 1 / math.sqrt(factors[n] + FLAT**2)
    for j in range(len(jet)):
        _times(jet[j], factors)


@_compiled(inline=False)
def _unit_transposed(unit: Any, factors: Any, to_jet: Any, spare: Any) -> None:
    _dots(to_jet, unit, 0, spare)
    _adds(to_jet, -1.0, spare, unit, 1)
    for j in range(len(unit)):
        _times(to_jet[j], factors)


@_compiled()
def _group(counts: Any, index: int, m: int) -> tuple[int, int]:
    """The jets that give this normal: one, or all of a kind if some are redundant."""
    split, n_fixed, n_free = counts[0], counts[1], counts[2]
    if index < n_fixed:
        return (0, split) if split > n_fixed else (index, index + 1)
    first = split + index - n_fixed
    return (split, m) if m - split > n_free else (first, first + 1)


@_compiled(inline=False)
def _polynomials(model: Any, x: Any, lower: Any, jets: Any) -> None:
    """`functions.jets`, at (1, standardized state)."""
    counts, _, tree, derivatives = model
    for n in range(x.shape[1]):
        lower[0, n] = 1.0
    for k in range(1, len(lower)):
        for n in range(x.shape[1]):
            lower[k, n] = lower[tree[0, k], n] * x[1 + tree[1, k], n]
    for i in range(len(jets)):
        jet = jets[i]
        _clear(jet)
        for k in range(len(lower)):
            for j in range(len(x)):
                factor = derivatives[k, i, j]
                for n in range(x.shape[1]):
                    jet[j, n] += factor * lower[k, n]
        for n in range(x.shape[1]):  # Euler's theorem
            value = 0.0
            for j in range(len(x)):
                value += jet[j, n] * x[j, n]
            jet[0, n] = value / counts[3]


@_compiled(inline=False)
def _polynomials_transposed(
    model: Any, x: Any, powers: Any, jets: Any, to_jets: Any, to_x: Any
) -> None:
    tree, derivatives, lower, to_lower = model[2], model[3], powers[0], powers[1]
    _clear(to_x)
    _clear(to_lower)
    for i in range(len(jets)):
        _adds(to_x, 1.0, to_jets[i, 0], jets[i], 1)
    for k in range(len(lower) - 1, 0, -1):
        for i in range(len(jets)):
            for j in range(1, len(x)):
                factor = derivatives[k, i, j]
                for n in range(x.shape[1]):
                    to_lower[k, n] += factor * to_jets[i, j, n]
        parent, variable = tree[0, k], 1 + tree[1, k]
        for n in range(x.shape[1]):
            to_x[variable, n] += to_lower[k, n] * lower[parent, n]
            to_lower[parent, n] += to_lower[k, n] * x[variable, n]


@_compiled(inline=False)
def _step(jets: Any, first: int, last: int, normal: Any, guess: Any, notes: Any) -> None:
    """One step of Gram-Schmidt in place, as in `normals_of`.

    `notes` keeps what its transpose needs: the jets' overlaps with the normal, and with its first
    guess; the scale factors of those two; and the pivot.
    """
    m, width, count = jets.shape
    pivots, steepest, squares = notes[2 * m + 2], notes[2 * m], notes[2 * m + 1]
    if last - first == 1:
        for j in range(width):
            for n in range(count):
                normal[j, n] = jets[first, j, n]
    else:
        for i in range(first, last):
            _dots(jets[i], jets[i], 1, squares)
            for n in range(count):
                if i == first or squares[n] > steepest[n]:
                    pivots[n], steepest[n] = i, squares[n]
        for j in range(width):
            for n in range(count):
                guess[j, n], normal[j, n] = jets[int(pivots[n]), j, n], 0.0
        _unit(guess, notes[2 * m + 1])
        for i in range(first, last):
            _dots(jets[i], guess, 1, notes[m + i])
            _adds(normal, 1.0, notes[m + i], jets[i], 0)
    _unit(normal, notes[2 * m])
    for i in range(first, m):
        _dots(jets[i], normal, 1, notes[i])
        _adds(jets[i], -1.0, notes[i], normal, 0)


@_compiled(inline=False)
def _fade(overlaps: Any, fading: bool, weights: Any, slopes: Any) -> None:
    """A normal's weight, as in `Hold.normals`, and its slope in the sum of squared overlaps."""
    _dots(overlaps, overlaps, 0, slopes)
    for n in range(len(weights)):
        square, total = slopes[n], slopes[n] * slopes[n] + CRITICAL**4
        weights[n] = square * square / total if fading else 1.0
        slopes[n] = 2 * square * CRITICAL**4 / (total * total) if fading else 0.0


@_compiled(inline=False)
def _step_transposed(
    jets: Any, first: int, last: int, pair: Any, notes: Any, to_pair: Any, to_jets: Any, lanes: Any
) -> None:
    """Undo a step, and take the gradients back over it. `pair` is its normal and first guess.

    `lanes[1]` is minus the gradient in the sum of squared overlaps.
    """
    spare = lanes[0]
    m, normal, guess, to_normal, to_guess = len(jets), pair[0], pair[1], to_pair[0], to_pair[1]
    for i in range(first, m):
        _adds(jets[i], 1.0, notes[i], normal, 0)
        _dots(to_jets[i], normal, 0, spare)
        for n in range(len(spare)):
            spare[n] += 2 * notes[i, n] * lanes[1, n]
        _adds(to_normal, -1.0, notes[i], to_jets[i], 0)
        _adds(to_normal, -1.0, spare, jets[i], 1)
        _adds(to_jets[i], -1.0, spare, normal, 1)
    _unit_transposed(normal, notes[2 * m], to_normal, spare)
    if last - first > 1:
        _clear(to_guess)
        for i in range(first, last):
            _dots(to_normal, jets[i], 0, spare)
            _adds(to_jets[i], 1.0, notes[m + i], to_normal, 0)
            _adds(to_jets[i], 1.0, spare, guess, 1)
            _adds(to_guess, 1.0, spare, jets[i], 1)
        _unit_transposed(guess, notes[2 * m + 1], to_guess, spare)
    for j in range(len(normal)):
        for n in range(len(spare)):
            if last - first > 1:
                to_jets[int(notes[2 * m + 2, n]), j, n] += to_guess[j, n]
            else:
                to_jets[first, j, n] += to_normal[j, n]


@_compiled()
def hold(
    counts: Any,
    frame: Any,
    tree: Any,
    derivatives: Any,
    rate: float,
    share: float,
    faded: bool,
    table: Any,
    out: Any,
    space: Any,
    notes: Any,
    powers: Any,
) -> None:
    """Each row of `table` is a vector, then its state or, without `derivatives`, its jets.

    `out` gets the held vectors. If the rows go on with a loss's gradient in those, it gets the
    gradients in the rows' first two parts instead.
    """
    model, shifts, scales, limits = (counts, frame, tree, derivatives), frame[0], frame[1], frame[2]
    m, rank, d, lanes = counts[4], counts[1] + counts[2], len(scales), space.shape[2]
    jets, to_jets, pairs, rest = space[:m], space[m : 2 * m], space[2 * m :], space[-9:]
    x, own, along, offset, to_along, to_offset = (
        rest[0],
        rest[1],
        rest[2],
        rest[3],
        rest[4],
        rest[5],
    )
    to_own, to_pair, spare = rest[6], rest[7:], notes[rank]
    overlaps, slopes, weights, speeds = spare[0], spare[1], spare[2], spare[3]
    dampings, inward = spare[4], spare[5]
    for start in range(0, len(table), lanes):
        count = min(lanes, len(table) - start)
        for n in range(lanes):
            row = table[start + min(n, count - 1)]
            x[0, n] = 1.0
            for j in range(d):
                own[1 + j, n] = along[1 + j, n] = row[j] / scales[j]
                if len(derivatives):
                    place = (row[d + j] - shifts[j]) / scales[j]
                    x[1 + j, n] = (
                        math.copysign(limits[j], place) if abs(place) > limits[j] else place
                    )
            for i in range(0 if len(derivatives) else m):
                for j in range(1 + d):
                    jets[i, j, n] = row[d + i * (1 + d) + j]
        if len(derivatives):
            _polynomials(model, x, powers[0], jets)
        _clear(offset)
        for k in range(rank):
            (first, last), normal = _group(counts, k, m), pairs[2 * k]
            _step(jets, first, last, normal, pairs[2 * k + 1], notes[k])
            _fade(notes[k, first:m], faded and k >= counts[1], weights, slopes)
            _dots(own, normal, 1, overlaps)
            _times(overlaps, weights)
            _adds(along, -1.0, overlaps, normal, 1)
            if k < counts[1]:
                _adds(offset, 1.0, normal[0], normal, 1)
        _dots(along, along, 1, speeds)
        _dots(offset, offset, 1, dampings)
        for n in range(lanes):
            speeds[n], dampings[n] = math.sqrt(speeds[n] + 1e-24), 1 / math.sqrt(1 + dampings[n])
        if out.shape[1] == d:
            for n in range(count):
                pull = (rate + share * speeds[n]) * dampings[n]
                for j in range(d):
                    out[start + n, j] = (along[1 + j, n] - pull * offset[1 + j, n]) * scales[j]
            continue

        for n in range(lanes):
            for j in range(d):
                to_along[1 + j, n] = table[start + min(n, count - 1), out.shape[1] + j] * scales[j]
        _dots(to_along, offset, 1, inward)
        for j in range(1, 1 + d):
            for n in range(lanes):
                pull, part = (rate + share * speeds[n]) * dampings[n], inward[n] * dampings[n]
                to_offset[j, n] = pull * (part * dampings[n] * offset[j, n] - to_along[j, n])
                to_along[j, n] -= part * share * along[j, n] / speeds[n]
                to_own[j, n] = to_along[j, n]
        for i in range(m):
            _clear(to_jets[i])
        for k in range(rank - 1, -1, -1):
            (first, last), pair, to_normal = _group(counts, k, m), pairs[2 * k :], to_pair[0]
            _clear(to_normal)
            _fade(notes[k, first:m], faded and k >= counts[1], weights, slopes)
            _dots(to_along, pair[0], 1, overlaps)
            _times(slopes, overlaps)
            _times(overlaps, weights)
            _adds(to_own, -1.0, overlaps, pair[0], 1)
            _adds(to_normal, -1.0, overlaps, own, 1)
            _dots(own, pair[0], 1, overlaps)
            _times(slopes, overlaps)
            _times(overlaps, weights)
            _adds(to_normal, -1.0, overlaps, to_along, 1)
            if k < counts[1]:
                _dots(to_offset, pair[0], 1, to_normal[0])
                _adds(to_normal, 1.0, pair[0, 0], to_offset, 1)
            _step_transposed(jets, first, last, pair, notes[k], to_pair, to_jets, spare)
        to_x = to_offset
        if len(derivatives):
            _polynomials_transposed(model, x, powers, jets, to_jets, to_x)
        for n in range(count):
            for j in range(d):
                out[start + n, j] = to_own[1 + j, n] / scales[j]
                if len(derivatives):
                    out[start + n, d + j] = (
                        to_x[1 + j, n] * (abs(x[1 + j, n]) < limits[j]) / scales[j]
                    )
            for i in range(0 if len(derivatives) else m):
                for j in range(1 + d):
                    out[start + n, d + i * (1 + d) + j] = to_jets[i, j, n]
