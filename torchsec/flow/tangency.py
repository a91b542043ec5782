"""Any vectors, made tangent to invariants and drawn to the constraints.

In torch each normal takes a dozen small operations, which soon cost more than a network. So an
ordinary call on the CPU goes through a compiled loop.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.geometry.invariants.normals import normals_of
from torchsec.tensors.eager import has_values, recomputed_gradients

_NO_JETS = np.zeros((0, 0, 0))


class Tangency(NamedTuple):
    """The pull's rate is `rate + share * speed`, with the speed in standard deviations."""

    scales: Tensor  # (d,) the columns' standard deviations
    counts: tuple[int, int, int]  # as `normals_of` takes them
    rate: float
    share: float

    def __call__(self, jets: Tensor, vectors: Tensor) -> Tensor:
        """(B, d), from the invariants' jets (B, m, 1 + d) and vectors (B, d), of one dtype."""
        if not (has_values(vectors) and type(jets) is Tensor):
            return self.in_torch(jets, vectors)
        if torch.is_grad_enabled() and (jets.requires_grad or vectors.requires_grad):
            return _Held.apply(self, jets, vectors)
        return self.compiled(jets, vectors)[0]

    def in_torch(self, jets: Tensor, vectors: Tensor) -> Tensor:
        normals, scales = normals_of(jets, *self.counts), self.scales.to(jets.dtype)
        along = normals.tangent((vectors / scales)[:, None])[:, 0]
        # The offset keeps derivatives finite at a fixed point.
        speed = (along.square().sum(1, keepdim=True) + 1e-24).sqrt()
        return (along + (self.rate + self.share * speed) * normals.step()) * scales

    def compiled(self, jets: Tensor, vectors: Tensor, pulls: Tensor | None = None) -> list[Tensor]:
        """The held vectors; or from `pulls` on those, the gradients in the vectors and the jets."""
        from torchsec.flow.normal_kernels import hold

        given = [
            np.array(x.numpy(force=True), float, order="C") for x in (jets, vectors, self.scales)
        ]
        (_, m, width), rank = jets.shape, self.counts[1] + self.counts[2]
        if pulls is None:
            out, to_jets = np.empty(vectors.shape), _NO_JETS
        else:
            out, to_jets = np.array(pulls.numpy(force=True), float, order="C"), np.zeros(jets.shape)
        space = np.empty((m + 7, width)), np.empty((rank, 2, width)), np.empty((rank, 3, m + 2))
        hold(*given, self.counts, self.rate, self.share, out, to_jets, *space)
        results = [out] if pulls is None else [out, to_jets]
        dtype = float if jets.dtype is torch.float64 else np.float32
        return [torch.from_numpy(x.astype(dtype, copy=False)) for x in results]


class _Held(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tangency: Tangency, jets: Tensor, vectors: Tensor) -> Tensor:
        ctx.tangency = tangency
        ctx.save_for_backward(jets, vectors)
        return tangency.compiled(jets, vectors)[0]

    @staticmethod
    def backward(ctx: Any, pulls: Tensor) -> tuple[Tensor | None, ...]:
        tangency, sources = ctx.tangency, ctx.saved_tensors
        if torch.is_grad_enabled() or not has_values(pulls):
            return None, *recomputed_gradients(tangency.in_torch, sources, pulls)
        return None, *tangency.compiled(*sources, pulls)[::-1]
