"""The two kinds of batch, and loaders that cut them from tensors in one step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchsec.datasets.system import Arrows


class Orbits(NamedTuple):
    """Stretches of orbits. Where only their starts are known, `states` is (B, 1, d)."""

    times: Tensor  # (B, T)
    states: Tensor  # (B, T, d)


Batch = Arrows | Orbits


def as_batch(batch: Any) -> Batch:
    """Users' loaders give pairs: (points, velocities), or (times, states)."""
    if isinstance(batch, Arrows | Orbits):
        return batch
    pair = isinstance(batch, list | tuple) and len(batch) == 2
    if pair and all(isinstance(part, Tensor) for part in batch):
        first, second = batch
        if first.ndim == 2 and first.shape == second.shape:
            return Arrows(first, second)
        if second.ndim == 3 and first.shape in (second.shape[:2], second.shape[1:2]):
            return Orbits(first.expand(second.shape[:2]), second)
    found = [tuple(getattr(part, "shape", ())) for part in batch] if pair else type(batch).__name__
    raise ValueError(
        "A batch must be points and velocities, both (B, d), or times (B, T) and states "
        f"(B, T, d), got {found}."
    )


class _Rows(Dataset):
    def __init__(self, count: int, take: Callable[[Tensor], Batch]) -> None:
        self.count, self.take = count, take

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(part[0] for part in self.__getitems__([index]))

    def __getitems__(self, indices: list[int]) -> Batch:
        return self.take(torch.tensor(indices))


def _whole(batch: Any) -> Any:
    return batch


def loader(
    count: int, take: Callable[[Tensor], Batch], batch_size: int, shuffle: bool = False
) -> DataLoader:
    """`take` makes a batch from row numbers."""
    # A short last batch would take a full step on a noisy gradient.
    drop_last = shuffle and count > 8 * batch_size
    return DataLoader(
        _Rows(count, take), batch_size, shuffle=shuffle, collate_fn=_whole, drop_last=drop_last
    )
