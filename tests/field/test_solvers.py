import math

import numpy as np
import pytest
import torch
import torchode
from scipy.integrate import solve_ivp
from torch.testing import assert_close
from torchdiffeq import odeint, odeint_adjoint, odeint_event

from torchsec import SECVectorField, datasets

from helpers import TORUS, tensor

TIMES = tensor([0, 0.5, 1])


@pytest.mark.parametrize("shape", [(), (4,), (2, 3), (1, 2, 1)])
def test_odeint_follows_the_true_flow_in_any_batch_shape(clean, held_out, shape):
    y0 = held_out.points[: math.prod(shape)].reshape(*shape, 3)
    assert_close(odeint(clean, y0, TIMES), TORUS.orbit(y0, TIMES), rtol=0, atol=1e-3)


def test_adjoint_gradient_is_within_one_percent(clean, held_out):
    gradients = []
    for solve in (odeint, odeint_adjoint):
        y0 = held_out.points[:16].clone().requires_grad_()
        solve(clean, y0, tensor([0, 3]))[-1].square().sum().backward()
        gradients.append(y0.grad)
    direct, adjoint = gradients
    assert torch.all((adjoint - direct).norm(dim=1) <= 0.01 * direct.norm(dim=1))


def test_event_is_found_at_a_quarter_turn():
    field = SECVectorField().fit(*datasets.Circle("v1").sample(200))
    time, _ = odeint_event(field, tensor([1, 0]), tensor(0), event_fn=lambda t, y: y[0])
    assert float(time) == pytest.approx(math.pi / 2, abs=1e-5)


def test_torchode(clean, held_out):
    y0 = held_out.points[:4]
    solved = torchode.solve_ivp(clean, y0, TIMES.expand(4, -1))
    assert_close(solved.ys.transpose(0, 1), TORUS.orbit(y0, TIMES), rtol=0, atol=5e-3)


def test_scipy(clean, held_out):
    y0 = held_out.points[0].numpy()
    solved = solve_ivp(lambda t, y: clean.velocity(y).numpy(), (0, 1), y0, rtol=1e-8)
    np.testing.assert_allclose(solved.y[:, -1], TORUS.orbit(y0, TIMES)[-1], atol=1e-3)


def test_reversed_field_runs_backward_on_the_manifold(noisy, clean, held_out):
    y0 = held_out.points[:8]
    assert_close(odeint(clean.reversed(), y0, TIMES), TORUS.orbit(y0, -TIMES), rtol=0, atol=1e-3)
    assert TORUS.distance(odeint(noisy.reversed(), y0, 10 * TIMES)).max() < 0.05


def test_orbits_from_far_away_reach_the_manifold(clean, held_out):
    assert TORUS.distance(odeint(clean, 50 * held_out.points[:16], 10 * TIMES)[-1]).max() < 1e-3
