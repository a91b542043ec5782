"""Files that each released format wrote, with what they gave then. Never redo them."""

import json
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from safetensors.torch import load_file

from torchsec import SECVectorField
from torchsec.lightning import DynamicsDataModule, DynamicsModule

from formats.results import interface, results
from helpers import CIRCLE, error, tensor

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
pytestmark = pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
ARROWS = CIRCLE.sample(100, seed=7)


def test_a_model_file_opens_with_its_coordinates(folder):
    field, times = SECVectorField.load(folder / "model.safetensors"), tensor(range(30)) / 10
    truth = 3 * CIRCLE.orbit([1.0, 0.0], times) + 1
    assert (field.forecast(truth[0], times) - truth).abs().max() < 0.01
    assert field.report.n_runs == 1


def test_a_state_dict_opens(folder):
    field = SECVectorField(trainable=True)
    field.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    assert error(field, *ARROWS) < 1e-5
    assert (field.project(1.05 * ARROWS.points) - ARROWS.points).abs().max() < 0.01
    assert field.uncertainty(ARROWS.points).max() < 0.01


def test_a_checkpoint_opens(folder):
    model = DynamicsModule.load_from_checkpoint(folder / "residual.ckpt", "cpu", weights_only=True)
    assert error(model.field, *ARROWS) < 1e-5
    assert model.hparams["learning_rate"] == 0.002


def opened(path):
    if path.suffix == ".safetensors":
        return SECVectorField.load(path)
    return torch.load(path, weights_only=False)


def test_every_sample_gives_its_old_results(folder, tmp_path):
    samples = sorted(folder.glob("*.results"))
    assert len(samples) >= 5
    for path in samples:
        expected, field = load_file(path), opened(path.with_suffix(""))
        field.save(tmp_path / "again")
        for model in (field, SECVectorField.load(tmp_path / "again")):
            for name, value in results(model, expected).items():
                # A forecast is only as exact as its integrator's tolerance.
                tolerance = (1e-4 if name == "forecast" else 1e-8) * expected[name].abs().max()
                assert (value - expected[name]).abs().max() <= tolerance, (path.name, name)


def test_a_whole_module_can_be_fitted_again(folder):
    field = opened(folder / "trainable.module").fit(*CIRCLE.sample(200))
    assert error(field, *ARROWS) < 1e-5
    assert "bandwidth" in repr(field.report)


def test_a_whole_residual_field_opens(folder):
    expected = load_file(folder / "residual.pickle.expected")
    velocity = opened(folder / "residual.pickle").velocity(expected["states"])
    assert torch.allclose(velocity, expected["velocity"], atol=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_training_resumes_with_its_optimizer(folder):
    field = SECVectorField(n_landmarks=24, bandwidth=0.5, trainable=True)
    trainer = Trainer(
        max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    data, path = (
        DynamicsDataModule("circle_v3", n_samples=400, horizon=2.0),
        folder / "halfway.ckpt",
    )
    trainer.fit(DynamicsModule(field, 1e-4), data, ckpt_path=path, weights_only=True)
    assert trainer.global_step == 2 * torch.load(path, weights_only=True)["global_step"]
    assert error(field, *ARROWS) < 1e-4


def test_every_public_name_and_argument_is_still_there(folder):
    now = interface()
    for name, old in json.loads((folder / "interface.json").read_text()).items():
        assert name in now
        was, new = ([entry.split(" ", 2) for entry in listed] for listed in (old, now[name]))
        ordered = [entry[0] for entry in was if entry[1].startswith("POSITIONAL")]
        assert [entry[0] for entry in new[: len(ordered)]] == ordered, name
        kinds = {entry[0]: entry[1:] for entry in new}
        for argument, kind, default in was:
            assert argument in kinds, (name, argument)
            assert kinds[argument][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert default in ("required", kinds.pop(argument)[1]), (name, argument)
        assert not [k for k, (kind, x) in kinds.items() if x == "required" and "VAR" not in kind]
