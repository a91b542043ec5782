"""How loops are compiled, and kept on disk. The cache may fail in any way: they compile again."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numba
from numba.core import caching
from numba.extending import register_jitable

from torchsec.support.private import NO_NUMBA_RUNTIME, in_tree_locator

# Every shortcut but those that assume finite numbers: a failed orbit must show as NaN.
_CHECKED = {"reassoc", "contract", "arcp", "nsz"}
# Numba's cache watches only a function's own file, but these go into the loops of others too.
_MODULES = "jit", "kernels", "vector_kernels", "held_kernels", "hold"
_SOURCES = *(f"flow/{name}.py" for name in _MODULES), "geometry/invariants/normals.py"
_SHARED = zlib.crc32(b"".join((files("torchsec") / x).read_bytes() for x in _SOURCES))


class _ReadOnlyLocator(in_tree_locator()):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        """Numba would pass over a folder that it cannot write to."""


class _Installed(caching.FunctionCache):
    """The cache beside the package, which whoever installed it may have filled."""

    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = [_ReadOnlyLocator]  # noqa: RUF012


class _ForgivingCache(caching.NullCache):
    """Reads Numba's own choice of folder and then the installed one. Writes to the first."""

    def __init__(self, function: Callable) -> None:
        self.own: Any = caching.NullCache()
        self.installed: Any = self.own
        with suppress(RuntimeError, OSError):  # no folder can be written to
            self.own = caching.FunctionCache(function)
        with suppress(RuntimeError, OSError):  # the source is not a plain file
            self.installed = _Installed(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in (self.own, self.installed):
            with suppress(Exception):  # a damaged pickle can raise anything
                if (found := cache.load_overload(signature, context)) is not None:
                    return found
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            try:
                self.own.save_overload(signature, compiled)
            except Exception:  # a damaged index would bar every later write
                self.own.flush()
                self.own.save_overload(signature, compiled)


def _compiled(fastmath: Any = _CHECKED, inline: bool = True) -> Callable[[Callable], Callable]:
    options: dict[str, Any] = {**NO_NUMBA_RUNTIME, "no_cfunc_wrapper": True, "nogil": True}
    options.update(fastmath=fastmath, error_model="numpy")

    def decorate(function: Callable) -> Callable:
        if function.__name__.startswith("_"):  # compiled into its callers, and cached with them
            return register_jitable(forceinline=inline, **options)(function)
        function.__qualname__ += f"_{_SHARED:x}"
        loop = numba.njit(**options)(function)
        loop._cache = _ForgivingCache(function)
        return loop

    return decorate
