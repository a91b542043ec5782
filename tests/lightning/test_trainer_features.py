"""Lightning's own features, on models that are fitted during setup."""

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging
from torch.utils.data import DataLoader, TensorDataset

from torchsec import ConstrainedField, Invariants, NeuralField, ResidualField
from torchsec.lightning import DynamicsDataModule, DynamicsModule

from helpers import CIRCLE, error
from lightning_cases import Formula, quick_field, scores

ARROWS = CIRCLE.sample(50, seed=9)


def residual():
    return DynamicsModule(ResidualField(quick_field(), NeuralField(2, 8, 1)), 1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"callbacks": EMAWeightAveraging(decay=0.9)},
        {"callbacks": StochasticWeightAveraging(1e-3, 1, 1)},
        {"overfit_batches": 1},
        {"fast_dev_run": True},
    ],
    ids=["ema", "swa", "overfit", "dev"],
)
def test_an_unfitted_prior_is_ready_in_time(trainer, circle, options):
    circle.horizon, model = 0.2, residual()
    trainer(max_epochs=2, **options).fit(model, circle)
    assert error(model.field, *ARROWS) < 1e-5


def test_averaging_leaves_the_learned_geometry_whole(trainer, circle):
    held = ConstrainedField(NeuralField(2, 4, 1), Invariants())
    trainer(max_steps=8, callbacks=EMAWeightAveraging(decay=0.7)).fit(DynamicsModule(held), circle)
    assert CIRCLE.distance(held.invariants.project(1.1 * ARROWS.points)).max() < 1e-5


def test_predict_gives_velocities_and_orbits(trainer, circle):
    model = DynamicsModule(quick_field())
    (velocities,), (orbits,) = trainer().predict(model, circle)
    arrows, true = (next(iter(x)) for x in circle.test_dataloader())
    torch.testing.assert_close(velocities, arrows.velocities, atol=0.01, rtol=0)
    torch.testing.assert_close(orbits, true.states, atol=0.01, rtol=0)
    for points in (arrows.points, TensorDataset(arrows.points)):
        found = trainer().predict(model, DataLoader(points, 1500))
        torch.testing.assert_close(torch.cat(found), velocities)


def test_a_few_diverged_orbits_leave_the_medians(trainer):
    data = DynamicsDataModule("circle_v1", n_samples=100, horizon=1.0)
    states = next(iter(data.test_dataloader()[1])).states
    edge = states[:, 0, 0].topk(2).values.mean()
    found = scores(trainer, DynamicsModule(Formula(lambda y: 9 * y * (y[:, :1] > edge))), data)
    assert found["diverged"] == 1 / 32
    assert found["orbit_error"] == torch.inf
    errors = (states - states[:, :1])[:, 1:].abs().sum(2).mean(1)
    errors[states[:, 0, 0] > edge] = 1e9
    assert found["median_orbit_error"] == pytest.approx(float(errors.quantile(0.5)), rel=1e-5)
    assert found["median_distance"] < 1e-6
