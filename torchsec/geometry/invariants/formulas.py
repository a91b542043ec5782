"""Polynomial invariants as text, in the columns' own names and units."""

import math
from collections import Counter
from itertools import product

import torch
from torch import Tensor

from torchsec.geometry.invariants.polynomials import Polynomials

_MOST_TERMS = 10


def formulas(found: Polynomials, names: list[str]) -> list[str]:
    """One line a function. They span the same invariants, in combinations with few terms."""
    listed = [tuple(row) for row in found.factors.T.tolist()]
    scales = [1.0, *found.scales.tolist()]
    units = found.scales.new_tensor([math.prod(scales[k] for k in row) for row in listed])
    orders = (found.factors > 0).sum(0)
    degrees = ((found.coefficients != 0) * orders[:, None]).amax(0).tolist()
    kinds = [(index >= found.split, degree) for index, degree in enumerate(degrees)]
    uncentred, lines = _uncentred(found, listed), []
    for conserved, degree in sorted(set(kinds)):
        own = torch.tensor([kind == (conserved, degree) for kind in kinds])
        # Terms that are small beside the noise are the estimate's error.
        least = max(float(found.noise[own].max()), 1e-4)
        # The leading term of a polynomial that only approximates is among the low ones.
        for row in _eliminated(
            uncentred[:, own].T, (orders > 0) & (degree > 2 or orders == degree)
        ):
            sizes = row[1:].abs()
            kept = [k + 1 for k in (sizes > least * sizes.max()).nonzero()[:, 0].tolist()]
            level = float(row[0]) if abs(row[0]) > least * sizes.max() else 0.0
            lead = float((row / units)[int(sizes.argmax()) + 1])
            shown = sorted(sorted(kept, key=lambda k: -abs(row[k]))[:_MOST_TERMS])
            text = " ".join(_term(float(row[k] / units[k]) / lead, listed[k], names) for k in shown)
            text = text.removeprefix("+ ") + (" + ..." if len(kept) > len(shown) else "")
            lines.append(
                f"{text} is conserved" if conserved else f"{text} = {0 - level / lead:.3g}"
            )
    return lines


def _uncentred(found: Polynomials, listed: list[tuple[int, ...]]) -> Tensor:
    """The coefficients of the monomials of y / scales."""
    shifts = [0.0, *(-found.centre / found.scales).tolist()]
    places = {row: index for index, row in enumerate(listed)}
    change = [[0.0] * len(listed) for _ in listed]
    for column, row in enumerate(listed):
        for choice in product(*([(k, 1.0), (0, shifts[k])] if k else [(0, 1.0)] for k in row)):
            variables, weights = zip(*choice, strict=True)
            change[places[tuple(sorted(variables))]][column] += math.prod(weights)
    return found.coefficients.new_tensor(change) @ found.coefficients


def _eliminated(rows: Tensor, eligible: Tensor) -> Tensor:
    """Gauss-Jordan elimination, with complete pivoting among the eligible columns."""
    rows, pivots = rows.clone(), []
    for index in range(len(rows)):
        down, column = divmod(int((rows[index:].abs() * eligible).argmax()), rows.shape[1])
        rows[[index, index + down]] = rows[[index + down, index]]
        pivot = rows[index] / rows[index, column]
        rows -= rows[:, column].outer(pivot)
        rows[index] = pivot
        pivots.append(column)
    return rows[torch.tensor(pivots).argsort()]


def _term(weight: float, factors: tuple[int, ...], names: list[str]) -> str:
    powers = Counter(k for k in factors if k)
    words = [names[k - 1] + (f"^{n}" if n > 1 else "") for k, n in powers.items()]
    number = f"{abs(weight):.3g}"
    return " ".join(["-" if weight < 0 else "+", *([] if number == "1" else [number]), *words])
