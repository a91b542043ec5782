"""What CUDA and MPS refuse or round, imposed on CPU tensors."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
# Each product, and which of its arguments are multiplied.
PRODUCTS = {
    aten.mm: (0, 1),
    aten.bmm: (0, 1),
    aten.mv: (0, 1),
    aten.addmm: (1, 2),
    aten.addmv: (1, 2),
    aten.baddbmm: (1, 2),
    aten._scaled_dot_product_flash_attention_for_cpu: (0, 1, 2),
}


def _tf32_allowed():
    if hasattr(torch.backends.mkldnn, "matmul"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


def _rounded(x):
    """To the nearest number with 10 bits after the point."""
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 products, backward too, while the setting allows it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (factors := PRODUCTS.get(func.overloadpacket)) and _tf32_allowed():
            args = [_rounded(x) if k in factors else x for k, x in enumerate(args)]
        return func(*args, **(kwargs or {}))


def _away(x):
    return x.layout == torch.strided and getattr(x.untyped_storage(), "away", False)


def _mark(x):
    x.untyped_storage().away = True
    return x


class Device(TorchFunctionMode):
    """Tensors sent to `kind` say that they are there, and keep that device's rules.

    They cannot meet CPU tensors or NumPy. MPS has no float64, nor a move that makes it, and obeys
    its own autocast. CUDA refuses some operations in deterministic mode.
    """

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in ("to", "cpu"):
            return self._move(*args, **({"device": "cpu"} if name == "cpu" else kwargs))
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        away = any(map(_away, tensors))
        if name in ("_parse_to", "_has_compatible_shallow_copy_type", "__set__", "device"):
            return func(*args, **kwargs)
        if name == "__deepcopy__":
            return _mark(func(*args)) if away else func(*args)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            away, kwargs["device"] = torch.device(kwargs["device"]).type != "cpu", "cpu"
        elif away:
            self._check(name, args, kwargs, tensors)
        if away and self.device.type == "mps" and torch.is_autocast_enabled("mps"):
            half = name in ("matmul", "__matmul__", "mm", "addmm") and args[0].dtype.itemsize == 4
            args = tree_map_only(Tensor, Tensor.half, args) if half else args
        out = func(*args, **kwargs)
        if away and name != "copy_":
            for x in tree_leaves(out):
                if isinstance(x, Tensor):
                    self._holds(x.dtype)
                    _mark(x)
        return out

    def _attribute(self, getter, x):
        name = getattr(getter.__self__, "__name__", None)
        if name in ("device", "is_cpu", "is_cuda", "is_mps") and _away(x):
            return self.device if name == "device" else name == f"is_{self.device.type}"
        return _mark(x.grad) if name == "grad" and _away(x) and x.grad is not None else getter(x)

    def _holds(self, dtype):
        if self.device.type == "mps" and dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a MPS Tensor to float64.")

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError(f"Cannot convert a {self.device} tensor to NumPy.")
        indexing = name in ("__getitem__", "__setitem__") and _away(args[0])
        home = [x for x in tensors if not _away(x) and x.ndim]
        if name != "copy_" and any(x.is_floating_point() or not indexing for x in home):
            raise RuntimeError(f"{name} expected all tensors to be on the same device.")
        if self.device.type == "cuda" and torch.are_deterministic_algorithms_enabled():
            indexed = name in ("median", "nanmedian", "kthvalue") and len(args) + len(kwargs) > 1
            if indexed or (name == "cumsum" and args[0].is_floating_point()):
                raise RuntimeError(f"{name} does not have a deterministic implementation.")

    def _move(self, x, *args, device=None, dtype=None, copy=False, **_):
        for given in args:
            if isinstance(given, Tensor):
                device, dtype = self.device if _away(given) else given.device, given.dtype
            elif isinstance(given, torch.dtype):
                dtype = given
            elif isinstance(given, str | torch.device):
                device = given
        if device is not None and torch.device(device).type == "meta":
            return x.to(device, dtype)
        away = _away(x) if device is None else torch.device(device).type != "cpu"
        if away or _away(x):
            self._holds(dtype or x.dtype)
        out = x.to(dtype=dtype or x.dtype, copy=copy or away != _away(x))
        return _mark(out) if away else out
