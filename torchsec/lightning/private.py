"""What Lightning and DDP offer no public way to do. Each has a test that says if it has moved."""

import copy
import inspect
import os
from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel


def is_restoring(trainer: Trainer) -> bool:
    """In a `setup` hook, whether a checkpoint is about to be loaded.

    Lightning sets `trainer.ckpt_path` only after `setup`, and has no hook from then until the
    optimizers exist. So this reads the innermost call's argument, in which "last" has already
    become a path or None.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_locals.get("self") is trainer and "ckpt_path" in frame.f_locals:
            return bool(frame.f_locals["ckpt_path"])
        frame = frame.f_back
    return False


def training_loader(trainer: Trainer) -> Any:
    """The loader as the user gave it, or None. `trainer.train_dataloader` is set after `setup`."""
    source = trainer.fit_loop._data_source
    return source.dataloader() if source.is_defined() else None


def in_subfolder(logger: CSVLogger | TensorBoardLogger, folder: str) -> Any:
    """A logger with the same settings, which writes below this one's folder."""
    version = logger.version
    other = copy.copy(logger)
    base = version if isinstance(version, str) else f"version_{version}"
    other._version, other._experiment = os.path.join(base, folder), None
    return other


def stop_broadcasting(trainer: Trainer, constants: Iterable[Tensor]) -> None:
    """Leave these buffers out of DDP's broadcast at each step. Its own switch is all or none."""
    if not isinstance(wrapper := trainer.strategy.model, DistributedDataParallel):
        return
    known, buffers = set(map(id, constants)), dict(wrapper.module.named_buffers())
    wrapper.parameters_to_ignore.update(name for name, x in buffers.items() if id(x) in known)
    if wrapper.parameters_to_ignore.issuperset(buffers):
        wrapper.broadcast_buffers = False  # it would fail on an empty list
