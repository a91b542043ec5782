import copy

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close
from torchdiffeq import odeint

from torchsec import SECVectorField, datasets, metrics

from helpers import SPHERE, TORUS, error, normal, tensor

LORENZ = datasets.Lorenz()


def rossler(_, y):
    return np.array([-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 5.7)])


@pytest.fixture(scope="module")
def lorenz():
    return SECVectorField(trainable=True).fit(*LORENZ.sample(600))


@pytest.fixture(scope="module")
def mixed():
    """A cubic with a ripple, in a plane that is turned into three columns."""
    turn = torch.linalg.qr(normal(3, 2)).Q.T
    points, velocities = datasets.VanDerPol().sample(1000, noise=0.01)
    field = SECVectorField(trainable=True, n_landmarks=96)
    field.fit(points @ turn, (velocities + 0.1 * (2 * points).sin()) @ turn)
    assert field.report.trend_degree >= 3
    assert field.report.n_functions > 1
    return field


@pytest.fixture(params=["lorenz", "mixed"])
def field(request):
    return copy.deepcopy(request.getfixturevalue(request.param))


def test_a_thin_attractor_is_not_taken_for_a_surface():
    states = solve_ivp(rossler, (0, 800), [1, 1, 1], t_eval=np.linspace(100, 800, 3500)).y
    points, velocities = tensor(states.T), tensor(rossler(0, states).T)
    field = SECVectorField().fit(points[:2500], velocities[:2500])
    assert error(field, points[2500:], velocities[2500:]) < 1e-14
    assert (field.report.manifold_dim, field.report.trend_degree) == (3, 2)


def test_a_surface_with_a_polynomial_field_stays_a_surface():
    points = TORUS.sample(1000).points
    field = SECVectorField().fit(points, points @ tensor([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]))
    assert field.report.manifold_dim == 2
    assert field.report.attraction > 0


def test_the_trend_is_tangent_on_a_manifold():
    field = SECVectorField().fit(*SPHERE.sample(1000, noise=0.1))
    points, velocities = SPHERE.sample(500, seed=1)
    assert field.report.trend_degree == 2
    # Ten monomials for each of three components, from 3,000 noisy values.
    assert error(field, points, velocities) < 1.5 * 0.1**2 * 30 / 3000
    # Fitted by component, a third of that error would lie across the sphere.
    assert (
        metrics.normal_energy(field.velocity(points), points)
        < error(field, points, velocities) / 20
    )


def test_the_trend_holds_beside_the_data(lorenz):
    points = LORENZ.sample(100, seed=1).points + 2 * normal(100, 3)
    assert error(lorenz, points, LORENZ.velocity(points)) < 1e-12


def test_the_trend_is_in_the_jacobian(field):
    # From among the data, through the blend with the return, to beyond it.
    y = field.basis.centre + field.basis.offsets[:40] * tensor(np.linspace(0.5, 5, 40))[:, None]
    slopes = torch.autograd.functional.jacobian(lambda y: field.velocity(y).sum(0), y)
    assert_close(field.jacobian(y), slopes.transpose(0, 1), rtol=1e-6, atol=1e-6)


def test_the_trend_is_saved(field, tmp_path):
    field.save(tmp_path / "field.safetensors")
    loaded, y = SECVectorField.load(tmp_path / "field.safetensors"), field.basis.points
    assert torch.equal(loaded.velocity(y), field.velocity(y))
    assert torch.equal(loaded.uncertainty(y), field.uncertainty(y))
    assert loaded.report == field.report


def test_the_trend_is_trained(field):
    y = field.basis.points
    target = 1.2 * field.velocity(y).detach()
    before, n_trend = field.coefficients.detach().clone(), len(field.terms.trend)
    optimizer = torch.optim.LBFGS(field.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := (field.velocity(y) - target).square().mean()).backward()
        return value

    optimizer.step(loss)
    assert error(field, y, target) < 1e-4
    assert (field.coefficients - before)[:n_trend].abs().max() > 0.01
    frozen = SECVectorField()
    frozen.load_state_dict(field.state_dict())
    assert_close(frozen.velocity(y), field.velocity(y))


@torch.no_grad()
def test_far_away_the_trend_gives_way_to_a_return(field):
    radius = field.basis.offsets.norm(dim=1).max()
    offsets = radius * torch.nn.functional.normalize(normal(20, 3))
    for factor in (10, 1e3, 1e100):
        assert torch.all(
            (field.velocity(field.basis.centre + factor * offsets) * offsets).sum(1) < 0
        )
    ends = odeint(field, field.basis.centre + 50 * offsets, tensor([0, 1]), rtol=1e-3)[1]
    assert (ends - field.basis.centre).norm(dim=1).max() < 3 * radius


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("system", [datasets.VanDerPol(), SPHERE])
def test_a_small_column_is_not_taken_for_noise(system, noise):
    units = tensor([1, 1e3, 1e-2][-system.dim :])
    field = SECVectorField().fit(*(x * units for x in system.sample(400, noise=noise)))
    points, velocities = system.sample(300, seed=1)
    assert field.report.column_scales is not None
    assert metrics.nmse(field.velocity(points * units) / units, velocities) < 1e-7 + noise / 30
