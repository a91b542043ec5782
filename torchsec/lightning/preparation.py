"""Closed-form fits and scalings on the training split, before any optimizer or DDP wrapper."""

from functools import cache, partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from torchsec.constrained import ConstrainedField
from torchsec.coordinates import Chain
from torchsec.field import SECVectorField
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.module import Invariants
from torchsec.lightning.data import DynamicsDataModule, same_coordinates
from torchsec.lightning.fits import fit_on_arrows, fit_on_runs
from torchsec.lightning.latent import LatentODE
from torchsec.lightning.loaders import training_rows
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.share import STEPS_PER_TIME_SCALE, Share, world_of
from torchsec.lightning.splits import Split, Splits, filled
from torchsec.neural import NeuralField, ResidualField
from torchsec.storage.state import FittedModule
from torchsec.support.group import Group
from torchsec.tensors.arrays import cast_like

Source = Splits | Recorded


def fit_priors(module: nn.Module, trainer: Trainer, data: DynamicsDataModule | None) -> None:
    """Fit the module's unfitted SEC fields and geometries, and give the data its coordinates."""
    group, own_rows = world_of(trainer), cache(partial(training_rows, trainer))
    dtype = dtype_of(trainer)
    fields = [x for x in module.modules() if isinstance(x, SECVectorField)]
    for field in (x for x in fields if not x.is_fitted):
        if data is not None:
            data._fit(field)
        elif isinstance(rows := own_rows(), Recorded):
            fit_on_runs(field, rows, Chain(), group)
        else:
            fit_on_arrows(field, rows, group)
        field.to(dtype)
    if data is not None and data._encodes and fields:
        chains = [field.coordinates for field in fields]
        if data._wanted == "auto" and not all(same_coordinates(chains[0], x) for x in chains):
            raise ValueError(
                'With coordinates="auto", the model\'s SEC fields found different states. Use one '
                "field in both places, or name the coordinates."
            )
        data._adopt(chains[0])
    for geometry in (x.invariants for x in module.modules() if isinstance(x, ConstrainedField)):
        if geometry._known is None:
            _fit_geometry(geometry, own_rows() if data is None else data._share().splits, group)
            geometry.to(dtype)


def dtype_of(trainer: Trainer) -> torch.dtype:
    """What is fitted in closed form is never held in half precision."""
    return torch.float64 if trainer.precision == "64-true" else torch.float32


def straighten(module: nn.Module) -> None:
    """DDP's first broadcast fails on a buffer with odd strides along an axis of length 1."""
    for owner in (x for x in module.modules() if isinstance(x, FittedModule)):
        for name, buffer in owner.named_buffers(recurse=False):
            setattr(owner, name, buffer.clone(memory_format=torch.contiguous_format))


def scale_networks(field: nn.Module, share: Share) -> None:
    """Standardize a network of ours that still has no scales, for what it has to learn."""
    if isinstance(field, LatentODE) and not field.time_scale:
        if share.splits.coordinates is None or len(share.splits.coordinates.steps):
            raise ValueError("A LatentODE finds its own state: give a recording, no coordinates.")
        time_scale, sample = STEPS_PER_TIME_SCALE * share.step, share.sample
        field.standardize(sample.arrows.points, time_scale, sample.inputs, hold=share.splits.held)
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


def _fit_geometry(geometry: Invariants | DiffusionBasis, source: Source, group: Group) -> None:
    states: Any
    if isinstance(source, Recorded):
        states = [torch.from_numpy(run.states) for run in filled(source.parts[0])]
    else:
        states = states_of(source.train)
    if isinstance(geometry, Invariants):
        geometry.fit(states, process_group=group.handle if source.dealt else None)
        return
    points = torch.cat(states) if isinstance(states, list) else states
    geometry.fit(group.concatenate(points) if source.dealt else points)


def states_of(split: Split) -> Tensor | list[Tensor]:
    """What geometry is learned from: the points, or the runs before any smoothing."""
    if split.runs is None:
        return split.arrows.points
    return [torch.from_numpy(run.states) for run in split.runs]
