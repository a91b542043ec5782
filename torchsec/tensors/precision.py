"""Keep float32 arithmetic whole, whatever the caller has allowed for their networks.

A field's table holds large entries that cancel, so products that keep 10 bits (TF32) or 7
(bfloat16) can destroy it.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.support.private import constant_when_compiled, transforms_active
from torchsec.tensors.arrays import has_float64


def differentiated(*tensors: Tensor | None) -> bool:
    """Whether a derivative of what is computed from these may be asked for."""
    if transforms_active():
        return True
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)


class _FullProducts:
    """Sets float32 products to "highest" from the first caller's entry to the last one's exit.

    The setting is the whole process's, so threads are counted.
    """

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.setting = "highest"  # the user's, to go back to
        self.on_cpu: str | None = None

    def run(self, function: Callable[[Tensor], Tensor], rows: Tensor, setting: str) -> Tensor:
        with self.lock:
            if not self.callers:
                self.setting = setting
                self.on_cpu = None if _CPU_PRODUCTS is None else _CPU_PRODUCTS.fp32_precision
                torch.set_float32_matmul_precision("highest")
            self.callers += 1
        try:
            return function(rows)
        finally:
            with self.lock:
                self.callers -= 1
                if not self.callers:
                    torch.set_float32_matmul_precision(self.setting)
                    # That sets the CPU's too, which a user of `allow_tf32` had left alone.
                    if self.on_cpu not in (None, "tf32" if self.setting == "high" else "bf16"):
                        _CPU_PRODUCTS.fp32_precision = self.on_cpu


_CPU_PRODUCTS: Any = getattr(torch.backends.mkldnn, "matmul", None)  # from torch 2.9
_FULL_PRODUCTS = _FullProducts()


@constant_when_compiled
def _users_setting() -> str | None:
    """The precision of float32 products, or None if it was set for one backend at a time."""
    with _FULL_PRODUCTS.lock:
        if _FULL_PRODUCTS.callers:
            return _FULL_PRODUCTS.setting
        try:
            return torch.get_float32_matmul_precision()
        except RuntimeError:
            return None


def precisely(function: Callable[[Tensor], Tensor], rows: Tensor, *used: Tensor | None) -> Tensor:
    """`function(rows)`, in float32 or better, and returned in the rows' dtype.

    `function` must work in the dtype of the rows that it is given. `used` are the other tensors
    that a gradient may have to reach through it.

    Autocast and reduced products are turned off for the call. A backward pass or a compiled
    graph runs after that has ended, so those get float64, which no setting touches.
    """
    dtype = rows.dtype
    if dtype is torch.float64:
        return function(rows)
    if dtype is not torch.float32:
        wide = precisely(function, rows.float(), *used)
        return wide.to(dtype) if rows.is_floating_point() else wide
    kind = "cpu" if rows.is_cpu else rows.device.type
    setting, autocast = _users_setting(), kind != "meta" and torch.is_autocast_enabled(kind)
    if setting == "highest" and not autocast:
        return function(rows)
    compiling = torch.compiler.is_compiling()
    later = setting != "highest" if compiling else setting is None or differentiated(rows, *used)
    if later and has_float64(rows.device):
        return function(rows.double()).float()
    if autocast:
        with torch.autocast(kind, enabled=False):
            return precisely(function, rows, *used)
    if compiling or setting is None:  # on MPS, whose products are never reduced
        return function(rows)
    return _FULL_PRODUCTS.run(function, rows, setting)


def in_full(function: Callable[[Tensor], Any], rows: Tensor) -> Any:
    """`function(rows)` now, on the CPU, with whole products and in the dtype that it is given.

    This is for the two passes of an autograd Function, which guard themselves. It needs
    `has_one_setting()`.
    """
    setting = _users_setting()
    if torch.is_autocast_enabled("cpu"):
        with torch.autocast("cpu", enabled=False):
            return in_full(function, rows)
    if setting in ("highest", None):
        return function(rows)
    return _FULL_PRODUCTS.run(function, rows, setting)


def has_one_setting() -> bool:
    """Whether the precision of products is set for all backends at once, and so can be raised."""
    return _users_setting() is not None
