"""Invariants as text, in the columns' own names and units."""

import math
from collections import Counter
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.geometry.invariants.functions import Functions

_MOST_TERMS = 10


def formulas(found: Functions, names: list[str]) -> list[str]:
    """One line a function. They span the same invariants, in combinations with few terms."""
    listed = [tuple(row) for row in found.factors.T.tolist()]
    orders = (found.factors > 0).sum(0)
    degrees = ((found.coefficients != 0) * orders[:, None]).amax(0).tolist()
    modal = found.table.any(0).tolist()
    kinds = [(k >= found.split, 0 if modal[k] else degree) for k, degree in enumerate(degrees)]
    origins = list(map(_origin, found.centre.tolist(), found.scales.tolist()))
    names = [
        f"({x} {'-+'[c < 0]} {abs(c):.15g})" if c else x
        for x, c in zip(names, origins, strict=True)
    ]
    change = _uncentring(
        found._replace(centre=found.centre - found.centre.new_tensor(origins)), listed
    )
    units = pad(found.scales, (1, 0), value=1.0)[found.factors].prod(0)
    lines = []
    constraints: list[tuple[int, Tensor]] = []
    for conserved, degree in sorted(set(kinds)):
        own = torch.tensor([kind == (conserved, degree) for kind in kinds])
        if not degree:
            ending = "is conserved" if conserved else "= 0"
            lines += [f"a sum of diffusion eigenfunctions {ending}"] * int(own.sum())
            continue
        rows = (change @ found.coefficients[:, own]).T
        for pivot, constraint in constraints:  # adding one changes nothing on the data
            rows = rows - rows[:, pivot].outer(constraint)
        # A polynomial that only approximates has its leading term among the low ones.
        reduced = _eliminated(rows, (orders > 0) & (degree > 2 or orders == degree))
        constraints += [] if conserved else reduced
        for _, row in reduced:
            # Terms that move the function by less than the noise does are the estimate's error.
            size = torch.linalg.solve_triangular(change, row[:, None], upper=True)[1:].abs().max()
            shares = row.abs() * change.abs().sum(0) / size
            kept = shares > max(float(found.noise[own].max()), 1e-4)
            order = [k for k in shares.argsort(descending=True).tolist() if k and kept[k]]
            weights = (row / units * kept).tolist()
            lines.append(_line(weights, order, listed, names, conserved))
    return lines


def _line(
    weights: list[float],
    order: list[int],
    listed: list[tuple[int, ...]],
    names: list[str],
    conserved: bool,
) -> str:
    shown = sorted(order[:_MOST_TERMS])
    lead = math.copysign(max(abs(weights[k]) for k in shown), weights[shown[0]])
    text = " ".join(_term(weights[k] / lead, listed[k], names) for k in shown).removeprefix("+ ")
    text += " + ..." if len(order) > len(shown) else ""
    return f"{text} is conserved" if conserved else f"{text} = {0 - weights[0] / lead:.3g}"


def _origin(centre: float, scale: float) -> float:
    """A round number near a column that lies so far from 0 that its terms would cancel."""
    return round(centre, -round(math.log10(scale))) if abs(centre) > 10 * scale else 0.0


def _uncentring(found: Functions, listed: list[tuple[int, ...]]) -> Tensor:
    """(q, q), upper triangular: from the coefficients in x to those in y / scales."""
    shifts = [0.0, *(-found.centre / found.scales).tolist()]
    places = {row: index for index, row in enumerate(listed)}
    change = [[0.0] * len(listed) for _ in listed]
    for column, row in enumerate(listed):
        for choice in product(*([(k, 1.0), (0, shifts[k])] if k else [(0, 1.0)] for k in row)):
            variables, weights = zip(*choice, strict=True)
            change[places[tuple(sorted(variables))]][column] += math.prod(weights)
    return found.coefficients.new_tensor(change)


def _eliminated(rows: Tensor, eligible: Tensor) -> list[tuple[int, Tensor]]:
    """Gauss-Jordan elimination with complete pivoting: each row, after its pivot's column."""
    rows, pivots = rows.clone(), []
    for index in range(len(rows)):
        down, column = divmod(int((rows[index:].abs() * eligible).argmax()), rows.shape[1])
        rows[[index, index + down]] = rows[[index + down, index]]
        pivot = rows[index] / rows[index, column]
        rows -= rows[:, column].outer(pivot)
        rows[index] = pivot
        pivots.append(column)
    return sorted(zip(pivots, rows, strict=True), key=lambda pair: pair[0])


def _term(weight: float, factors: tuple[int, ...], names: list[str]) -> str:
    powers = Counter(k for k in factors if k)
    words = [names[k - 1] + (f"^{n}" if n > 1 else "") for k, n in powers.items()]
    number = f"{abs(weight):.3g}"
    return " ".join(["-" if weight < 0 else "+", *([] if number == "1" else [number]), *words])
