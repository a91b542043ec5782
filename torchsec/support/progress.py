"""Progress bars that show only on a terminal, and only for long work."""

from collections import deque
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
DELAY_SECONDS = 1.0


def progress(steps: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """The same steps, with a bar. `total` is their number, if that is known."""
    return tqdm(
        iter(steps), f"torchsec: {label}", total, leave=False, disable=None, delay=DELAY_SECONDS
    )


def meter(shares: Iterable[float], label: str | None) -> None:
    """Run work that yields the share of it that is done. Without a label nothing shows."""
    if label is None:
        deque(shares, 0)
        return
    options = {"leave": False, "disable": None, "delay": DELAY_SECONDS}
    with tqdm(desc=f"torchsec: {label}", total=1000, **options) as bar:
        for share in shares:
            bar.update(round(1000 * share) - bar.n)
