import math
from functools import partial
from itertools import product

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchsec import NeuralField, ResidualField, SECVectorField, Standardize
from torchsec.lightning import DynamicsDataModule, DynamicsModule, rollouts

from helpers import CIRCLE, error, normal, tensor
from lightning_cases import Formula, log, quick_field, scores

FIELDS = {
    "sec": quick_field,
    "trainable": lambda: quick_field(trainable=True),
    "neural": lambda: NeuralField(2, 32, 2),
    "residual": lambda: ResidualField(quick_field(), NeuralField(2, 16, 2)),
}


def forbid_fitting(monkeypatch):
    monkeypatch.setattr(SECVectorField, "fit", lambda *_, **__: pytest.fail("it fitted again"))


@pytest.mark.parametrize("fit_first", [True, False])
def test_a_field_with_nothing_to_train_is_fitted_and_scored(trainer, circle, fit_first):
    model = DynamicsModule(SECVectorField())
    if fit_first:
        (fitter := trainer(max_epochs=50, limit_val_batches=1.0)).fit(model, circle)
        assert fitter.global_step == 1
        assert fitter.callback_metrics["val_nmse"] < 1e-8
    found = scores(trainer, model, circle)
    assert model.field.report.n_samples == 400
    assert found["nmse"] < 1e-8
    assert max(found["orbit_error"], found["distance"]) < 1e-3
    assert found["solver_calls"] > 6
    assert found["diverged"] == 0


def test_the_scores_are_those_of_mathematics(trainer):
    data = DynamicsDataModule("circle_v1", n_samples=400, horizon=2.0)
    found = scores(trainer, DynamicsModule(Formula(lambda y: 0.1 * y)), data)
    times, states = next(iter(data.test_dataloader()[1]))
    grown = states[:, :1] * (0.1 * times).exp()[:, :, None]
    assert found["nmse"] == pytest.approx(1.01, rel=1e-4)
    assert found["distance"] == pytest.approx(math.expm1(0.2), rel=1e-3)
    errors = (grown - states)[:, 1:].abs().sum(2)
    assert found["orbit_error"] == pytest.approx(errors.mean().item(), rel=1e-3)


@pytest.mark.parametrize("function", [lambda y: 9 * y**3, lambda y: y * math.nan])
def test_divergence_is_a_result(trainer, circle, function):
    found = scores(trainer, DynamicsModule(Formula(function)), circle)
    assert found["diverged"] == 1
    assert found["orbit_error"] == math.inf


@pytest.mark.parametrize(
    ("train_on", "options"), [("arrows", {}), ("rollouts", {}), ("rollouts", {"adjoint": True})]
)
def test_a_network_learns(trainer, train_on, options):
    data = DynamicsDataModule("circle_v3", train_on, batch_size=64, window=1, n_samples=400)
    model = DynamicsModule(FIELDS["neural"](), learning_rate=3e-2, **options)
    trainer(max_steps=80).fit(model, data)
    assert error(model.field, *CIRCLE.sample(200, seed=9)) < 0.01


def test_a_diverging_rollout_leaves_the_weights_finite(trainer):
    field = Formula(lambda y: field.rate * y**3)
    field.rate = nn.Parameter(torch.tensor(1e4))
    data = DynamicsDataModule("circle_v3", "rollouts", n_samples=50)
    trainer(max_steps=3).fit(DynamicsModule(field), data)
    assert field.rate.isfinite()


def test_the_normal_penalty_removes_the_normal_part(trainer):
    points, velocities = CIRCLE.sample(400)
    prior = quick_field().fit(points, velocities)
    data = DynamicsDataModule({"points": points, "velocities": velocities + points})
    model = DynamicsModule(FIELDS["neural"](), 3e-2, prior=prior, normal_weight=9.0)
    trainer(max_steps=150).fit(model, data)
    # The minimum of (n - 1)^2 + 9 n^2.
    normal_part = (model.field.velocity(points) * points).sum(1).mean()
    assert normal_part.item() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("orbits", [False, True])
def test_a_users_own_loader_fits_the_prior(trainer, orbits):
    pair = CIRCLE.sample(300)
    if orbits:
        times = tensor(range(40)) / 10
        pair = times.expand(12, -1), CIRCLE.orbit(pair.points[:12], times).transpose(0, 1)
    loader = DataLoader(TensorDataset(*(x.float() for x in pair)), 64, shuffle=True)
    model = DynamicsModule(FIELDS["residual"]())
    trainer(max_steps=2).fit(model, loader)
    assert error(model.field.prior, *CIRCLE.sample(100, seed=9)) < 1e-5


@pytest.mark.parametrize(
    ("kind", "precision"),
    [
        *((kind, "32-true") for kind in FIELDS),
        *product(["trainable", "residual"], ["64-true", "bf16-mixed"]),
    ],
)
def test_checkpoints_load_and_resume_without_a_fit(trainer, tmp_path, monkeypatch, kind, precision):
    circle = DynamicsDataModule("circle_v3", n_samples=400, noise=0.01, horizon=2.0)
    model, path = DynamicsModule(FIELDS[kind](), learning_rate=1e-3), tmp_path / "last.ckpt"
    first = trainer(max_steps=4, precision=precision, limit_val_batches=1.0)
    first.fit(model, circle)
    first.save_checkpoint(path)
    assert kind == "neural" or first.callback_metrics["val_nmse"] < 1e-3
    forbid_fitting(monkeypatch)

    loaded = DynamicsModule.load_from_checkpoint(path, weights_only=True)
    y = CIRCLE.sample(20).points
    assert torch.equal(loaded(0, y), model(0, y))
    assert loaded.hparams["learning_rate"] == 1e-3

    resumed, second = DynamicsModule(FIELDS[kind]()), trainer(max_steps=8, precision=precision)
    second.fit(resumed, circle, ckpt_path=path, weights_only=True)
    assert torch.equal(resumed(0, y), model(0, y)) == (kind == "sec")
    assert kind == "sec" or second.global_step == 8


def test_a_field_of_the_users_own_class_is_asked_for(trainer, circle, tmp_path):
    def make():
        return ResidualField(quick_field(), nn.Linear(2, 2))

    model, fitter, path = DynamicsModule(make()), trainer(max_steps=2), tmp_path / "own.ckpt"
    fitter.fit(model, circle)
    fitter.save_checkpoint(path)
    with pytest.raises(ValueError, match="field=..."):
        DynamicsModule.load_from_checkpoint(path, weights_only=True)
    loaded = DynamicsModule.load_from_checkpoint(path, field=make(), weights_only=True)
    y = CIRCLE.sample(20).points
    assert torch.equal(loaded(0, y), model(0, y))


@pytest.mark.filterwarnings("ignore:.*no last checkpoint", "ignore:Checkpoint directory")
def test_a_requeued_job_fits_on_its_first_start_alone(trainer, circle, tmp_path, monkeypatch):
    def start(steps):
        saving = ModelCheckpoint(tmp_path, save_last=True)
        job = trainer(max_steps=steps, enable_checkpointing=True, callbacks=saving)
        model = DynamicsModule(FIELDS["residual"](), 1e-3)
        job.fit(model, circle, ckpt_path="last", weights_only=True)
        assert job.global_step == steps
        assert error(model.field, *CIRCLE.sample(100, seed=9)) < 1e-5

    start(4)
    forbid_fitting(monkeypatch)
    start(8)


def test_an_adjoint_that_gives_up_going_backward_loses_one_batch(trainer, monkeypatch):
    backward = []
    field = Formula(lambda y: field.rate * (y * 1e4).sin() * 1e4 if backward else field.rate * y)
    field.rate = nn.Parameter(torch.tensor(1.0))
    monkeypatch.setattr(rollouts, "MAX_STEPS", 10)

    class Marking(DynamicsModule):
        def on_before_backward(self, loss):
            backward.append(True)

    data = DynamicsDataModule("circle_v3", "rollouts", n_samples=50, window=1)
    with pytest.warns(UserWarning, match="backward pass gave up"):
        trainer(max_steps=1).fit(Marking(field, method="dopri5", adjoint=True), data)
    assert field.rate.item() == 1


def test_a_checkpoint_keeps_its_coordinates_on_other_data(trainer, tmp_path):
    rows = CIRCLE.orbit([1.0, 0.0], tensor(range(100)) / 10)
    first, other = (
        DynamicsDataModule(
            {"states": scale * rows, "times": 0.1}, coordinates=Standardize(), horizon=0.2
        )
        for scale in (1, 2)
    )
    (fitter := trainer(max_steps=1)).fit(DynamicsModule(NeuralField(2, 4, 1)), first)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    trainer().test(DynamicsModule(), other, tmp_path / "a.ckpt", False, weights_only=True)
    torch.testing.assert_close(other.splits.coordinates.steps[0].scale, rows[:70].std(0))


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_rounds_a_networks_weights_and_nothing_else(trainer, tmp_path, precision):
    points, velocities = CIRCLE.sample(400)
    # Half precision cannot tell these points apart.
    data = DynamicsDataModule({"points": points + 300, "velocities": velocities}, horizon=0.5)
    half = partial(trainer, precision=precision)
    for kind, steps, rate, bound in (("neural", 60, 3e-2, 0.02), ("trainable", 2, 1e-4, 1e-6)):
        model, fitter = DynamicsModule(FIELDS[kind](), rate), half(max_steps=steps)
        fitter.fit(model, data)
        fitter.save_checkpoint(tmp_path / "a.ckpt")
        loaded = DynamicsModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
        assert scores(half, loaded, data)["nmse"] < bound
        assert next(model.field.parameters()).element_size() == (2 if kind == "neural" else 4)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_follows_orbits_as_float32_does(trainer, precision):
    data = DynamicsDataModule("circle_v3", "rollouts", window=2, n_samples=300, horizon=1.0)
    model, half = DynamicsModule(FIELDS["residual"](), 1e-4), partial(trainer, precision=precision)
    half(max_steps=2).fit(model, data)
    assert scores(half, model, data)["orbit_error"] < 1e-3


def test_float16_weights_outlast_a_batch_with_no_gradient(trainer):
    field = Formula(lambda y: 1e-4 * field.rate * y * (fitter.global_step == 0))
    field.rate = nn.Parameter(torch.ones(2))
    fitter, ones = trainer(max_steps=3, precision="16-true"), torch.ones(3, 2)
    fitter.fit(DynamicsModule(field), DataLoader(TensorDataset(ones, ones)))
    assert (field.rate - 1).abs().max() < 0.03  # three steps of at most the learning rate


def test_auto_gives_the_batches_the_state_that_the_fit_found(trainer, tmp_path, monkeypatch):
    def data():
        names = {"time": "time", "states": "x", "inputs": "force"}
        table = log(200)
        table["x"] += 0.01 * normal(200).numpy()
        return DynamicsDataModule(table, coordinates="auto", horizon=1.0, **names)

    model, fitter, first = (
        DynamicsModule(SECVectorField(n_landmarks=12)),
        trainer(max_steps=1),
        data(),
    )
    fitter.fit(model, first)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    monkeypatch.setattr(SECVectorField, "fit_trajectories", lambda *_, **__: pytest.fail("refit"))
    # A position alone does not say where an oscillator goes next.
    assert first.splits.train.arrows.points.shape[1] == len(model.field.basis.centre) > 1
    found = scores(trainer, model, data())
    # The score is that of the field's own forecasts of the measured column, and nothing else is.
    ((times, _, inputs, rows, history, past),) = first.test_dataloader()[0]
    forecasts = model.field.forecast(history, times[0], inputs=inputs, past_inputs=past)
    assert torch.equal(history[:, -1], rows[:, 0])
    assert found["orbit_error"] == pytest.approx(
        float((forecasts - rows)[:, 1:].abs().mean()), rel=0.01
    )
    assert found["orbit_error"] < 0.03
    assert set(found) == {"orbit_error", "median_orbit_error", "solver_calls", "diverged"}
    restored = trainer().test(
        DynamicsModule(), data(), tmp_path / "a.ckpt", False, weights_only=True
    )
    assert restored[0]["test_orbit_error"] == pytest.approx(found["orbit_error"])
