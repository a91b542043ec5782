"""Inputs between their samples."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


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
        index = (torch.searchsorted(times, t.detach(), right=True) - 1).clamp(0, len(times) - 2)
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
