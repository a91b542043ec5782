"""Invariants as plain tensors. Rows are (B, d), in the data's own units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.geometry.attention import attend_with_jacobian
from torchsec.geometry.invariants.normals import Normals, normals_of
from torchsec.tensors.arrays import cast_like

# Monomials stop growing here, so that the square of a product of two gradients fits in float32.
LARGEST = 1e8


class Functions(NamedTuple):
    """g(y) = p(x) @ coefficients + softmax(bias + x @ keys) @ table, at x = (y - centre) / scales.

    p are monomials, and the second term is a sum of diffusion eigenfunctions.
    The first `split` functions are constraints, 0 on the data. The others are conserved. There
    may be more of them than are independent: the rotations in space satisfy 20 quadrics of rank 6.
    """

    centre: Tensor  # (d,)
    scales: Tensor  # (d,)
    factors: Tensor  # (degree, q) integers, as `monomials` gives them
    coefficients: Tensor  # (q, m)
    derivatives: Tensor  # (q', m, 1 + d), from `differentiate`
    noise: Tensor  # (m,) the data's root mean square distance from each level set, in x
    keys: Tensor  # (d, n); n is 0 if all are polynomials
    bias: Tensor  # (n,)
    table: Tensor  # (n, m)
    split: int
    n_constraints: int
    n_conserved: int

    def to(self, like: Tensor) -> "Functions":
        """On this tensor's device, in its dtype."""
        if (self.centre.dtype, self.centre.device) == (like.dtype, like.device):
            return self
        return Functions._make(placed(x, like) if isinstance(x, Tensor) else x for x in self)


def placed(x: Tensor, like: Tensor) -> Tensor:
    return cast_like(x, like) if x.is_floating_point() else x.to(like.device)


def differentiate(factors: Tensor, coefficients: Tensor, n_columns: int) -> Tensor:
    """The derivatives in (1, x), as coefficients of the q' monomials below the top degree."""
    listed = [tuple(row) for row in factors.T.tolist()]
    lower = {row[1:]: index for index, row in enumerate(listed) if row[0] == 0}
    table = coefficients.new_zeros(len(lower), n_columns + 1, coefficients.shape[1])
    for slot, variables in enumerate(factors):
        others = torch.tensor([lower[row[:slot] + row[slot + 1 :]] for row in listed])
        table.index_put_((others, variables), coefficients, accumulate=True)
    return table.mT.contiguous()


def state_limit(degree: int) -> float:
    """In standard deviations: where states are clamped, so that no monomial passes `LARGEST`."""
    return LARGEST ** (1 / (degree - 1)) if degree > 1 else math.inf


def jets(found: Functions, rows: Tensor) -> Tensor:
    """(B, m, 1 + d): each value, then its gradient in the standardized columns."""
    degree, (count, m, width) = found.factors.shape[0], found.derivatives.shape
    x = pad((rows - found.centre) / found.scales, (1, 0), value=1.0)
    if degree == 1:
        lower = x[:, :1]
    else:
        limit = state_limit(degree)
        lower = x = x.clamp(-limit, limit)
    if degree > 2:
        lower, *others = x[:, found.factors[1:, :count]].unbind(1)
        for factor in others:
            lower = lower * factor
    slopes = (lower @ found.derivatives.flatten(1)).reshape(rows.shape[0], m, width)
    # Euler's theorem: g is homogeneous in (1, x), so its derivatives give its value.
    value, gradient = slopes @ (x / degree)[..., None], slopes[..., 1:]
    if found.bias.shape[0]:
        average, change = attend_with_jacobian(x[:, 1:], found.keys, found.bias, found.table)
        value, gradient = value + average[..., None], gradient + change
    return torch.cat([value, gradient], 2)


def values(found: Functions, rows: Tensor) -> Tensor:
    """(B, m)."""
    return jets(found, rows)[..., 0]


def normals(found: Functions, rows: Tensor) -> Normals:
    """Their directions, and the offset from the constraints, in the standardized columns."""
    return normals_of(jets(found, rows), found.split, found.n_constraints, found.n_conserved)


def projected(found: Functions, rows: Tensor, n_steps: int) -> Tensor:
    """The rows after that many steps of Newton's method toward the constraints."""
    for _ in range(n_steps if found.n_constraints else 0):
        rows = rows + normals(found._replace(n_conserved=0), rows).step() * found.scales
    return rows
