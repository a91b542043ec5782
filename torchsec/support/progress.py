"""Progress bars that show only on a terminal, and only for long work."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
DELAY_SECONDS = 1.0


def progress(steps: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    return tqdm(
        iter(steps), f"torchsec: {label}", total, leave=False, disable=None, delay=DELAY_SECONDS
    )
