"""From functions' values and gradients to their level set's normals, and the way back to it."""

from typing import NamedTuple

import torch
from torch import Tensor

# Gradients have a root mean square of 1 on the data. Well below this length, as at the bottom of
# an energy well, one has no direction, and its normal fades out.
FLAT = 1e-5


class Normals(NamedTuple):
    """At B points, in standardized columns."""

    directions: Tensor  # (B, r, d), orthonormal rows
    offset: Tensor  # (B, d) from the constraints' zero set to the point, by one Newton step

    def tangent(self, vectors: Tensor) -> Tensor:
        """Vectors (B, k, d) without their normal parts."""
        return vectors - vectors @ self.directions.mT @ self.directions

    def step(self) -> Tensor:
        """(B, d) toward the zero set. It is shorter than 1, since Newton's step has no bound."""
        return -self.offset * (1 + self.offset.square().sum(1, keepdim=True)).rsqrt()


def normals_of(jets: Tensor, split: int, n_constraints: int, n_conserved: int) -> Normals:
    """Gram-Schmidt on gradients whose rank is known, so no singular value needs a threshold.

    Args:
        jets: (B, m, 1 + d), each function's value and then its gradient.
        split: How many of the functions, the first ones, are constraints.
        n_constraints: The rank of their gradients.
        n_conserved: What the other functions add to that rank.
    """
    fixed = _orthonormal(jets[:, :split], n_constraints)
    offset = (fixed[..., :1] * fixed[..., 1:]).sum(1)
    if not n_conserved:
        return Normals(fixed[..., 1:], offset)
    rest = jets[:, split:]
    if n_constraints:
        rest = rest - rest[..., 1:] @ fixed[..., 1:].mT @ fixed
    return Normals(torch.cat([fixed, _orthonormal(rest, n_conserved)], 1)[..., 1:], offset)


def _orthonormal(jets: Tensor, rank: int) -> Tensor:
    """`rank` combinations of the jets whose gradients are orthonormal."""
    redundant, done = jets.shape[1] > rank, [jets[:, :0]]
    for index in range(rank):
        if redundant:
            # Which functions are independent varies over the manifold, so take the steepest. A
            # power step then hides the switch from one to another, which a solver would feel.
            steepest = jets[..., 1:].detach().norm(dim=2, keepdim=True).argmax(1, keepdim=True)
            row = _unit(jets.gather(1, steepest.expand(-1, -1, jets.shape[2])))
            row = _unit(row[..., 1:] @ jets[..., 1:].mT @ jets)
        else:
            row, jets = _unit(jets[:, :1]), jets[:, 1:]
        done.append(row)
        if index + 1 < rank:
            jets = torch.addcmul(jets, jets[..., 1:] @ row[..., 1:].mT, row, value=-1)
    return torch.cat(done, 1)


def _unit(row: Tensor) -> Tensor:
    return row * (row[..., 1:].square().sum(2, keepdim=True) + FLAT**2).rsqrt()
