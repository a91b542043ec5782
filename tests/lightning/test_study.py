import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, Logger
from scipy import stats
from torch import nn

from torchsec import Delay
from torchsec.lightning import DynamicsDataModule, DynamicsModule
from torchsec.lightning.baselines import KernelRidge
from torchsec.lightning.compare import Plan, compare
from torchsec.lightning.splits import Split
from torchsec.lightning.study import paired, training
from torchsec.lightning.study.summary import Comparison, Entry

from helpers import CIRCLE, error
from lightning_cases import Formula, log, quick_field

DATA = DynamicsDataModule("circle_v3", n_samples=200, noise=0.05, horizon=0.5)
TINY = Plan(1, 4, 2, 1.0, (0.01,), (8,), 1, checks=1)


class Rotation(nn.Module):
    def __init__(self, speed=0.5):
        super().__init__()
        self.speed = nn.Parameter(torch.tensor(speed))

    def forward(self, t, y):
        return self.speed * y.flip(-1) * y.new_tensor([-1, 1])


@pytest.fixture
def study(tmp_path):
    def study(data=DATA, trainer=None, seed=0, **plan):
        plan = replace(TINY, output=tmp_path, **plan)
        return compare(data, DynamicsModule(quick_field()), trainer or {}, plan, seed=seed)

    return study


def test_the_interval_is_students_on_log_ratios():
    first, second = np.array([1.0, 2.5, 3.0, 0.2]), np.array([2.0, 4.0, 7.0, 0.5])
    expected = stats.ttest_rel(np.log(first), np.log(second)).confidence_interval(0.95)
    value, *ends = paired.ratio(first, second)
    assert value == pytest.approx(stats.gmean(first / second))
    assert ends == pytest.approx(np.exp(expected))


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ([0.43, 0.57, 0.70], [0.573, 0.573, 0.573], None),
        ([1.0, 10.0, 100.0], [1.5, 16.0, 145.0], "a"),  # only pairs tell these apart
        ([1.0], [100.0], None),
        ([1.0, 1.0], [1.0, 1.0], None),
        ([math.inf] * 3, [1.0, 2.0, 3.0], "b"),
        ([math.inf, 1.0, 1.0], [2.0, 2.0, 2.0], None),
        ([math.inf] * 2, [math.inf] * 2, None),
    ],
)
def test_a_winner_is_named_only_when_the_models_separate(first, second, named):
    assert paired.winner({"a": first, "b": second}) == named


def test_a_models_name_stays_text():
    record = {"scores": {"nmse": 0.5}, "chosen": {}, "tuning_seconds": 0, "seed": 0, "n_samples": 9}
    study = Comparison("a.csv", [Entry.of("=a|<b>", [record], 0.0)])
    assert r"| =a\|\<b\> | 0.5 |" in study.table(markdown=True)
    assert next(csv.DictReader(study.csv().splitlines()))["model"] == "'=a|<b>"


def test_seeds_and_sweeps_draw_other_data(study):
    found = study(models=["kernel_ridge"], seeds=2, n_samples=(20, 60), noises=(0.0, 0.3))
    errors = {(x.noise, x.n_samples): x.values("nmse") for x in found.entries}
    assert list(errors) == [(0, 20), (0, 60), (0.3, 20), (0.3, 60)]
    assert max(errors[0, 60]) < 1e-4 < min(errors[0.3, 60])
    assert errors[0.3, 20][0] != errors[0.3, 20][1]
    again = study(models={"other": "kernel_ridge"}, n_samples=(20,), noises=(0.3,), seed=1)
    assert again.entries[0].values("nmse") == errors[0.3, 20][1:]


def test_an_interrupted_study_resumes_and_a_changed_one_does_not(study, monkeypatch):
    run, ran = training.Job.run, []

    def counted(job, checkpoint):
        ran.append(job.model.name)
        if len(ran) == 2:
            raise KeyboardInterrupt
        return run(job, checkpoint)

    monkeypatch.setattr(training.Job, "run", counted)
    models = ["last_row", Rotation()]
    with pytest.raises(KeyboardInterrupt):
        study(models=models)
    assert study(models=models).entries == study(models=models).entries
    assert ran == ["Rotation", "Last row", "Last row"]
    study(models=["last_row", Rotation(0.6)])
    study(models=["last_row", Rotation(0.6)], steps=3)
    study(DATA._redrawn(noise=0.1), models=["last_row"])
    assert ran[3:] == ["Rotation", "Rotation", "Last row"]


def test_training_goes_on_only_while_validation_gains(study, monkeypatch):
    assert training.lengths(5000) == [300, 1000, 3000, 5000]
    monkeypatch.setattr(training, "lengths", lambda _: [2, 4, 6])
    # Against the true speed of 1, the first rate throws the weight far away.
    data = DynamicsDataModule("circle_v1", n_samples=50, horizon=0.2)
    far, true = study(data, models=[Rotation, Rotation(1.0)], learning_rates=(9.0, 0.01)).entries
    assert far.chosen == {"learning_rate": 0.01, "steps": 6}
    assert len(true.records[0]["curves"]) == 3
    assert true.mean("nmse") < 1e-12


@pytest.mark.filterwarnings("ignore::torchsec.FitWarning")
def test_a_latent_ode_and_fields_on_delays_face_the_same_rows(study, tmp_path):
    names = {"time": "time", "states": "x", "inputs": "force", "coordinates": Delay(2, 2)}
    data = DynamicsDataModule(log(200), horizon=0.4, window=1, **names)
    found = study(data, models=["latent", "last_row", "kernel_ridge"])
    latent, last, ridge = (
        np.load(tmp_path / x.records[0]["folder"] / "orbits.npz") for x in found.entries
    )
    assert np.array_equal(latent["true"], ridge["true"])
    assert (last["found"] == latent["true"][:, :1]).all()
    x = log(200)["x"].to_numpy()[185:]  # the test's rows, from the end of a history of 16
    errors = [np.abs(x[k + 1 : k + 5] - x[k]).mean() for k in range(len(x) - 4)]
    assert found.entries[1].mean("orbit_error") == pytest.approx(np.median(errors), rel=1e-4)


def test_each_run_has_its_own_folder_or_prefix_in_a_logger(study, tmp_path):
    class Listing(Logger):
        name, version, log_hyperparams = "list", 0, lambda *_: None

        def log_metrics(self, metrics, step=None):
            seen.update(metrics)

    seen = set()
    loggers = [CSVLogger(tmp_path, "logs", prefix="mine"), Listing()]
    found = study(trainer={"logger": loggers, "max_steps": 3}, models=[Rotation])
    run = tmp_path / "logs/version_0/runs/seed_0/rotation"
    with (run / "test/metrics.csv").open() as file:
        assert float(next(csv.DictReader(file))["mine-test_nmse"]) == found.entries[0].mean("nmse")
    assert "mine-val_nmse" in (run / "rate_0.01_steps_3/metrics.csv").read_text()
    assert "runs/seed_0/rotation/rate_0.01_steps_3/train_loss" in seen


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"models": [Formula(lambda y: y[:, :1])]}, "Formula must keep the shape"),
        ({"models": ["latent"]}, "needs a recording"),
        ({"models": ["sek"]}, "one of sec, neural_ode"),
        ({"trainer": {"max_epochs": 2}}, "trainer.max_epochs cannot"),
    ],
)
def test_what_cannot_work_is_named(study, options, cause):
    with pytest.raises(ValueError, match=cause):
        study(**options)


def test_kernel_ridge_follows_the_noise():
    ridges = []
    for noise, bound in ((0.0, 1e-8), (0.3, 0.02)):
        model = KernelRidge()
        splits = (Split(CIRCLE.sample(100, noise=noise, seed=seed)) for seed in (1, 2))
        ridges.append(model.fit(*splits)["ridge"])
        assert error(model, *CIRCLE.sample(100)) < bound
    assert ridges[0] < 1e-4 * ridges[1]
