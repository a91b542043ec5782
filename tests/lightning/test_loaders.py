"""A closed-form fit sees the rows that a user's loader yields, and no others."""

import itertools

import numpy as np
import pytest
import torch
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, TensorDataset

from torchsec import ConstrainedField, Invariants, NeuralField
from torchsec.lightning import DynamicsModule
from torchsec.lightning.loaders import training_rows

from helpers import CIRCLE
from lightning_cases import quick_field

NUMBERED = TensorDataset(*[torch.arange(100.0)[:, None]] * 2)
FOLD = list(range(10, 70))


class Endless:
    def __iter__(self):
        return itertools.cycle(FOLD)


class Narrower(torch_data.RandomSampler):
    def __iter__(self):
        return iter(2 * FOLD[::-1])


class OpenedByWorker(torch_data.Dataset):
    rows = None

    def __len__(self):
        return len(NUMBERED)

    def __getitem__(self, index):
        return self.rows[index]


def open_rows(_):
    torch_data.get_worker_info().dataset.rows = NUMBERED


def sampled(sampler, dataset=NUMBERED, **options):
    return DataLoader(dataset, 16, sampler=sampler, **options)


LOADERS = {
    "array": sampled(np.array(FOLD)),
    "tensor": sampled(torch.tensor(FOLD)),
    "subset": sampled(torch_data.SubsetRandomSampler(torch.tensor(FOLD)), drop_last=True),
    "zero weights": sampled(torch_data.WeightedRandomSampler(np.isin(range(100), FOLD) * 1.0, 9)),
    "subclass": sampled(Narrower(NUMBERED)),
    "endless": sampled(Endless()),
    "dropped tail": DataLoader(NUMBERED, 20, sampler=range(10, 75), drop_last=True),
    "batches": DataLoader(NUMBERED, batch_sampler=[FOLD[:40], FOLD[30:]]),
    "shuffled": DataLoader(torch_data.Subset(NUMBERED, FOLD), 16, shuffle=True, drop_last=True),
    "worker": sampled(FOLD, OpenedByWorker(), num_workers=1, worker_init_fn=open_rows),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_the_fit_gets_each_yielded_row_once(trainer, monkeypatch, kind):
    monkeypatch.setattr("torchsec.lightning.private.training_loader", lambda _: LOADERS[kind])
    assert training_rows(trainer()).train.arrows.points[:, 0].tolist() == FOLD


def test_rows_that_a_sampler_leaves_out_stay_out_of_the_field_and_the_geometry(trainer):
    points, velocities = CIRCLE.sample(300)
    points[200:] *= 1.5
    rows = TensorDataset(points.float(), velocities.float())
    held = ConstrainedField(NeuralField(2, 4, 1), Invariants())
    model = DynamicsModule(held, prior=quick_field())
    trainer(max_steps=1).fit(model, DataLoader(rows, 64, sampler=torch.arange(200)))
    assert model.prior.report.n_samples == 200
    assert CIRCLE.distance(held.invariants.project(points[200:].float())).max() < 1e-4
