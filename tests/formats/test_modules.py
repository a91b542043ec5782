"""Samples of what later format versions added: invariants, held networks and latent ODEs."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from torchsec import Invariants

from helpers import normal

FOLDER = Path(__file__).parent


def test_a_file_of_invariants_opens():
    invariants = Invariants.load(FOLDER / "v3/circle.invariants")
    points = 1.05 * torch.nn.functional.normalize(normal(10, 2))
    assert (invariants.project(points).norm(dim=1) - 1).abs().max() < 1e-6


def test_a_file_of_invariants_on_eigenfunctions_opens():
    expected = load_file(FOLDER / "v4/modes.invariants.expected")
    invariants = Invariants.load(FOLDER / "v4/modes.invariants")
    assert torch.allclose(invariants(expected["states"]), expected["values"], atol=1e-8)


@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_whole_constrained_field_opens(version):
    expected = load_file(FOLDER / version / "held.pickle.expected")
    held = torch.load(FOLDER / version / "held.pickle", weights_only=False)
    assert torch.allclose(held(0.0, expected["states"]), expected["velocity"], atol=1e-8)


def test_a_whole_latent_ode_opens():
    expected = load_file(FOLDER / "v4/latent.pickle.expected")
    history, times = expected["history"], expected["times"]
    model = torch.load(FOLDER / "v4/latent.pickle", weights_only=False)
    rows = model.forecast_rows(history, times, history.new_zeros(3, 8, 0), history[..., :0])
    assert torch.allclose(rows, expected["rows"], atol=1e-8)
