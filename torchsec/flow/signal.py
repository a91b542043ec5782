"""Inputs between their samples."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.tensors.eager import is_exporting

# Times within this share of a step differ only by rounding, even that of float32.
SAME_TIME = 1e-2


class Signal(NamedTuple):
    """Samples (..., T, k) at an orbit's times. A column is a straight line between them, or is
    held at each sample's value until the next."""

    values: Any
    held: tuple[bool, ...]

    def at(self, times: Tensor, t: Tensor) -> Tensor:
        """(..., k) at a time, or at one for each of the batch. The samples are at `times` (T,)."""
        if len(times) == 1:
            return self.values[..., 0, :]
        t = t.to(times)[..., None].contiguous()
        if is_exporting():  # ONNX has no binary search
            passed = (times <= t).sum(-1, keepdim=True)
        else:
            passed = torch.searchsorted(times, t.detach(), right=True)
        index = (passed - 1).clamp(0, len(times) - 2)
        ends = torch.cat([index, index + 1], -1)
        early, late = times[ends].split(1, -1)
        if ends.ndim == 1 or self.values.ndim == 2:
            pair = self.values[..., ends, :]
        else:
            pair = self.values.take_along_dim(ends[..., None], -2)
        first, last = pair.unbind(-2)
        # Repeated times are padding, with nothing between them.
        over = t >= late
        share = ((t - early) / torch.where(late > early, late - early, 1)).clamp(0, 1)
        share = torch.where(over, 1, share)
        if any(self.held):
            share = torch.where(torch.tensor(self.held, device=over.device), over, share)
        return first + share.to(first.dtype) * (last - first)

    def delayed(
        self, times: np.ndarray, past: Tensor, step: float, rows: int
    ) -> tuple[np.ndarray, "Signal", np.ndarray]:
        """As it acts, `rows` steps late: new times, its samples there, and the places of the old.

        `past` (..., H, k) ends at `times[0]`. Its first row stands in for any before it.
        """
        earlier = np.maximum(np.arange(-rows, 0) + past.shape[-2] - 1, 0)
        past = past[..., earlier, :].to(self.values).expand(*self.values.shape[:-2], -1, -1)
        values = torch.cat([past, self.values], -2)
        own = times - times[0]
        acts = np.concatenate([step * np.arange(rows), own + rows * step])
        slack = SAME_TIME * np.diff(acts).min()
        near = own[np.searchsorted(own, acts - slack).clip(max=len(own) - 1)]
        acts = np.where(np.abs(near - acts) <= slack, near, acts)
        knots = np.union1d(own, acts[acts < own[-1]])
        place = np.interp(knots, acts, np.arange(len(acts)))
        index = place.astype(int).clip(max=len(acts) - 2)
        share = values.new_tensor((place - index)[:, None] * ~np.array(self.held))
        values = torch.lerp(values[..., index, :], values[..., index + 1, :], share)
        return knots, Signal(values, self.held), np.searchsorted(knots, own)
