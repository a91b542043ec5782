"""Closed-form fits and scalings on the training split, before any optimizer or DDP wrapper."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from torchsec.constrained import ConstrainedField
from torchsec.coordinates import Chain
from torchsec.field import SECVectorField
from torchsec.lightning import private
from torchsec.lightning.batches import AnyOrbits, Batch, as_batch, rows_of
from torchsec.lightning.data import DynamicsDataModule, same_coordinates
from torchsec.lightning.fits import fit_on_arrows, fit_on_runs
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.share import Share, world_of
from torchsec.lightning.splits import Split, Splits
from torchsec.neural import NeuralField, ResidualField
from torchsec.recordings.runs import read_recording
from torchsec.storage.state import FittedModule
from torchsec.support.group import Group
from torchsec.tensors.arrays import cast_like


def fit_priors(module: nn.Module, trainer: Trainer, data: DynamicsDataModule | None) -> None:
    """Fit every unfitted SEC field in the module, and give the data its coordinates."""
    fields = [x for x in module.modules() if isinstance(x, SECVectorField)]
    if unfitted := [field for field in fields if not field.is_fitted]:
        fit = _fitter_for_loader(trainer) if data is None else data._fit
        for field in unfitted:
            fit(field)
            field.to(torch.float64 if trainer.precision == "64-true" else torch.float32)
    if data is not None and data._encodes and fields:
        chains = [field.coordinates for field in fields]
        if data._wanted == "auto" and not all(same_coordinates(chains[0], x) for x in chains):
            raise ValueError(
                'With coordinates="auto", the model\'s SEC fields found different states. Use one '
                "field in both places, or name the coordinates."
            )
        data._adopt(chains[0])


def straighten(module: nn.Module) -> None:
    """DDP's first broadcast fails on a buffer with odd strides along an axis of length 1."""
    for owner in (x for x in module.modules() if isinstance(x, FittedModule)):
        for name, buffer in owner.named_buffers(recurse=False):
            setattr(owner, name, buffer.clone(memory_format=torch.contiguous_format))


def scale_networks(field: nn.Module, share: Share) -> None:
    """Standardize a `NeuralField` that still has no scales, for what it has to learn."""
    if isinstance(field, ConstrainedField):
        field = field.field
    network = field.network if isinstance(field, ResidualField) else field
    if not isinstance(network, NeuralField) or network.centre.any() or (network.speed != 1).any():
        return
    rows = share.sample if share.splits.dealt else share.splits.train
    (points, velocities), inputs = rows.arrows, rows.inputs
    if isinstance(field, ResidualField):
        prior, like = field.prior, field.prior._like()
        own = rows.batch[::2] if prior.terms.n_inputs else [points]
        with torch.no_grad():
            known = prior.velocity(*(cast_like(x, like) for x in own))
        velocities = velocities - known.cpu()
    network.standardize(points, velocities, inputs if network.n_inputs else None)
    if network.n_inputs and share.splits.held:
        network.terms.held, network.terms.input_names = share.splits.held, share.splits.input_names


def _fitter_for_loader(trainer: Trainer) -> Callable[[SECVectorField], None]:
    group = world_of(trainer)
    batches = _own_batches(trainer, group)
    dealt = group.size > 1
    if not isinstance(batches[0], AnyOrbits):
        columns = zip(*batches, strict=True)
        train = Split.of(*(torch.cat(parts).cpu().double() for parts in columns))
        return partial(fit_on_arrows, splits=Splits(train, train, train, dealt=dealt), group=group)
    columns = zip(*batches, strict=True)
    times, states, *inputs = ([run for part in parts for run in part] for parts in columns)
    with group.raising_together():
        recording = read_recording(states, times, True, *inputs)
    held = tuple(map(all, zip(*group.collect(recording.held), strict=True)))
    recorded = Recorded([recording.runs], dealt, held, slow_columns=recording.slow_columns)
    return partial(fit_on_runs, recorded=recorded, coordinates=Chain(), group=group)


def _own_batches(trainer: Trainer, group: Group) -> list[Batch]:
    """This rank's part of a user's loader: all of it, unless the ranks have the same."""
    with group.raising_together():
        data = getattr(trainer, "datamodule", None)
        loader = private.training_loader(trainer) if data is None else data.train_dataloader()
        if loader is None:
            raise ValueError(
                "The SEC field is not fitted, and there is no training data to fit it on. Pass a "
                "data module, or fit the field first."
            )
        rows, batches = _rows(loader), []
        if rows is None:
            batches = list(map(as_batch, loader))
        first = batches[:1] if rows is None else _in_order(loader, rows[:1])
        if not first:
            raise ValueError("The SEC field is not fitted, and the training loader is empty.")
    marks = group.collect((len(rows or batches), _digest(first[0])))
    step = group.size if all(mark == marks[0] for mark in marks) else 1
    own = slice(group.rank % step, None, step)
    with group.raising_together():
        if rows is None:
            batches = [rows_of(batch, own) for batch in batches]
        else:
            batches = _in_order(loader, rows[own])
        if not sum(len(batch[0]) for batch in batches):
            raise ValueError(f"The training loader has too few rows for {group.size} ranks.")
    return batches


def _rows(loader: Any) -> Any:
    """The rows of its dataset that a loader draws from, if they can be told."""
    if not getattr(loader, "batch_size", None) or isinstance(loader.dataset, IterableDataset):
        return None
    sampler = loader.sampler
    chosen = sampler if isinstance(sampler, list | range) else getattr(sampler, "indices", None)
    return range(len(loader.dataset)) if chosen is None else sorted(map(int, chosen))


def _in_order(loader: DataLoader, rows: Any) -> list[Batch]:
    plain = DataLoader(
        loader.dataset, loader.batch_size, sampler=rows, collate_fn=loader.collate_fn
    )
    return list(map(as_batch, plain))


def _digest(batch: tuple[Tensor, ...]) -> list[float]:
    return [float(part.cpu().double().nansum()) for part in batch]
