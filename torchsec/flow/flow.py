"""The folded field, as plain functions of tensors. The module and the fit both evaluate it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.geometry.attention import attend, attend_with_jacobian
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.projection import outside

# With this few kernel weights, a call's time is the number of its operations.
FEW_WEIGHTS = 2**14
_GEOMETRY = ("centre", "key_vectors", "key_bias", "offsets", "gate", "gate_bias")


class Flow(NamedTuple):
    """Near the data, `kernel average of the table - attraction * (y - centre)`.

    Where the kernel average of the landmarks is far from y, the gate hands over to a return
    toward it, at the rate `recall`.
    """

    centre: Tensor  # (d,)
    keys: Tensor  # (d, n)
    bias: Tensor  # (n,)
    offsets: Tensor  # (n, d)
    gate: Tensor  # (d, 1)
    gate_bias: Tensor  # (1,)
    table: Tensor  # (n, d)
    attraction: float
    recall: float

    @staticmethod
    def of(basis: DiffusionBasis, table: Tensor, attraction: float, recall: float) -> "Flow":
        """In the table's dtype."""
        # Attributes would take as long as the arithmetic on one state.
        buffers: Any = basis._buffers
        tensors = [buffers[name] for name in _GEOMETRY]
        if tensors[0].dtype is not table.dtype:
            tensors = [x.to(table.dtype) for x in tensors]
        return Flow(*tensors, table, attraction, recall)  # type: ignore[call-arg]

    def velocity(self, rows: Tensor) -> Tensor:
        centre, keys, bias, offsets, gate, gate_bias, table, attraction, recall = self
        centred = rows - centre
        if not recall:
            return torch.sub(attend(centred, keys, bias, table), centred, alpha=attraction)
        if not torch.compiler.is_compiling() and rows.shape[0] * bias.shape[0] <= FEW_WEIGHTS:
            weights = torch.addmm(bias, centred, keys).softmax(1)
            velocity = torch.addmm(centred, weights, table, beta=-attraction)
            shift = torch.addmm(centred, weights, offsets, beta=-1)
        else:
            pulled, mean = attend(centred, keys, bias, torch.cat([table, offsets], 1)).chunk(2, 1)
            velocity, shift = torch.sub(pulled, centred, alpha=attraction), mean - centred
        far = torch.addmm(gate_bias, shift * shift, gate).sigmoid()
        return torch.addcmul(velocity, far, torch.sub(velocity, shift, alpha=recall), value=-1)

    def jacobian(self, rows: Tensor) -> Tensor:
        centre, keys, bias, offsets, gate, _, table, attraction, recall = self
        centred = rows - centre
        values, slopes = attend_with_jacobian(centred, keys, bias, torch.cat([table, offsets], 1))
        (pulled, mean), (d_pulled, d_mean) = values.chunk(2, 1), slopes.chunk(2, 1)
        identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        inner = d_pulled - attraction * identity
        if not recall:
            return inner
        shift, d_shift = mean - centred, d_mean - identity
        far = outside(shift, gate)
        d_far = (2 * far * (1 - far) * shift * gate.T)[:, None, :] @ d_shift
        jump = recall * shift - (pulled - attraction * centred)
        return torch.lerp(inner, recall * d_shift, far[:, :, None]) + jump[:, :, None] * d_far
