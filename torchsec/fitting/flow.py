"""The folded field, as plain functions of tensors. The module and the fit both evaluate it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.geometry.attention import attend, attend_with_jacobian
from torchsec.geometry.projection import outside


class Flow(NamedTuple):
    """Near the data, `kernel average of the table's first half - attraction * (y - centre)`.

    The table's second half holds the centred landmarks. Where their average is far from y, the
    gate hands over to a return toward it, at the rate `recall`.
    """

    centre: Tensor  # (d,)
    keys: Tensor  # (d, n)
    bias: Tensor  # (n,)
    table: Tensor  # (n, 2 d)
    gate: Tensor  # (d, 1)
    attraction: float
    recall: float

    def velocity(self, rows: Tensor) -> Tensor:
        centre, keys, bias, table, gate, attraction, recall = self
        centred = rows - centre
        pulled, mean = attend(centred, keys, bias, table).chunk(2, 1)
        velocity = torch.sub(pulled, centred, alpha=attraction)
        if not recall:
            return velocity
        shift = mean - centred
        return torch.lerp(velocity, shift * recall, outside(shift, gate))

    def jacobian(self, rows: Tensor) -> Tensor:
        centre, keys, bias, table, gate, attraction, recall = self
        centred = rows - centre
        values, slopes = attend_with_jacobian(centred, keys, bias, table)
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
