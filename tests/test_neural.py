import copy

import pytest
import torch
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

from torchsec import (
    FitWarning,
    NeuralField,
    ResidualField,
    SECVectorField,
    datasets,
    normal_loss,
    prior_loss,
)

from helpers import CIRCLE, drift, error, normal, tensor
from lightning_cases import quick_field


def train(field, loss, steps, rate):
    optimizer = torch.optim.Adam(field.parameters(), rate)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()


def arrow_loss(field, arrows, batch=256):
    def loss():
        rows = torch.randint(len(arrows[0]), (batch,))
        return (field.velocity(arrows[0][rows]) - arrows[1][rows]).square().mean()

    return loss


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def test_a_residual_turns_one_rotation_into_another_and_stays_on_the_torus():
    rational, irrational = datasets.Torus("rational"), datasets.Torus("irrational")
    prior = SECVectorField().fit(*rational.sample(4000)).float()
    field = ResidualField(prior, NeuralField(3, width=64, depth=3))
    arrows = [x.float() for x in irrational.sample(4000)]
    train(field, arrow_loss(field, arrows), 1000, 1e-2)
    assert error(field, *irrational.sample(3000, seed=100)) <= 1e-3
    assert drift(field, irrational) <= 0.05


def test_any_network_adds_only_a_tangent_part(small):
    field = ResidualField(small, nn.Linear(2, 2))
    y = CIRCLE.sample(50, seed=1).points
    tangents = torch.stack([-y[:, 1], y[:, 0]], 1)
    expected = tangents * (tangents * field.network(y.float())).sum(1, keepdim=True)
    torch.testing.assert_close(field.velocity(y) - small.velocity(y), expected, atol=5e-3, rtol=0)
    torch.testing.assert_close(field.velocity(50 * y), small.velocity(50 * y))


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_trainable_coefficients_learn_at_an_ordinary_rate_in_any_units(scale):
    start, target = datasets.Circle("v1"), [scale * x for x in CIRCLE.sample(500)]
    field = SECVectorField(trainable=True).fit(*(scale * x for x in start.sample(500, noise=0.05)))
    assert [name for name, _ in field.named_parameters()] == ["coefficients"]
    before = error(field, *target)
    train(field, lambda: arrow_loss(field, target)() / scale**2, 400, 3e-2)
    assert error(field, *target) < before / 30


def test_trained_coefficients_load_into_a_plain_field():
    field = SECVectorField(trainable=True).fit(*CIRCLE.sample(300))
    with torch.no_grad():
        field.coefficients.mul_(2)
    plain = SECVectorField()
    plain.load_state_dict(field.state_dict())
    points, velocities = CIRCLE.sample(50, seed=1)
    assert error(plain, points, 2 * velocities) < 1e-6


@pytest.mark.parametrize("kind", ["neural", "trainable", "residual"])
def test_the_adjoint_gives_the_gradient_of_backpropagation(kind, small):
    field = {
        "neural": lambda: NeuralField(2, 16, 2),
        "trainable": lambda: SECVectorField(trainable=True).fit(*CIRCLE.sample(300)),
        "residual": lambda: ResidualField(small, NeuralField(2, 16, 2)),
    }[kind]().double()
    gradients = []
    for solve in (odeint, odeint_adjoint):
        end = solve(field, CIRCLE.sample(4).points, tensor([0, 0.5]), rtol=1e-8, atol=1e-9)[-1]
        parts = torch.autograd.grad(end[:, 0].sum(), list(field.parameters()))
        gradients.append(torch.cat([part.flatten() for part in parts]))
    assert (gradients[0] - gradients[1]).norm() < 1e-3 * gradients[0].norm()


def test_the_losses_have_their_exact_values_on_the_circle(small):
    y = CIRCLE.sample(100, seed=1).points

    def field(t, y):
        return CIRCLE.velocity(y) + 0.3 * y + 0.4 * torch.stack([-y[:, 1], y[:, 0]], 1)

    assert float(normal_loss(field, small, y)) == pytest.approx(0.09, rel=1e-2)
    assert float(prior_loss(field, small, y)) == pytest.approx(0.25, rel=1e-2)


def test_a_network_learns_the_attraction_from_the_prior(small):
    field = NeuralField(2, 32, 2).double()
    y = CIRCLE.sample(256, point_noise=0.1).points
    train(field, lambda: prior_loss(field, small, y), 500, 2e-2)
    assert drift(field, CIRCLE, duration=20) < 0.05


def test_standardize_makes_the_network_blind_to_units():
    points, velocities = normal(50, 3), normal(50, 3, seed=1)
    plain = NeuralField(3).double()
    other = copy.deepcopy(plain).standardize(1e4 * points + 5, 1e-3 * velocities)
    expected = 1e-3 * plain.standardize(points, velocities).velocity(points)
    torch.testing.assert_close(other.velocity(1e4 * points + 5), expected)


def test_misuse_is_named(small):
    y = torch.zeros(4, 2)
    with pytest.raises(TypeError, match="an SECVectorField, then"):
        ResidualField(NeuralField(2), small)
    with pytest.raises(ValueError, match="keep the shape"):
        ResidualField(small, nn.Linear(2, 3)).velocity(y)
    with pytest.raises(RuntimeError, match="not fitted"):
        ResidualField(SECVectorField(), NeuralField(2)).velocity(y)
    with pytest.raises(ValueError, match="activation must be"):
        NeuralField(2, activation="sine")
    with pytest.raises(TypeError, match="field\\(t, y\\)"):
        NeuralField(2)(y)


@pytest.fixture(scope="module")
def driven_prior():
    """On the circle, turning at the rate u."""
    y, u = CIRCLE.sample(300).points, normal(300, 1)
    return quick_field().fit(y, u * turned(y), inputs=u)


def turned(y):
    return torch.stack([-y[..., 1], y[..., 0]], -1)


def driven_fields(prior, driven_prior):
    return [
        NeuralField(2, 8, 1, n_inputs=1).double(),
        ResidualField(driven_prior, NeuralField(2, 8, 1, n_inputs=1)).double(),
        ResidualField(driven_prior, nn.Linear(2, 2)).double(),
        ResidualField(prior, NeuralField(2, 8, 1, n_inputs=1)).double(),
    ]


def test_driven_networks_take_the_calls_of_a_driven_field(small, driven_prior):
    y, times = CIRCLE.sample(3).points, tensor([0, 0.1, 0.2])
    for field in driven_fields(small, driven_prior):
        each = torch.stack([field.velocity(y[0], tensor([u])) for u in (0.0, 0.5)])
        assert not torch.allclose(*each)
        torch.testing.assert_close(field.velocity(y[0], tensor([[0.0], [0.5]])), each)
        torch.testing.assert_close(field.driven(0.5)(0, y[0]), each[1])
        torch.testing.assert_close(field.driven([0, 1, 0], times)(0.05, y[0]), each[1])
        torch.testing.assert_close(field.driven([0, 1, 0], times, hold=True)(0.05, y[0]), each[0])
        for call, cause in (
            (lambda f=field: f(0, y), "driven by 1"),
            (lambda f=field: f.velocity(y, [1, 2]), "shape"),
        ):
            with pytest.raises(ValueError, match=cause):
                call()


def test_the_adjoint_reaches_a_networks_input(small, driven_prior):
    y, times = CIRCLE.sample(1).points, tensor([0, 0.1, 0.2])
    for field in driven_fields(small, driven_prior)[:2]:
        u = tensor([[0.2], [0.6], [0.1]]).requires_grad_()

        def end(u, solve=odeint, field=field):
            return solve(field.driven(u, times), y, times, method="rk4")[-1, 0, 1]

        (gradient,), nudge = (
            torch.autograd.grad(end(u, odeint_adjoint), u),
            tensor([[0], [1e-4], [0]]),
        )
        slope = (end(u + nudge) - end(u - nudge)) / 2e-4
        assert gradient[1].item() == pytest.approx(slope.item(), rel=1e-2)


def test_the_losses_have_their_exact_values_with_inputs(driven_prior):
    class Field:
        def velocity(self, y, u):
            return (u + 0.4) * turned(y) + 0.3 * u * y

    y, u = CIRCLE.sample(100, seed=1).points, tensor([0.5])
    assert float(normal_loss(Field(), driven_prior, y, u)) == pytest.approx(0.0225, rel=1e-2)
    assert float(prior_loss(Field(), driven_prior, y, u)) == pytest.approx(0.1825, rel=1e-2)


def test_standardize_makes_the_network_blind_to_the_inputs_units():
    y, v, u = normal(50, 3), normal(50, 3, seed=1), normal(50, 2, seed=2)
    plain = NeuralField(3, 8, n_inputs=2).double()
    other = copy.deepcopy(plain).standardize(y, v, 1e4 * u + 5)
    expected = plain.standardize(y, v, u).velocity(y, u)
    torch.testing.assert_close(other.velocity(y, 1e4 * u + 5), expected)
    with pytest.warns(FitWarning, match="far outside"):
        plain.driven([50, 0])


def test_misuse_of_inputs_is_named(small, driven_prior):
    y = torch.zeros(4, 2)
    with pytest.raises(ValueError, match="Make it with n_inputs"):
        NeuralField(2).velocity(y, 1.0)
    with pytest.raises(ValueError, match="needs inputs of shape \\(4, 1\\)"):
        NeuralField(2, n_inputs=1).standardize(y, y)
    with pytest.raises(ValueError, match="without inputs"):
        ResidualField(small, NeuralField(2)).driven(1.0)
    with pytest.raises(ValueError, match="takes 2 inputs, but the prior was fitted with 1"):
        ResidualField(driven_prior, NeuralField(2, n_inputs=2)).velocity(y, [1.0])
