import numpy as np
import pytest
from torch.utils.data import DataLoader, TensorDataset

from torchsec import NeuralField, SECVectorField
from torchsec.lightning import DynamicsDataModule, DynamicsModule
from torchsec.lightning.compare import Plan, compare

from helpers import normal
from lightning_cases import STEP, Formula, Oscillator, log, pushed, scores

TRUE = Oscillator().double().requires_grad_(False)
Y, U = normal(300, 2), normal(300, 1, seed=1)
ARROWS = {"points": Y, "velocities": TRUE.velocity(Y, U), "inputs": U}


def nmse(field):
    y, u = 0.5 * normal(100, 2, seed=2), 0.5 * normal(100, 1, seed=3)
    true = TRUE.velocity(y, u)
    return ((field.velocity(y, u) - true).square().sum() / true.square().sum()).item()


def pulses(held, **options):
    """Pushes of one row each, in rows so dense that windows would otherwise skip some."""
    force = 1.0 * (np.arange(400) % 17 == 5)
    source = {"states": pushed(force, held), "times": STEP, "inputs": force}
    return DynamicsDataModule(source, hold=held, **options)


@pytest.mark.parametrize("held", [True, False])
def test_the_true_field_follows_every_pulse(trainer, held):
    data = pulses(held, horizon=2.0)
    assert scores(trainer, DynamicsModule(Oscillator()), data)["orbit_error"] < 1e-5
    assert scores(trainer, DynamicsModule(Oscillator(0.0)), data)["orbit_error"] > 0.03


def test_windows_skip_rows_only_where_the_input_allows():
    slow = np.arange(3000) * 0.004
    states, strides = np.stack([np.cos(slow), np.sin(slow)], 1), []
    for force in (np.sin(slow), 1.0 * (np.arange(3000) == 900)):
        data = DynamicsDataModule({"states": states, "times": 1, "inputs": force}, "rollouts")
        strides.append(float(next(iter(data.train_dataloader())).times[0, 1]))
    assert strides[0] > 10
    assert strides[1] == 1


@pytest.mark.parametrize("adjoint", [False, True])
def test_rollouts_learn_an_inputs_gain(trainer, adjoint):
    field, data = Oscillator(0.7), pulses(True, train_on="rollouts", window=2)
    trainer(max_steps=40).fit(DynamicsModule(field, 0.02, adjoint=adjoint), data)
    assert field.gain.item() == pytest.approx(1, abs=0.02)


def test_a_network_learns_driven_arrows_and_its_checkpoint_opens(trainer, tmp_path):
    model, fitter = DynamicsModule(NeuralField(2, 16, 1, n_inputs=1), 5e-2), trainer(max_steps=100)
    fitter.fit(model, DynamicsDataModule(ARROWS))
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    loaded = DynamicsModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    assert nmse(loaded.field) == nmse(model.field) < 0.01


def test_a_users_own_loader_gives_inputs_to_the_prior_and_the_penalties(trainer):
    loader = DataLoader(TensorDataset(*(x.float() for x in ARROWS.values())), 100)
    prior, network = SECVectorField(n_landmarks=24), NeuralField(2, 8, 1, n_inputs=1)
    model = DynamicsModule(network, 5e-2, prior=prior, normal_weight=1.0, prior_weight=1.0)
    trainer(max_steps=60).fit(model, loader)
    assert nmse(prior) < 1e-6
    assert nmse(network) < 0.05


def test_compare_gives_every_model_the_inputs_of_a_table(trainer, tmp_path):
    data = DynamicsDataModule(log(160), horizon=1.0, window=2, time="time", inputs="force")
    plan = Plan(seeds=1, steps=150, rollout_steps=1, learning_rates=(0.03,), widths=(16,), depth=1)
    plan.models, plan.output, plan.checks = ["sec", "neural_ode", "residual"], tmp_path, 2
    result = compare(data, DynamicsModule(SECVectorField(n_landmarks=12)), trainer(), plan)
    blind = scores(trainer, DynamicsModule(Oscillator(0.0)), data)
    for entry in result.entries:
        assert entry.mean("orbit_error") < blind["orbit_error"] / 3


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (NeuralField(2), "needs n_inputs=1"),
        (NeuralField(2, n_inputs=2), "have 1 inputs, but the field takes 2"),
        (Formula(lambda y: y), "needs a method velocity"),
    ],
)
def test_a_field_that_cannot_take_the_inputs_is_refused(trainer, field, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        scores(trainer, DynamicsModule(field), DynamicsDataModule(ARROWS))
