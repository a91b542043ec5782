"""Samples of what format version 3 added."""

from pathlib import Path

import torch
from safetensors.torch import load_file

from torchsec import Invariants

from helpers import normal

FOLDER = Path(__file__).parent / "v3"


def test_a_file_of_invariants_opens():
    invariants = Invariants.load(FOLDER / "circle.invariants")
    points = 1.05 * torch.nn.functional.normalize(normal(10, 2))
    assert (invariants.project(points).norm(dim=1) - 1).abs().max() < 1e-6


def test_a_whole_constrained_field_opens():
    expected = load_file(FOLDER / "held.pickle.expected")
    held = torch.load(FOLDER / "held.pickle", weights_only=False)
    assert torch.allclose(held(0.0, expected["states"]), expected["velocity"], atol=1e-8)
