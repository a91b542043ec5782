"""Any vectors, made tangent to invariants and drawn to the constraints.

In torch each normal takes a dozen small operations, which soon cost more than a network. So an
ordinary call on the CPU goes through a compiled loop.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.compiled import monomial_tree, packed
from torchsec.flow.hold import Hold
from torchsec.geometry.invariants.functions import state_limit
from torchsec.geometry.invariants.module import Invariants
from torchsec.geometry.invariants.normals import normals_of
from torchsec.tensors.eager import Derived, has_values, recomputed_gradients

# Rows that go through the loop side by side. More would leave the processor's cache.
LANES = 32


def _pack(invariants: Invariants, dtype: torch.dtype) -> tuple[np.ndarray, ...]:
    """What the loop reads. It evaluates polynomials itself, and takes any other jets from torch."""
    found = invariants._plain(torch.empty(0, dtype=dtype, device=invariants.centre.device))
    degree, m = len(found.factors), len(found.noise) + len(invariants.lengths)
    own = len(found.noise) and not len(found.bias)
    derivatives = found.derivatives[: None if own else 0]
    counts = np.array([found.split, found.n_constraints, found.n_conserved, degree, m])
    limits = torch.full_like(found.scales, state_limit(degree))
    frame = packed(torch.stack([found.centre, found.scales, limits]))
    return counts, frame, monomial_tree(found.factors[:, : len(derivatives)]), packed(derivatives)


_PACKED = Derived(_pack, "centre")


@cache
def _loop() -> Any:
    from torchsec.flow.normal_kernels import hold

    return hold


class Tangency(NamedTuple):
    """The pull's rate is `rate + share * speed`, with the speed in standard deviations.

    If `faded`, it stands in for a flow's `Hold`. That needs polynomials, and no `share`.
    """

    invariants: Invariants
    rate: float
    share: float
    faded: bool = False

    def to(self, like: Tensor) -> "Tangency":
        """It works in the dtype of its arguments."""
        return self

    def velocity(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """(B, d), from states and vectors (B, d) of one dtype."""
        plain = has_values(vectors) and type(rows) is Tensor
        if (model := _PACKED.kept(self.invariants, torch.float64) if plain else None) is None:
            return self.in_torch(vectors, rows)
        sources = rows if len(model[3]) else self.invariants._unit_jets(rows)
        if torch.is_grad_enabled() and (sources.requires_grad or vectors.requires_grad):
            return _Held.apply(self, model, vectors, sources)
        return self.compiled(model, vectors, sources)

    def in_torch(self, vectors: Tensor, sources: Tensor) -> Tensor:
        """`sources` are the states, or their jets (B, m, 1 + d)."""
        if self.faded:
            return Hold(self.invariants._plain(vectors), self.rate).velocity(sources, vectors)
        facts, scales = self.invariants._facts, self.invariants.scales.to(vectors.dtype)
        jets = sources if sources.ndim == 3 else self.invariants._unit_jets(sources)
        normals = normals_of(jets, facts.split, facts.n_constraints, facts.n_conserved)
        along = normals.tangent((vectors / scales)[:, None])[:, 0]
        # The offset keeps derivatives finite at a fixed point.
        speed = (along.square().sum(1, keepdim=True) + 1e-24).sqrt()
        return (along + (self.rate + self.share * speed) * normals.step()) * scales

    def compiled(self, model: Any, vectors: Tensor, sources: Tensor, *pulls: Tensor) -> Tensor:
        """The held vectors; or from a gradient in those, the two arguments' side by side."""
        flat = sources if sources.ndim == 2 else sources.flatten(1)
        parts = [(x.detach() if x.requires_grad else x).numpy() for x in (vectors, flat, *pulls)]
        (count, d), (_, n_fixed, n_free, _, m) = parts[0].shape, model[0].tolist()
        table = np.concatenate(parts, 1, out=np.empty((count, sum(x.shape[1] for x in parts))))
        out = np.empty((count, table.shape[1] - d if pulls else d))
        rank, lanes = n_fixed + n_free, max(min(count, LANES), 1)
        space = np.empty((2 * m + 2 * rank + 9, 1 + d, lanes))
        notes, powers = np.empty((rank + 1, 2 * m + 6, lanes)), np.empty((2, len(model[3]), lanes))
        _loop()(*model, float(self.rate), self.share, self.faded, table, out, space, notes, powers)
        return torch.from_numpy(out.astype(parts[0].dtype, copy=False))


class _Held(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tangency: Tangency, model: Any, *arguments: Tensor) -> Tensor:
        ctx.tangency, ctx.model = tangency, model
        ctx.save_for_backward(*arguments)
        return tangency.compiled(model, *arguments)

    @staticmethod
    def backward(ctx: Any, pulls: Tensor) -> tuple[Tensor | None, ...]:
        tangency, (vectors, sources) = ctx.tangency, ctx.saved_tensors
        if torch.is_grad_enabled() or not has_values(pulls):
            return None, None, *recomputed_gradients(tangency.in_torch, (vectors, sources), pulls)
        both, d = tangency.compiled(ctx.model, vectors, sources, pulls), vectors.shape[1]
        return None, None, both[:, :d], both[:, d:].view_as(sources)
