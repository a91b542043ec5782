import numpy as np
import pandas as pd
import pytest
import torch
from torchdiffeq import odeint

from torchsec import FitWarning, SECVectorField, datasets, metrics
from torchsec.fitting.regression import samples

from helpers import SPHERE, normal, tensor


def uniform(*shape, seed=0):
    return tensor(np.random.default_rng(seed + 50).uniform(-1, 1, shape))


PLANE, PUSHES = datasets.VanDerPol().sample(600).points, uniform(600, 1)
PUSHED = datasets.VanDerPol().velocity(PLANE) + PUSHES * tensor([0, 3])


def test_a_steered_sphere_is_learned_and_never_left():
    def rotation(y, u):
        return torch.cross(torch.nn.functional.pad(u, (0, 1), value=1), y, dim=1)

    points, u = SPHERE.sample(3000).points, uniform(3000, 2)
    exact = rotation(points, u)
    noisy = exact + 0.05 * exact.square().mean().sqrt() * normal(3000, 3, seed=3)
    field = SECVectorField().fit(points, noisy, inputs=u)
    y, u = SPHERE.sample(500, seed=1).points, uniform(500, 2, seed=1)
    assert field.report.input_coupling == "affine"
    assert metrics.nmse(field.velocity(y, u), rotation(y, u)) < 1e-4
    times = tensor(np.arange(0, 30, 0.1))
    orbits = odeint(lambda t, y: field.velocity(y, (t * u[:8]).cos()), y[:8], times, method="rk4")
    assert metrics.drift(orbits, SPHERE.distance) < 0.002


@pytest.mark.parametrize(
    ("coupling", "effect"),
    [
        ("linear", lambda y, u: u * tensor([1, -2])),
        ("affine", lambda y, u: u * y.sin()),
        ("kernel", lambda y, u: (2 * u).cos() * y),
    ],
)
def test_inputs_enter_in_the_simplest_way_that_fits(coupling, effect):
    def velocity(y, u):
        return y.flip(1).tanh() + effect(y, u)

    field = SECVectorField(n_landmarks=48)
    field.fit(PLANE, velocity(PLANE, PUSHES) + 0.02 * normal(600, 2), inputs=PUSHES)
    y, u = 0.9 * datasets.VanDerPol().sample(300, seed=1).points, uniform(300, 1, seed=1)
    assert field.report.input_coupling == coupling
    assert metrics.nmse(field.velocity(y, u), velocity(y, u)) < 1e-3


def test_inputs_count_on_a_given_basis_and_beyond_the_selection(monkeypatch):
    monkeypatch.setattr(samples, "SELECTION_SIZE", 300)
    basis = SECVectorField().fit(PLANE, PLANE.sin()).basis
    field = SECVectorField().fit(PLANE, PUSHED, inputs=PUSHES[:, 0].numpy(), basis=basis)
    assert metrics.nmse(field.velocity(PLANE, PUSHES), PUSHED) < 1e-8
    assert field.terms.input_range.flatten().tolist() == [PUSHES.min(), PUSHES.max()]


def test_inputs_keep_their_names():
    table = pd.DataFrame(torch.cat([PUSHES, PLANE], 1), columns=["force", "x", "v"])
    for points, inputs in ((table, ["force"]), (table[["x", "v"]], table[["force"]])):
        field = SECVectorField().fit(points, PUSHED, inputs=inputs)
        assert field.terms.input_names == ["force"]
        assert metrics.nmse(field.velocity(PLANE, PUSHES), PUSHED) < 1e-12


@pytest.mark.parametrize("level", [0.0, 0.1, 3e7])
def test_an_input_that_never_varies_gets_a_warning_and_no_effect(level):
    inputs = torch.cat([PUSHES, torch.full_like(PUSHES, level)], 1)
    with pytest.warns(FitWarning, match="Input 1 never varies"):
        field = SECVectorField().fit(PLANE, PUSHED, inputs=inputs)
    assert metrics.nmse(field.velocity(PLANE, inputs + tensor([0, 0.5])), PUSHED) < 1e-8


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (PUSHES[:50], r"inputs must have a row for each point, shape \(600, k\), got \(50, 1\)"),
        (PUSHES.T, "transposed"),
        (PUSHES.index_fill(0, torch.tensor(7), np.nan), "inputs has NaN .* row 7"),
        (PUSHES[:, :0], "inputs must have shape"),
        (["force"], "inputs names"),
    ],
)
def test_bad_inputs_are_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        SECVectorField().fit(PLANE, PUSHED, inputs=inputs)
