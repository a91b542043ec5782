"""The public recordings' loaders, also under the second release, which lacks some of them."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchsec import datasets

SOURCE = Path(__file__).resolve().parents[2] / "torchsec" / "datasets" / "public.py"


def loader(name: str) -> Callable[[], Any]:
    """The scored release's own loader, or else this checkout's."""
    return getattr(datasets, name, None) or runpy.run_path(str(SOURCE))[name]
