"""NCCL's rule on top of gloo: a collective takes only tensors on this rank's own GPU."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
import torch.distributed as dist


class OnGpu(torch.Tensor):
    """Values in the CPU's memory that claim to be on a GPU."""

    claimed = None
    __torch_function__ = torch._C._disabled_torch_function_impl
    device = property(lambda self: self.claimed)

    def numpy(self):
        raise TypeError("can't convert cuda tensor to numpy")


@contextmanager
def emulated_nccl():
    """Yields the names of the collectives that ran."""
    own, plain_to, calls = torch.device("cuda", dist.get_rank()), torch.Tensor.to, []

    def to(self, *arguments, **options):
        target = arguments[0] if arguments else None
        if not isinstance(target, str | torch.device) or torch.device(target).type != "cuda":
            plain = self.as_subclass(torch.Tensor) if isinstance(self, OnGpu) else self
            return plain_to(plain, *arguments, **options)
        moved = self.clone().as_subclass(OnGpu)
        moved.claimed = torch.device(target)
        return moved

    def strict(name, collective):
        def checked(tensor, *arguments, **options):
            if getattr(tensor, "device", None) != own:
                raise RuntimeError(f"No backend type associated with the device of {name}'s value")
            calls.append(name)
            return collective(tensor.as_subclass(torch.Tensor), *arguments, **options)

        return checked

    with ExitStack() as stack:
        stack.enter_context(patch.object(torch.Tensor, "to", to))
        stack.enter_context(patch.object(torch.cuda, "current_device", lambda: own.index))
        stack.enter_context(patch.object(dist, "get_backend_config", lambda _: "cuda:nccl"))
        for name in ("all_reduce", "broadcast", "all_gather", "reduce", "gather"):
            stack.enter_context(patch.object(dist, name, strict(name, getattr(dist, name))))
        yield calls
