"""Closed-form fits and scalings on the training split, before any optimizer or DDP wrapper."""

import inspect
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import nn

from torchsec.datasets.system import Arrows
from torchsec.field import SECVectorField
from torchsec.fitting.settings import LeastSquares
from torchsec.lightning.batches import as_batch
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.splits import Split, Splits, smoothed_split
from torchsec.neural import NeuralField, ResidualField
from torchsec.recordings.runs import complete_runs
from torchsec.support.group import Group


def is_restoring(trainer: Trainer) -> bool:
    """Whether a checkpoint is about to be loaded.

    Lightning sets `trainer.ckpt_path` only after `setup`, and has no hook from then until the
    optimizers exist, so this reads the argument of the run in progress.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_locals.get("self") is trainer and frame.f_locals.get("ckpt_path"):
            return True
        frame = frame.f_back
    return False


def fit_priors(module: nn.Module, trainer: Trainer) -> None:
    """Fit every unfitted SEC field in the module."""
    fields = [x for x in module.modules() if isinstance(x, SECVectorField) and not x.is_fitted]
    if not fields:
        return
    handle = dist.group.WORLD if trainer.world_size > 1 and dist.is_initialized() else None
    group = Group(handle)
    with group.raising_together():
        splits = _training_data(trainer)
    for field in fields:
        if splits.recorded is None and _shardable(field):
            shard = slice(trainer.global_rank, None, group.size)
            field.fit(*(x[shard] for x in splits.train.arrows), process_group=handle)
        else:
            with group.raising_together():
                if trainer.is_global_zero:
                    _fit_whole(field, splits)
            if group.size > 1:
                field.load_state_dict(group.agree(field.state_dict()))
        field.to(torch.float64 if trainer.precision == "64-true" else torch.float32)


def _shardable(field: SECVectorField) -> bool:
    settings = field._settings
    return isinstance(settings.regression, LeastSquares) and settings.basis.n_landmarks != "all"


def _fit_whole(field: SECVectorField, splits: Splits) -> None:
    if splits.recorded is None:
        field.fit(*splits.train.arrows)
    else:
        times, states, _ = map(list, zip(*splits.recorded, strict=True))
        field.fit_trajectories(states, times, coordinates=splits.coordinates)


def _training_data(trainer: Trainer) -> Splits:
    if isinstance(data := getattr(trainer, "datamodule", None), DynamicsDataModule):
        return data.splits
    source: Any = trainer.fit_loop._data_source
    if data is None and not source.is_defined():
        raise ValueError(
            "The SEC field is not fitted, and there is no training data to fit it on. Pass a data "
            "module, or fit the field first."
        )
    loader = source.dataloader() if data is None else data.train_dataloader()
    if getattr(loader, "batch_size", None) and hasattr(loader.dataset, "__len__"):
        # In order and whole, so that every rank sees the same rows.
        loader = torch.utils.data.DataLoader(
            loader.dataset, loader.batch_size, collate_fn=loader.collate_fn
        )
    batches = [as_batch(batch) for batch in loader]
    if isinstance(batches[0], Arrows):
        train = Split(Arrows(*(torch.cat(x).double() for x in zip(*batches, strict=True))))
        return Splits(train, train, train)
    times, states = ([run for batch in batches for run in batch[k]] for k in (0, 1))
    runs = complete_runs(states, times)
    train = smoothed_split(runs)
    return Splits(train, train, train, recorded=runs)


def scale_networks(field: nn.Module, arrows: Arrows) -> None:
    """Standardize a `NeuralField` that still has no scales, for what it has to learn."""
    network = field.network if isinstance(field, ResidualField) else field
    if not isinstance(network, NeuralField) or network.centre.any() or (network.speed != 1).any():
        return
    points, velocities = arrows
    if isinstance(field, ResidualField):
        with torch.no_grad():
            known = field.prior.velocity(points.to(field.prior.table.device))
        velocities = velocities - known.to(velocities)
    network.standardize(points, velocities)
