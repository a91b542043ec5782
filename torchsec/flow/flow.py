"""The folded field, as plain functions of tensors. The module and the fit both evaluate it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.flow.rates import Rates
from torchsec.flow.terms import Terms
from torchsec.geometry.attention import attend, attend_with_jacobian
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.projection import outside

# With this few kernel weights, a call's time is the number of its operations.
FEW_WEIGHTS = 2**14
_GEOMETRY = ("centre", "key_vectors", "key_bias", "offsets", "gate", "gate_bias")


class Flow(NamedTuple):
    """Near the data, `kernel average of the table + trend - attraction * (y - centre)`.

    Where the kernel average of the landmarks is far from y, the gate hands over to a return
    toward it, at the rate `recall`. The table has d columns for each function of the inputs that
    the kernel part is multiplied by.
    """

    centre: Tensor  # (d,)
    keys: Tensor  # (d, n)
    bias: Tensor  # (n,)
    offsets: Tensor  # (n, d)
    gate: Tensor  # (d, 1)
    gate_bias: Tensor  # (1,)
    table: Tensor  # (n, blocks * d)
    attraction: float
    recall: float
    terms: Terms | None = None
    trend: Tensor | None = None  # (Q, d) on the terms' features

    @staticmethod
    def of(
        basis: DiffusionBasis,
        table: Tensor,
        rates: Rates,
        terms: Terms | None = None,
        trend: Tensor | None = None,
    ) -> "Flow":
        """In the table's dtype."""
        # Attributes would take as long as the arithmetic on one state.
        buffers: Any = basis._buffers
        tensors = [buffers[name] for name in _GEOMETRY]
        if tensors[0].dtype is not table.dtype:
            tensors, terms = [x.to(table.dtype) for x in tensors], terms and terms.to(table)
        return Flow(*tensors, table, rates.attraction, rates.recall, terms, trend)  # type: ignore[call-arg]

    def _drive(self, inputs: Tensor | None) -> Tensor | None:
        return None if inputs is None or self.terms is None else self.terms.drive(inputs)

    def _combined(self, blocks: Tensor, drive: Tensor | None) -> Tensor:
        """The sum of the table's blocks on axis 1, each times its function of the inputs."""
        d = self.centre.shape[0]
        if drive is None or blocks.shape[1] == d:
            return blocks
        gains = drive.reshape(*drive.shape, *(1,) * (blocks.ndim - 1))
        return (blocks.unflatten(1, (-1, d)) * gains).sum(1)

    def velocity(self, rows: Tensor, inputs: Tensor | None = None) -> Tensor:
        """(B, d), from rows (B, d) and inputs (B, k)."""
        centre, keys, bias, offsets, gate, gate_bias, table, attraction, recall, terms, trend = self
        centred, drive = rows - centre, self._drive(inputs)
        few = not torch.compiler.is_compiling() and rows.shape[0] * bias.shape[0] <= FEW_WEIGHTS
        if few and drive is None:
            weights = torch.addmm(bias, centred, keys).softmax(1)
            velocity = torch.addmm(centred, weights, table, beta=-attraction)
            shift = torch.addmm(centred, weights, offsets, beta=-1)
        else:
            both = attend(centred, keys, bias, torch.cat([table, offsets], 1))
            pulled, mean = both.split([table.shape[1], offsets.shape[1]], 1)
            velocity = torch.sub(self._combined(pulled, drive), centred, alpha=attraction)
            shift = mean - centred
        far = torch.addmm(gate_bias, shift * shift, gate).sigmoid() if recall else None
        if terms is not None and trend is not None and trend.shape[0]:
            # Where the gate has closed, powers of a distant state could overflow.
            near = centred if far is None else centred * (far < 1)
            velocity = torch.addmm(velocity, terms.features(near, drive), trend)
        return velocity if far is None else torch.lerp(velocity, shift * recall, far)

    def jacobian(self, rows: Tensor, inputs: Tensor | None = None) -> Tensor:
        """d velocity_i / d y_j, (B, d, d)."""
        centre, keys, bias, offsets, gate, _, table, attraction, recall, terms, trend = self
        centred, drive, widths = rows - centre, self._drive(inputs), [table.shape[1], len(centre)]
        values, slopes = attend_with_jacobian(centred, keys, bias, torch.cat([table, offsets], 1))
        (pulled, mean), (d_pulled, d_mean) = values.split(widths, 1), slopes.split(widths, 1)
        identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        inner = self._combined(pulled, drive) - attraction * centred
        d_inner = self._combined(d_pulled, drive) - attraction * identity
        shift, d_shift = mean - centred, d_mean - identity
        far = outside(shift, gate)
        if terms is not None and trend is not None and trend.shape[0]:
            near = centred * (far < 1) if recall else centred
            inner = inner + terms.features(near, drive) @ trend
            d_inner = d_inner + (terms.slopes(near, drive) @ trend).mT
        if not recall:
            return d_inner
        d_far = (2 * far * (1 - far) * shift * gate.T)[:, None, :] @ d_shift
        jump = (recall * shift - inner)[:, :, None]
        return torch.lerp(d_inner, recall * d_shift, far[:, :, None]) + jump * d_far
