"""A field held to invariants: made tangent to their level sets, and drawn to the constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.geometry import manifold
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.functions import Functions, jets, normals
from torchsec.geometry.invariants.normals import Normals, normals_of

# A conserved quantity's gradient has a root mean square of 1. Below this length its normal fades
# out, or the field would not be smooth at the bottom of an energy well.
CRITICAL = 0.03


class Hold(NamedTuple):
    """From a field f to `P(y) f + rate * (pi(y) - y)`. Two compiled loops mirror it.

    P removes the part along the invariants' gradients, and pi is a Newton step to the constraints.
    """

    found: Functions
    rate: float = 0.0

    @property
    def work(self) -> int:
        """About the multiplications in one evaluation."""
        found, rank = self.found, self.found.n_constraints + self.found.n_conserved
        size = found.derivatives[0].numel()
        return size * (len(found.derivatives) + len(found.bias) + 4 * rank) + 30 * len(found.bias)

    def to(self, like: Tensor) -> "Hold":
        return Hold(self.found.to(like), self.rate)

    def normals(self, rows: Tensor) -> Normals:
        found, both = self.found, jets(self.found, rows)
        exact = normals_of(both, found.split, found.n_constraints, found.n_conserved)
        if not found.n_conserved:
            return exact
        fixed, free = exact.directions.split([found.n_constraints, found.n_conserved], 1)
        squares = (free @ both[:, found.split :, 1:].mT).square().sum(2, keepdim=True)
        faded = free * (squares * (squares.square() + CRITICAL**4).rsqrt())
        return Normals(torch.cat([fixed, faded], 1), exact.offset)

    def tangent(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """P applied to vectors (B, k, d)."""
        return self.normals(rows).tangent(vectors / self.found.scales) * self.found.scales

    def velocity(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """(B, d), from the field's own vectors at the rows."""
        across, scales = self.normals(rows), self.found.scales
        along = across.tangent((vectors / scales)[:, None])[:, 0]
        pulled = self.rate and self.found.n_constraints
        return (torch.add(along, across.step(), alpha=self.rate) if pulled else along) * scales

    def linearised(self, rows: Tensor, vectors: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The velocity and its Jacobian, from the field's own vectors and Jacobian (B, d, d)."""
        if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():  # derivatives would be zeros
                return self.linearised(rows.clone(), vectors.clone(), slopes.clone())
        count, d = rows.shape
        places = rows.repeat_interleave(d, 0), vectors.repeat_interleave(d, 0)
        axes = torch.eye(d, dtype=rows.dtype, device=rows.device).repeat(count, 1)
        held, changes = torch.func.jvp(self.velocity, places, (axes, slopes.mT.reshape(-1, d)))[:2]
        return held[::d], changes.view(count, d, d).mT


def tangent_frame(
    basis: DiffusionBasis, rows: Tensor, hold: Hold | None, scaled: bool = False
) -> Tensor:
    """Orthonormal columns (B, d, m) along a field's manifold; if `scaled`, in the basis's units."""
    if hold is None or not hold.found.n_constraints:
        return manifold.tangent_frame(basis, rows, scaled)
    found = hold.found.to(rows)
    units = found.scales / basis.scales.to(rows.dtype) if scaled else found.scales
    across = normals(found._replace(n_conserved=0), rows).directions / units
    return torch.linalg.qr(across.mT, "complete")[0][..., found.n_constraints :]
