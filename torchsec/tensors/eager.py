"""Shortcuts that only an ordinary call on the CPU may take: caches and compiled loops."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchsec.support.private import is_batched, operations_watched, transforms_active
from torchsec.tensors.arrays import CPU, plain_tensors

T = TypeVar("T")
is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # from torch 2.7


def is_eager() -> bool:
    """Whether nothing compiles, traces or transforms the operations that run now."""
    return not (torch.compiler.is_compiling() or transforms_active() or operations_watched())


def has_values(x: Tensor) -> bool:
    """Whether NumPy can read this tensor, and nothing would miss the operations on it."""
    return is_eager() and type(x) is Tensor and x.is_cpu and not is_batched(x)


class Derived(Generic[T]):
    """What is computed from a fitted module's buffers, kept until they change.

    A fit, a cast or a loaded state replaces all of them, and a weight average writes to all, so
    one stands witness. The values live outside the module, so no copy or file holds them.
    """

    def __init__(self, make: Callable[[Any, torch.dtype], T], witness: str) -> None:
        self.make, self.witness = make, witness
        self.known: WeakKeyDictionary[nn.Module, tuple[Tensor, int, dict]] = WeakKeyDictionary()

    def __call__(self, module: nn.Module, dtype: torch.dtype) -> T:
        found = self.kept(module, dtype)
        return self.make(module, dtype) if found is None else found

    def kept(self, module: nn.Module, dtype: torch.dtype) -> T | None:
        """None where nothing may be kept."""
        witness: Any = module._buffers[self.witness] if is_eager() else None
        if witness is None or witness.is_inference():  # those tensors count no writes
            return None
        entry = self.known.get(module)
        if entry is None or entry[0] is not witness or entry[1] != witness._version:
            entry = self.known[module] = witness, witness._version, {}
        if dtype not in entry[2]:
            with plain_tensors(CPU if witness.is_meta else witness.device):
                entry[2][dtype] = self.make(module, dtype)
        return entry[2][dtype]


def recomputed_gradients(
    function: Callable[..., Tensor], sources: Sequence[Tensor | None], pulls: Tensor
) -> list[Tensor | None]:
    """A compiled step's backward pass through its twin in torch: to any order, or in a batch."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that a source that was computed from another is not counted twice.
        own = [x if x is None else x.view_as(x) for x in sources]
        result = function(*own)
    wanted = [x for x in own if x is not None and x.requires_grad]
    found = iter(torch.autograd.grad(result, wanted, pulls, create_graph=again, allow_unused=True))
    return [next(found) if x is not None and x.requires_grad else None for x in own]
