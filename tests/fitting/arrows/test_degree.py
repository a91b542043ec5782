import numpy as np
import pytest
import torch

from torchsec import LeastSquares, SECVectorField, datasets, metrics

from helpers import SPHERE, error, normal, tensor

LINE = tensor(np.linspace(-1, 1, 400))[:, None]
PLANE = tensor(np.random.default_rng(0).uniform(-1, 1, (500, 2)))
LORENZ = datasets.Lorenz()


def of_degree(degree, **options):
    return SECVectorField(regression=LeastSquares(degree=degree), **options)


def legendre(degree, x):
    return tensor(np.polynomial.Legendre.basis(degree)(x.numpy()))


def test_a_degree_is_found_though_all_lower_ones_explain_nothing():
    field = SECVectorField().fit(LINE, legendre(5, LINE))
    assert field.report.model == "quintic"
    assert error(field, 1.1 * LINE, legendre(5, 1.1 * LINE)) < 1e-12


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize(
    ("system", "noise"), [(LORENZ, 0), (LORENZ, 0.05), (SPHERE, 0), (SPHERE, 0.05)]
)
def test_a_fixed_degree_is_kept_where_the_search_would_take_another(system, noise, degree, reuse):
    train = system.sample(400, noise=noise)  # both fields are quadratic
    basis = SECVectorField().fit(*train).basis if reuse else None
    field = of_degree(degree).fit(*train, basis=basis)
    assert field.report.trend_degree == (degree or None)
    assert not any("quadratic" in row.model for row in field.report.candidates)
    # On so few points of a thin attractor, the modes are good to about 1%.
    assert error(field, *system.sample(300, seed=1)) < (0.01 if system is LORENZ else 1e-3)


def test_a_fixed_degree_may_pass_the_searchs_highest_and_stand_alone():
    field = of_degree(7).fit(LINE, legendre(7, LINE))
    assert field.report.model == "degree 7"
    assert error(field, 1.1 * LINE, legendre(7, 1.1 * LINE)) < 1e-10


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("degree", [0, 2])
def test_the_coupling_is_chosen_around_a_fixed_degree(degree, reuse):
    u = normal(500, 1).tanh()
    velocities = PLANE.flip(1) + u * PLANE
    basis = SECVectorField().fit(PLANE, PLANE.sin()).basis if reuse else None
    field = of_degree(degree, n_landmarks=None if reuse else 48)
    field.fit(PLANE, velocities + 0.01 * normal(500, 2, seed=1), inputs=u, basis=basis)
    assert (field.report.trend_degree or 0, field.report.input_coupling) == (degree, "affine")
    assert metrics.nmse(field.velocity(PLANE, u), velocities) < 1e-4


def test_a_fixed_degree_goes_with_jacobians():
    points, velocities = LORENZ.sample(200, noise=0.05)
    jacobians = torch.vmap(torch.func.jacrev(LORENZ.velocity))(points)
    field = of_degree(3).fit(points, velocities, jacobians=jacobians)
    assert field.report.trend_degree == 3
    assert metrics.nmse(field.jacobian(points).flatten(1), jacobians.flatten(1)) < 1e-8


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("degree", [7, 10**9])
def test_a_degree_too_large_for_the_samples_is_refused(degree, reuse):
    train = LORENZ.sample(100)  # degree 6 has 84 monomials, and degree 7 has 120
    basis = SECVectorField().fit(*train).basis if reuse else None
    with pytest.raises(ValueError, match=f"degree={degree} .* 100 .* Lower degree to 6 or less"):
        of_degree(degree).fit(*train, basis=basis)


def test_a_degree_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHSEC_MEMORY_GB", "0.05")
    with pytest.raises(ValueError, match="degree=29, with 465 monomials.* Lower degree"):
        of_degree(29).fit(PLANE, PLANE)
    # Inputs multiply the monomials.
    assert of_degree(15, n_landmarks=48).fit(PLANE, PLANE).report.trend_degree == 15
    with pytest.raises(ValueError, match="degree=15, with 136 monomials"):
        of_degree(15, n_landmarks=48).fit(PLANE, PLANE, inputs=normal(500, 1))
