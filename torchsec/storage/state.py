"""Modules whose shapes are known only after fitting."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.storage.averages import SteadyModule
from torchsec.tensors.arrays import has_float64


def encode_json(value: Any) -> Tensor:
    """JSON as bytes, so that a state dict holds tensors alone."""
    return torch.tensor(list(json.dumps(value).encode()), dtype=torch.uint8, device="cpu")


def decode_json(data: Tensor) -> Any:
    return json.loads(bytes(data.to("cpu", torch.uint8).tolist()))


class FittedModule(SteadyModule):
    """Starts with empty buffers, and takes its shapes from a fit or from a state dict.

    Its state is never held in less than float32.
    """

    def _declare(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def _assign(self, **tensors: Tensor) -> None:
        for name, value in tensors.items():
            old = getattr(self, name)
            if not isinstance(old, nn.Parameter):
                setattr(self, name, value)
            elif old.device == value.device and not old.is_inference():
                # The same object, so that an optimizer made before the fit still trains it.
                old.grad = None
                old.data = value
            else:
                setattr(self, name, nn.Parameter(value, old.requires_grad))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def whole(old: Tensor) -> Tensor:
            new = fn(old)
            if new.dtype is old.dtype:
                return new
            if not old.is_floating_point():  # `Module.type` casts indices too
                return old.to(new.device)
            return new if new.element_size() >= 4 else old.float().to(new.device)

        return super()._apply(whole, recurse)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = {**self._buffers, **self._parameters}
        fitted = any(tensor is not None and tensor.numel() for tensor in own.values())
        for name, old in own.items():
            new = state_dict.get(prefix + name)
            if old is None or not isinstance(new, Tensor):
                continue
            # Buffers are replaced, never overwritten: a graph or another module may hold them.
            if not isinstance(old, nn.Parameter) or old.shape != new.shape:
                with torch.inference_mode(False):
                    floating = old.is_floating_point() and new.is_floating_point()
                    dtype = old.dtype if fitted and floating else new.dtype
                    if new.is_floating_point() and not (
                        dtype is torch.float64 and has_float64(old.device)
                    ):
                        dtype = torch.float32
                    self._assign(**{name: torch.empty(new.shape, dtype=dtype, device=old.device)})
        super()._load_from_state_dict(state_dict, prefix, *args)
