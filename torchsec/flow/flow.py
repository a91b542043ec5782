"""The folded field, as plain functions of tensors. The module and the fit both evaluate it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.flow.hold import Hold
from torchsec.flow.rates import Rates
from torchsec.flow.terms import Terms
from torchsec.geometry.attention import NARROW, attend, attend_with_jacobian
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.functions import Functions
from torchsec.geometry.projection import outside
from torchsec.tensors.arrays import cast_like
from torchsec.tensors.precision import precisely

# Up to this many kernel weights, a call's time is the number of its operations.
FEW_WEIGHTS = 2**16
# From this many, a copy of a narrow table by columns pays for itself in the CPU's BLAS.
BY_COLUMNS = 2**13


class Flow(NamedTuple):
    """Near the data, `kernel average of the table + trend - attraction * (y - centre)`.

    Where the kernel average of the landmarks is far from y, the field blends into a return toward
    it. `gate` and `gate_bias` give the blend weight, and `recall` is the return rate. The table
    has d columns for each function of the inputs that the kernel part is multiplied by.
    With a `hold`, the part near the data is held to invariants.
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
    hold: Hold | None = None

    @staticmethod
    def of(
        basis: DiffusionBasis,
        table: Tensor,
        rates: Rates,
        terms: Terms | None = None,
        trend: Tensor | None = None,
        invariants: Functions | None = None,
    ) -> "Flow":
        """In the table's dtype. The invariants count only if `rates` say that it is held."""
        # Attributes would take as long as the arithmetic on one state.
        own: Any = basis._buffers
        kernel = own["centre"], own["key_vectors"], own["key_bias"], own["offsets"]
        gate = own["gate"], own["gate_bias"]
        hold = None
        if invariants is not None and rates.restoring is not None:
            hold = Hold(invariants.to(table), rates.restoring)
        flow = Flow(*kernel, *gate, table, rates.attraction, rates.recall, terms, trend, hold)
        return flow if kernel[0].dtype is table.dtype else flow.to(table)

    def to(self, like: Tensor) -> "Flow":
        """On this tensor's device, in its dtype."""
        parts: list[Any] = [cast_like(x, like) if isinstance(x, Tensor) else x for x in self]
        terms, hold = (x and x.to(like) for x in (self.terms, self.hold))
        return Flow(*parts)._replace(terms=terms, hold=hold)  # type: ignore[arg-type]

    def velocity(self, rows: Tensor, inputs: Tensor | None = None) -> Tensor:
        """(B, d), from rows (B, d) and inputs (B, k)."""
        return precisely(lambda y: self._velocity(y, inputs), rows, inputs, self.table)

    def jacobian(self, rows: Tensor, inputs: Tensor | None = None) -> Tensor:
        """d velocity_i / d y_j, (B, d, d)."""
        return precisely(lambda y: self._jacobian(y, inputs), rows, inputs, self.table)

    def _drive(self, inputs: Tensor | None) -> Tensor | None:
        return None if inputs is None or self.terms is None else self.terms.drive(inputs)

    def _combined(self, blocks: Tensor, drive: Tensor | None) -> Tensor:
        """The sum of the table's blocks on axis 1, each times its function of the inputs."""
        d = self.centre.shape[0]
        if drive is None or blocks.shape[1] == d:
            return blocks
        gains = drive.reshape(*drive.shape, *(1,) * (blocks.ndim - 1))
        return (blocks.unflatten(1, (-1, d)) * gains).sum(1)

    def _velocity(self, rows: Tensor, inputs: Tensor | None) -> Tensor:
        centre, keys, bias, offsets, gate, gate_bias, table, attraction, recall = self[:9]
        terms, trend, hold = self[9:]
        if rows.dtype is not table.dtype:
            return self.to(rows)._velocity(rows, inputs)
        centred, drive = rows - centre, None if inputs is None else self._drive(inputs)
        count = math.inf if torch.compiler.is_compiling() else rows.shape[0] * bias.shape[0]
        # The products take the rates as their own factors, if squaring those is safe.
        if count <= FEW_WEIGHTS and drive is None and 1e-6 < recall < 1e6:
            if count > BY_COLUMNS and rows.is_cpu and rows.shape[1] < NARROW:
                table, offsets = table.t().contiguous().t(), offsets.t().contiguous().t()
            weights = torch.addmm(bias, centred, keys).softmax(1)
            velocity = torch.addmm(centred, weights, table, beta=-attraction)
            back = torch.addmm(centred, weights, offsets, beta=-recall, alpha=recall)
            far = torch.addmm(gate_bias, back * back, gate, alpha=recall**-2)
        else:
            both = attend(centred, keys, bias, torch.cat([table, offsets], 1))
            pulled, mean = both.split_with_sizes([table.shape[1], offsets.shape[1]], 1)
            velocity = torch.sub(self._combined(pulled, drive), centred, alpha=attraction)
            shift = mean - centred
            back, far = shift * recall, torch.addmm(gate_bias, shift * shift, gate)
        if terms is not None and trend is not None and trend.shape[0]:
            velocity = torch.addmm(velocity, terms.features(centred, drive), trend)
        if hold is not None:
            velocity = hold.velocity(rows, velocity)
        return torch.lerp(velocity, back, far.sigmoid_()) if recall else velocity

    def _jacobian(self, rows: Tensor, inputs: Tensor | None) -> Tensor:
        if rows.dtype is not self.table.dtype:
            return self.to(rows)._jacobian(rows, inputs)
        centre, keys, bias, offsets, gate, gate_bias, table, attraction, recall = self[:9]
        terms, trend, hold = self[9:]
        centred, drive, widths = rows - centre, self._drive(inputs), [table.shape[1], len(centre)]
        values, slopes = attend_with_jacobian(centred, keys, bias, torch.cat([table, offsets], 1))
        (pulled, mean), (d_pulled, d_mean) = values.split(widths, 1), slopes.split(widths, 1)
        identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        inner = self._combined(pulled, drive) - attraction * centred
        d_inner = self._combined(d_pulled, drive) - attraction * identity
        shift, d_shift = mean - centred, d_mean - identity
        far = outside(shift, gate, gate_bias)
        if terms is not None and trend is not None and trend.shape[0]:
            inner = inner + terms.features(centred, drive) @ trend
            d_inner = d_inner + (terms.slopes(centred, drive) @ trend).mT
        if hold is not None:
            inner, d_inner = hold.linearised(rows, inner, d_inner)
        if not recall:
            return d_inner
        d_far = (2 * far * (1 - far) * shift * gate.T)[:, None, :] @ d_shift
        jump = (recall * shift - inner)[:, :, None]
        return torch.lerp(d_inner, recall * d_shift, far[:, :, None]) + jump * d_far
