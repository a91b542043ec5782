"""The kinds of batch, and loaders that cut them from tensors in one step."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchsec.datasets.system import Arrows


class Orbits(NamedTuple):
    """A batch of stretches of orbits. Your own loader may yield one, or a plain pair.

    Attributes:
        times: (B, T), increasing along each stretch.
        states: (B, T, d). Where only the starts are known, it is (B, 1, d).
    """

    times: Tensor
    states: Tensor


class DrivenArrows(NamedTuple):
    """A batch of arrows of a driven system.

    Attributes:
        points: (B, d).
        velocities: (B, d), at those points.
        inputs: (B, k), which acted there.
    """

    points: Tensor
    velocities: Tensor
    inputs: Tensor


class DrivenOrbits(NamedTuple):
    """A batch of stretches of a driven system's orbits.

    Attributes:
        times: (B, T), increasing along each stretch.
        states: (B, T, d).
        inputs: (B, T, k), at those times.
    """

    times: Tensor
    states: Tensor
    inputs: Tensor


class ObservedOrbits(NamedTuple):
    """Held-out orbits of a hidden state, which is only an estimate. k may be 0."""

    times: Tensor  # (B, T)
    states: Tensor  # (B, T, d)
    inputs: Tensor  # (B, T, k)
    rows: Tensor  # (B, T, m) as measured
    history: Tensor  # (B, H, m) up to the first of them
    past_inputs: Tensor  # (B, H, k)


class RecordedOrbits(NamedTuple):
    """Stretches of a recording with the rows before them, for a data module with `history`."""

    times: Tensor  # (B, T)
    states: Tensor  # (B, T, d)
    inputs: Tensor  # (B, T, k) as they act on the states, after any dead time
    rows: Tensor  # (B, T, m) as measured
    history: Tensor  # (B, H, m) up to the first of them
    past_inputs: Tensor  # (B, H, k)
    measured_inputs: Tensor  # (B, T, k) at the rows


MeasuredOrbits = ObservedOrbits | RecordedOrbits
AnyOrbits = Orbits | DrivenOrbits | MeasuredOrbits
Batch = Arrows | DrivenArrows | AnyOrbits
Take = Callable[[Tensor], Any]  # a batch from row numbers


class Uncast:
    """A batch that Lightning cannot see into, and so does not round to half precision."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def to(self, device: torch.device, **options: Any) -> Batch:
        """Lightning calls this after its cast."""
        return type(self.batch)(*(part.to(device, **options) for part in self.batch))


def inputs_of(batch: Batch) -> Tensor | None:
    inputs = getattr(batch, "inputs", None)
    return inputs if inputs is not None and inputs.shape[-1] else None


def as_batch(batch: Any) -> Batch:
    """Users' loaders give (points, velocities) or (times, states), and perhaps inputs."""
    if isinstance(batch, Batch):
        return batch
    listed = isinstance(batch, list | tuple) and len(batch) in (2, 3)
    if listed and all(isinstance(part, Tensor) for part in batch):
        first, second, *inputs = batch
        if all(u.shape[:-1] == second.shape[:-1] for u in inputs):
            if first.ndim == 2 and first.shape == second.shape:
                return DrivenArrows(*batch) if inputs else Arrows(*batch)
            if second.ndim == 3 and first.shape in (second.shape[:2], second.shape[1:2]):
                times = first.expand(second.shape[:2])
                return DrivenOrbits(times, second, *inputs) if inputs else Orbits(times, second)
    found = [tuple(getattr(x, "shape", ())) for x in batch] if listed else type(batch).__name__
    raise ValueError(
        "A batch must be points and velocities, both (B, d), or times (B, T) and states "
        f"(B, T, d), and then any inputs, (B, k) or (B, T, k); got {found}."
    )


def rows_of(whole: Batch, which: Tensor | slice) -> Batch:
    return type(whole)(*(part[which] for part in whole))


class _Rows(Dataset):
    def __init__(self, count: int, take: Take) -> None:
        self.count, self.take = count, take

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(part[0] for part in self.__getitems__([index]))

    def __getitems__(self, indices: list[int]) -> Any:
        rows = torch.tensor(indices)
        return self.take(rows if self.count else rows[:0])


class _OwnRows(DistributedSampler):
    """`length` draws from a rank's own rows. Lightning divides no sampler of this class again."""

    def __init__(self, rows: _Rows, length: int, shuffle: bool) -> None:
        super().__init__(rows, 1, 0, shuffle, torch.initial_seed() % 2**32)
        self.count, self.length = rows.count, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        if not self.shuffle:
            return iter(range(self.length))
        random = torch.Generator().manual_seed(self.seed + self.epoch)
        rounds = range(0, self.length, self.count)
        order = torch.cat([torch.randperm(self.count, generator=random) for _ in rounds])
        return iter(order[: self.length].tolist())


def _whole(batch: Any) -> Any:
    return batch


def loader(
    counts: list[int], rank: int, take: Take, batch_size: int, shuffle: bool, n_batches: int = 0
) -> DataLoader:
    """Of this rank's rows, where `counts` has each rank's. `n_batches` sets an epoch's length.

    DDP waits for every rank. So in training all take equally many steps, and in evaluation one
    with no rows gets an empty batch.
    """
    rows, length = _Rows(counts[rank], take), max(counts) if shuffle else max(counts[rank], 1)
    if n_batches:
        batch_size = min(batch_size, length)
        length = n_batches * batch_size
    sampler = _OwnRows(rows, length, shuffle) if len(counts) > 1 or n_batches else None
    # A short last batch would take a full step on a noisy gradient.
    drop_last = shuffle and length > 8 * batch_size
    # Lightning builds a loader again, to predict or to overfit, and replaces keywords alone.
    options: dict[str, Any] = {"sampler": sampler} if sampler else {"shuffle": shuffle}
    return DataLoader(
        rows, batch_size=batch_size, collate_fn=_whole, drop_last=drop_last, **options
    )
