"""Every private hook of another library that torchsec uses because it has no public one.

`HOOKS` lists them, and tests/devices/test_private.py says which has moved. Two other files read a
library's call stack, and have their own tests: lightning/private.py and flow/solves.py.
"""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

# Each is `module:attribute`, where `Class()` stands for an instance.
HOOKS = {
    "torch:_C._are_functorch_transforms_active": "transforms_active",
    "torch.autograd.forward_ad:_current_level": "transforms_active",
    "torch:_C._len_torch_dispatch_stack": "operations_watched",
    "torch:_C._is_tracing": "operations_watched",
    "torch:_C._functorch.is_legacy_batchedtensor": "is_batched",
    "torch:Tensor()._version": "Derived and SteadyModule, to see a write in place",
    "torch:_C._disabled_torch_function_impl": "plain_torch_function",
    # Subclasses of Module override or read these in place.
    "torch.nn:Module._apply": "FittedModule, to keep its precision through casts",
    "torch.nn:Module._load_from_state_dict": "FittedModule, to take a state's shapes",
    "torch.nn:Module._save_to_state_dict": "SteadyModule, to undo rounding first",
    "torch.nn:Module()._buffers": "a field's call, to skip the slow attribute lookup",
    "torch.nn:Module()._modules": "a field's call, to skip the slow attribute lookup",
    "torch.nn:Module()._forward_hooks": "forecasts, to see whether the motion is altered",
    "torch.nn:Module()._forward_pre_hooks": "forecasts, to see whether the motion is altered",
    "torch.nn:Module()._parameters": "FittedModule; a driven field, to list its input",
    "lightning.pytorch.cli:LightningCLI._add_subcommands": "the command line, to add compare",
    "lightning.pytorch.cli:LightningCLI._add_arguments": "the command line, to add compare",
    "lightning.pytorch.cli:LightningCLI._run_subcommand": "the command line, to run compare",
    "lightning.pytorch.cli:LightningCLI._parser": "the command line, to settle a study's keys",
    "lightning.pytorch.cli:LightningCLI._parse_ckpt_path": "the command line, for a clear error",
    "numba.core.cpu:CPUTargetOptions._nrt": "NO_NUMBA_RUNTIME",
    "numba.core.caching:FunctionCache._impl_class._locator_classes": "jit.py, to read a cache",
}

# An option for `numba.njit`. Without the runtime, no call or slice counts references.
NO_NUMBA_RUNTIME = {"_nrt": False}


def transforms_active() -> bool:
    """Whether this runs under a transform of `torch.func`, or under forward-mode autograd."""
    import torch

    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def operations_watched() -> bool:
    """Whether a tracer or a dispatch mode, such as that of fake tensors, sees each operation."""
    import torch

    return torch._C._is_tracing() or torch._C._len_torch_dispatch_stack() > 0


def is_batched(gradient: Any) -> bool:
    """Whether this stands for many, as under `torch.autograd.grad(is_grads_batched=True)`."""
    import torch

    return torch._C._functorch.is_legacy_batchedtensor(gradient)


def in_tree_locator() -> Any:
    """Numba's class for the `__pycache__` beside a function. Older releases have no public name."""
    from numba.core import caching

    return getattr(caching, "InTreeCacheLocator", None) or vars(caching)["_InTreeCacheLocator"]


def plain_torch_function() -> Any:
    """The `__torch_function__` of a tensor subclass whose arithmetic gives plain tensors."""
    import torch

    return torch._C._disabled_torch_function_impl


def constant_when_compiled(function: F) -> F:
    """`torch.compiler.assume_constant_result`, without its seconds spent importing Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
