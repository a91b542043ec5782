"""Keep a weight average from wearing down buffers that never change.

`decay * x + (1 - decay) * x` is not x in floating point. Over thousands of updates the errors add
up, which a table whose entries cancel cannot bear, and an integer may be cut to the one below.
"""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchsec.tensors.eager import is_eager

# One update rounds two factors, two products and a sum.
ROUNDINGS = 4

# For each copy, by name: a buffer, its count of writes, and its values then.
_ORIGINALS: WeakKeyDictionary[nn.Module, dict[str, tuple[Tensor, int, Tensor]]]
_ORIGINALS = WeakKeyDictionary()


class SteadyModule(nn.Module):
    """A copy of this undoes writes to its buffers that changed them by rounding alone.

    An average is kept in a copy, and lists the buffers before each update and before it hands them
    back. That is when the last update is looked at.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _ORIGINALS[self] = {}

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        self._undo_rounding()
        return super().named_modules(*args, **kwargs)

    def _save_to_state_dict(self, *args: Any) -> None:
        self._undo_rounding()
        super()._save_to_state_dict(*args)

    def _undo_rounding(self) -> None:
        if not is_eager() or (known := _ORIGINALS.get(self)) is None:
            return
        own: dict[str, Any] = {name: x for name, x in self._buffers.items() if _is_ordinary(x)}
        same = own.keys() == known.keys() and all(known[name][0] is x for name, x in own.items())
        if same and all(x._version == version for x, version, _ in known.values()):
            return
        with torch.inference_mode(False), torch.no_grad():
            if same and all(_differ_by_rounding(x, old) for x, _, old in known.values()):
                for name, (x, _, old) in known.items():
                    known[name] = x, x.copy_(old)._version, old
            else:
                _ORIGINALS[self] = {name: (x, x._version, x.clone()) for name, x in own.items()}

    def _settle(self) -> None:
        """`_undo_rounding`, quick enough for each call of a module that has indices."""
        if not torch.compiler.is_compiling() and (known := _ORIGINALS.get(self)):
            x, version, _ = next(iter(known.values()))
            if x._version != version:
                self._undo_rounding()


def _is_ordinary(x: Any) -> bool:
    return type(x) is Tensor and not (x.is_meta or x.is_inference())


def _differ_by_rounding(new: Tensor, old: Tensor) -> bool:
    if new.shape != old.shape or new.dtype is not old.dtype:
        return False
    if not old.is_floating_point():
        return bool(((new == old) | (new == old.long() - 1)).all())
    sizes = torch.finfo(old.dtype)
    return torch.allclose(new, old, ROUNDINGS * sizes.eps, sizes.tiny, equal_nan=True)
