"""Names that released programs, configs and pickles use, and where those things live now."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "torchsec.fitting.model": "torchsec.flow.rates",
    "torchsec.fitting.regressions": "torchsec.fitting.settings",
    "torchsec.lightning.cli": "torchsec.cli",
    "torchsec.lightning.summary": "torchsec.lightning.study.summary",
}
# Things that left a module that is still there.
MOVED_NAMES = {
    "torchsec.geometry.basis._Facts": "torchsec.geometry.buffers.Facts",
    "torchsec.field._fold_loaded": "torchsec.storage.hooks.fold_loaded",
}


def moved(module: str, name: str) -> Any:
    """For a module's `__getattr__`."""
    if (path := MOVED_NAMES.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, new_name = path.rpartition(".")
    return getattr(importlib.import_module(home), new_name)


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED_MODULES[module.__name__])


def forward_imports() -> None:
    sys.meta_path.append(_Forwarder())
