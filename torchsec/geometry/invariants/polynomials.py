"""Polynomial invariants as plain tensors. Rows are (B, d), in the data's own units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.flow.terms import Terms, monomials
from torchsec.geometry.invariants.normals import Normals, normals_of

# Monomials stop growing here, so that the square of a product of two gradients fits in float32.
_LARGEST = 1e8


class Polynomials(NamedTuple):
    """g(y) = p(x) @ coefficients, where p are the monomials of x = (y - centre) / scales.

    The first `split` functions are constraints, 0 on the data. The others are conserved. There
    may be more of them than are independent: the rotations in space satisfy 20 quadrics of rank 6.
    """

    centre: Tensor  # (d,)
    scales: Tensor  # (d,)
    factors: Tensor  # (degree, q) integers, as `monomials` gives them
    coefficients: Tensor  # (q, m)
    derivatives: Tensor  # (q', m, 1 + d), from `differentiate`
    noise: Tensor  # (m,) the data's root mean square distance from each level set, in x
    split: int
    n_constraints: int
    n_conserved: int


def factors_of(n_columns: int, degree: int) -> Tensor:
    """(degree, q). The monomials of any lower degree come first, in their own order."""
    return torch.tensor(monomials(n_columns, degree)).T.contiguous()


def terms_of(factors: Tensor, like: Tensor) -> Terms:
    """The monomials of rows like these, (B, d), with their `features` and `slopes`."""
    axes, none = torch.eye(like.shape[1]).to(like), like.new_empty(0)
    return Terms(axes, factors.to(like.device), none, none, none, 0)


def differentiate(factors: Tensor, coefficients: Tensor, n_columns: int) -> Tensor:
    """The derivatives in (1, x), as coefficients of the q' monomials below the top degree."""
    listed = [tuple(row) for row in factors.T.tolist()]
    lower = {row[1:]: index for index, row in enumerate(listed) if row[0] == 0}
    table = coefficients.new_zeros(len(lower), n_columns + 1, coefficients.shape[1])
    for slot, variables in enumerate(factors):
        others = torch.tensor([lower[row[:slot] + row[slot + 1 :]] for row in listed])
        table.index_put_((others, variables), coefficients, accumulate=True)
    return table.mT.contiguous()


def jets(found: Polynomials, rows: Tensor) -> Tensor:
    """(B, m, 1 + d): each value, then its gradient in the standardized columns."""
    degree, (count, m, width) = found.factors.shape[0], found.derivatives.shape
    x = pad((rows - found.centre) / found.scales, (1, 0), value=1.0)
    if degree == 1:
        lower = x[:, :1]
    else:
        limit = _LARGEST ** (1 / (degree - 1))
        lower = x = x.clamp(-limit, limit)
    if degree > 2:
        lower, *others = x[:, found.factors[1:, :count]].unbind(1)
        for factor in others:
            lower = lower * factor
    slopes = (lower @ found.derivatives.flatten(1)).reshape(rows.shape[0], m, width)
    # Euler's theorem: g is homogeneous in (1, x), so its derivatives give its value.
    return torch.cat([slopes @ (x / degree)[..., None], slopes[..., 1:]], 2)


def values(found: Polynomials, rows: Tensor) -> Tensor:
    """(B, m)."""
    return jets(found, rows)[..., 0]


def gradients(found: Polynomials, rows: Tensor) -> Tensor:
    """(B, m, d), in the data's units."""
    return jets(found, rows)[..., 1:] / found.scales


def normals(found: Polynomials, rows: Tensor) -> Normals:
    """Their directions, and the offset from the constraints, in the standardized columns."""
    return normals_of(jets(found, rows), found.split, found.n_constraints, found.n_conserved)


def tangent_part(found: Polynomials, rows: Tensor, vectors: Tensor) -> Tensor:
    """The part of vectors (B, d) that changes no invariant. It is orthogonal in x, not in y."""
    return normals(found, rows).tangent((vectors / found.scales)[:, None])[:, 0] * found.scales


def pull(found: Polynomials, rows: Tensor) -> Tensor:
    """(B, d): a Newton step to the constraints, shortened to less than a standard deviation."""
    return normals(found, rows).step() * found.scales
