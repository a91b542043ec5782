"""A trainable field's table and trend, folded once for each value of its coefficients.

A rollout calls the field hundreds of times between two steps of an optimizer. All those calls share
one table and one node of the graph, so the fold and its transpose each run once.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsec.tensors.eager import Derived
from torchsec.tensors.precision import has_one_setting, in_full


class Fold:
    """`FlowModule._refolded` in few operations, and its transpose.

    Landmarks and modes lie on the last axis, where narrow products are quickest.
    """

    def __init__(self, field: Any, dtype: torch.dtype) -> None:
        basis, frame, terms = field.basis, field.frame, field.terms

        def own(x: Tensor) -> Tensor:
            return x.to(dtype).contiguous()

        self.folded, self.table, self.trend = field.folded, own(field.table.T), own(terms.trend)
        self.amplitudes, self.scales = own(frame.amplitudes.T), own(basis.scales[:, None])
        (width, count), self.d = self.amplitudes.shape, len(self.scales)
        modes = own(basis.eigenvectors.T[: max(count, len(frame.deconvolution))])
        self.modes, outputs = modes[:count], modes[: len(frame.deconvolution)]
        self.expand = outputs * own(frame.deconvolution)[:, None]
        self.reduce = outputs * own(basis.weights)
        self.gradients = own(frame.gradients.movedim(0, -1)) if frame.gradients.numel() else None
        curved = self.gradients is None and width > self.d
        self.tangents = own(basis.tangents.permute(2, 1, 0)) if curved else None
        self.trend_amplitudes = own(terms.amplitudes)
        self.span = own(basis.tangents[0]) if basis.tangents.shape[2] else None

    def _along(self, x: Tensor) -> Tensor:
        return ((x.unsqueeze(1) * self.tangents).sum(2, True) * self.tangents).sum(1)  # type: ignore[operator]

    def _in_span(self, x: Tensor, scales: Tensor) -> Tensor:
        return x if self.span is None else x / scales @ self.span @ self.span.T * scales

    def __call__(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The table and the trend after this change in the coefficients."""
        d, (width, count), trend = self.d, self.amplitudes.shape, self.trend
        if q := trend.shape[0]:
            trend = trend + self._in_span(change[:q, :d] * self.trend_amplitudes, self.scales.T)
        x = change[q:].reshape(count, -1, width).permute(1, 2, 0).contiguous() * self.amplitudes
        if self.gradients is not None:
            x = ((x @ self.modes).unsqueeze(2) * self.gradients).sum(1) @ self.reduce.T
        elif self.tangents is not None:
            x = self._along(x[:, :d] @ self.modes) @ self.reduce.T + x[:, d:]
        table = torch.addmm(self.table, (x * self.scales).flatten(0, 1), self.expand)
        return table.T.contiguous(), trend.detach()

    def transposed(self, to_table: Tensor, to_trend: Tensor | None) -> Tensor:
        """From gradients in the table and the trend to that in the coefficients."""
        d, width = self.d, self.amplitudes.shape[0]
        x = (to_table.T @ self.expand.T).unflatten(0, (-1, d)) * self.scales
        if self.gradients is not None:
            x = ((x @ self.reduce).unsqueeze(1) * self.gradients).sum(2) @ self.modes.T
        elif self.tangents is not None:
            x = torch.cat([self._along(x @ self.reduce) @ self.modes.T, x], 1)
        x = (x * self.amplitudes).permute(2, 0, 1).reshape(-1, width)
        if to_trend is None or not self.trend.shape[0]:
            return x
        moved = self._in_span(to_trend, 1 / self.scales.T) * self.trend_amplitudes
        return torch.cat([pad(moved, (0, width - d)), x])


class _Folded(torch.autograd.Function):
    """It saves no tensor, so any number of backward passes may go through one node."""

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, fold: Fold) -> tuple[Tensor, Tensor]:
        ctx.fold = fold
        return in_full(fold, (coefficients - fold.folded).to(fold.table.dtype))

    @staticmethod
    def backward(ctx: Any, to_table: Tensor, to_trend: Tensor) -> tuple[Tensor, None]:
        return in_full(lambda x: ctx.fold.transposed(x, to_trend), to_table), None


class _Latest:
    """A field's fold, and its last result."""

    def __init__(self, field: Any, dtype: torch.dtype) -> None:
        self.fold = Fold(field, dtype)
        self.last: tuple[Any, ...] = (None,)

    def at(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        last, trains = self.last, coefficients.requires_grad
        # Values are compared, since a write through `.data` or by a fused optimizer is not counted.
        if last[0] is not coefficients or last[1] != trains or not coefficients.equal(last[2]):
            with torch.inference_mode(False), torch.enable_grad():
                parts = _Folded.apply(coefficients, self.fold)
                plain = parts[0].detach(), parts[1].detach()
                last = coefficients, trains, coefficients.detach().clone(), plain, parts
            self.last = last
        return last[4] if torch.is_grad_enabled() else last[3]


_LATEST = Derived(_Latest, "table")


def kept_fold(field: nn.Module, dtype: torch.dtype) -> tuple[Tensor, Tensor] | None:
    """The table and the trend, or None where they must be folded by plain operations.

    That includes a GPU, which would have to wait for the comparison of the coefficients.
    """
    coefficients = field._parameters.get("coefficients")
    if torch.compiler.is_compiling() or type(coefficients) is not nn.Parameter:
        return None
    latest = _LATEST.kept(field, dtype) if coefficients.is_cpu and has_one_setting() else None
    return None if latest is None else latest.at(coefficients)


def forget_fold(field: nn.Module) -> None:
    """Before the coefficients change shape: its graph keeps autograd's record of the old one."""
    _LATEST.known.pop(field, None)
