"""The rows that a user's own training loader yields, each once, for a closed-form fit."""

import operator
from collections.abc import Iterator, Sized
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from torchsec.lightning import private
from torchsec.lightning.batches import AnyOrbits, Batch, as_batch, rows_of
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.share import world_of
from torchsec.lightning.splits import Split, Splits
from torchsec.recordings.runs import read_recording
from torchsec.support.group import Group

# An endless sampler is read for this many draws a row. Uniform draws then miss e^-20 of the rows.
ENDLESS_DRAWS = 20


def training_rows(trainer: Trainer) -> Splits | Recorded:
    """This rank's arrows or runs, from a loader that is not our data module's."""
    group = world_of(trainer)
    batches, dealt = _own_batches(trainer, group), group.size > 1
    columns = zip(*batches, strict=True)
    if not isinstance(batches[0], AnyOrbits):
        train = Split.of(*(torch.cat(parts).cpu().double() for parts in columns))
        return Splits(train, train, train, dealt=dealt)
    times, states, *inputs = ([run for part in parts for run in part] for parts in columns)
    with group.raising_together():
        recording = read_recording(states, times, True, *inputs[:1])
    held = tuple(map(all, zip(*group.collect(recording.held), strict=True)))
    return Recorded([recording.runs], dealt, held, slow_columns=recording.slow_columns)


def _own_batches(trainer: Trainer, group: Group) -> list[Batch]:
    """This rank's part of a user's loader: all of it, unless the ranks have the same."""
    with group.raising_together():
        data = getattr(trainer, "datamodule", None)
        loader = private.training_loader(trainer) if data is None else data.train_dataloader()
        if loader is None:
            raise ValueError(
                "The model is not fitted, and there is no training data to fit it on. Pass a "
                "data module, or fit the model first."
            )
        keys = _keys(loader)
        batches = list(map(as_batch, loader)) if keys is None else _read(loader, keys[:1])
        if not batches:
            raise ValueError("The model is not fitted, and the training loader is empty.")
    marks = group.collect((keys or len(batches), _digest(batches[0])))
    step = group.size if all(mark == marks[0] for mark in marks) else 1
    with group.raising_together():
        if keys is None:
            batches = [rows_of(batch, slice(group.rank % step, None, step)) for batch in batches]
        else:
            batches = _read(loader, _dealt(keys, group.rank % step, step))
        if not sum(len(batch[0]) for batch in batches):
            raise ValueError(f"The training loader has too few rows for {group.size} ranks.")
    return batches


def _keys(loader: Any) -> list[list[Any]] | None:
    """Batches of the dataset's keys that a loader draws. None if it can only be iterated."""
    plain = getattr(type(loader), "__iter__", None) is DataLoader.__iter__
    if not plain or loader.batch_sampler is None or isinstance(loader.dataset, IterableDataset):
        return None
    batcher = loader.batch_sampler
    if type(batcher) is not BatchSampler:
        return list(_one_epoch(loader))  # its batches may group rows of one shape
    keys = _support(batcher.sampler)
    if keys is None:
        keys = [key for batch in _one_epoch(loader) for key in batch]
    with suppress(TypeError):  # a shuffle must not change the fit
        keys = sorted(keys)
    return list(BatchSampler(keys, batcher.batch_size, drop_last=False))


def _support(sampler: Any) -> list[Any] | None:
    """What one of torch's random samplers may draw in any epoch. A subclass may draw less."""
    if type(sampler) is torch_data.RandomSampler:
        return list(range(len(sampler.data_source)))
    if type(sampler) is torch_data.SubsetRandomSampler:
        return list(dict.fromkeys(map(_plain, sampler.indices)))
    if type(sampler) is torch_data.WeightedRandomSampler:
        return sampler.weights.nonzero()[:, 0].tolist()
    return None


def _one_epoch(loader: DataLoader) -> Iterator[list[Any]]:
    """Its batches of keys, without repeats."""
    seen: set[Any] = set()
    left = ENDLESS_DRAWS * len(loader.dataset) if isinstance(loader.dataset, Sized) else torch.inf
    for batch in loader.batch_sampler:  # type: ignore[union-attr]
        if new := [key for key in dict.fromkeys(map(_plain, batch)) if key not in seen]:
            seen.update(new)
            yield new
        if (left := left - len(batch)) <= 0:
            return


def _plain(key: Any) -> Any:
    """An int for an element of an array or a tensor."""
    try:
        return operator.index(key)
    except TypeError:
        return key


def _dealt(keys: list[list[Any]], rank: int, size: int) -> list[list[Any]]:
    count, own = 0, []
    for batch in keys:
        own.append(batch[(rank - count) % size :: size])
        count += len(batch)
    return [batch for batch in own if batch]


def _read(loader: DataLoader, keys: list[list[Any]]) -> list[Batch]:
    """Through the user's workers, which may be what opens the dataset."""
    shared = ("num_workers", "collate_fn", "timeout", "worker_init_fn", "multiprocessing_context")
    options = {name: getattr(loader, name) for name in shared}
    return list(map(as_batch, DataLoader(loader.dataset, batch_sampler=keys, **options)))


def _digest(batch: tuple[Tensor, ...]) -> list[float]:
    return [float(part.cpu().double().nansum()) for part in batch]
