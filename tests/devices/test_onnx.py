"""Every kind of module exports to ONNX with a free batch size, and onnxruntime agrees with it."""

import copy

import onnxruntime
import torch
from films import noisy, spots
from torch import nn

from torchsec import (
    ConstrainedField,
    DiffusionMap,
    Invariants,
    LeastSquares,
    NeuralField,
    ResidualField,
    SECVectorField,
    metrics,
)

from helpers import SPHERE, tensor


class Together(nn.ModuleList):
    """Modules that each get the time and some states. One export is much quicker than many."""

    def forward(self, t, *states):
        pairs = zip(self, states, strict=True)
        return tuple(called(f, t, y) for f, y in pairs)


def called(module, t, y):
    if isinstance(module, DiffusionMap):
        return module.inverse(module(y))
    return module(y) if isinstance(module, Invariants) else module(t, y)


def assert_exports(cases, path):
    modules, states = zip(*copy.deepcopy(cases), strict=True)
    model, states = Together(modules).float().eval(), [y[:40].float() for y in states]
    shapes = (None, ({0: torch.export.Dim("batch")},) * len(states))
    arguments = torch.tensor(0.1), *(y[:4].clone() for y in states)
    torch.onnx.export(model, arguments, path, dynamic_shapes=shapes, dynamo=True, optimize=False)
    session, t = onnxruntime.InferenceSession(path), torch.tensor(0.7)
    feed = {x.name: y.numpy() for x, y in zip(session.get_inputs(), [t, *states], strict=True)}
    for found, expected in zip(session.run(None, feed), model(t, *states), strict=True):
        assert metrics.nmse(torch.from_numpy(found), expected.detach()) < 1e-7


def test_fields_invariants_and_diffusion_coordinates(fits, tmp_path):
    torch.manual_seed(0)
    (trainable, lorenz, *_), (driven, circle, _, u) = fits["trainable"], fits["driven"]
    arrows = SPHERE.sample(300)
    sphere, near = Invariants().fit(arrows.points), 1.1 * arrows.points
    options = {"invariants": sphere, "regression": LeastSquares(degree=2), "n_landmarks": 24}
    held = SECVectorField(**options).fit(*arrows)
    assert held._flow(torch.float64).hold is not None
    film = tensor(noisy(spots(torch.arange(100.0).sin().numpy(), 0.5, 20)))
    film[7, 9] = torch.nan
    cases = [
        (DiffusionMap(1).fit([film]), film),
        (trainable, lorenz),
        (driven.driven(u[:3].float(), tensor([0, 0.5, 1])), circle),
        (ResidualField(held, NeuralField(3, 4, 1)), near),
        (ConstrainedField(NeuralField(3, 4, 1), sphere), near),
        (ConstrainedField(NeuralField(2, 4, 1), driven.basis), circle),
        (sphere, near),
    ]
    assert_exports(cases, tmp_path / "model.onnx")
