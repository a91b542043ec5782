"""Files that each released format wrote, from fits to the circle's third flow. Never redo them."""

from pathlib import Path

import pytest
import torch

from torchsec import SECVectorField
from torchsec.lightning import DynamicsModule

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
