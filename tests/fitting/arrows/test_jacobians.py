import numpy as np
import pytest
import torch

from torchsec import FitWarning, Galerkin, SECVectorField, analysis, datasets, metrics
from torchsec.fitting.regression import samples

from helpers import CIRCLE, SPHERE, error, normal, tensor


def jacobians_of(velocity, points):
    return torch.autograd.functional.jacobian(lambda y: velocity(y).sum(0), points).transpose(0, 1)


def swing(y):
    """No polynomial, and not symmetric in its Jacobian."""
    return torch.stack([y[:, 1], -(2 * y[:, 0]).sin() - 0.3 * y[:, 1].tanh()], 1)


POINTS, HELD_OUT = (datasets.VanDerPol().sample(300, seed=seed).points for seed in (0, 1))
NOISY, SLOPES = swing(POINTS) + 0.1 * normal(300, 2), jacobians_of(swing, POINTS)


def swing_error(velocities, **options):
    field = SECVectorField(n_landmarks=120).fit(POINTS, velocities, **options)
    return error(field, HELD_OUT, swing(HELD_OUT))


def test_lorenz_s_exponents_add_up_to_its_divergence():
    system = datasets.Lorenz()
    points, velocities = system.sample(500, noise=0.05)
    field = SECVectorField().fit(
        points, velocities, jacobians=jacobians_of(system.velocity, points)
    )
    exponents = analysis.lyapunov_spectrum(field, points[0], 20)
    assert float(exponents.sum()) == pytest.approx(-(10 + 1 + 8 / 3), rel=1e-3)
    assert field.report.noise == pytest.approx(
        0.05 * float(velocities.square().mean()) ** 0.5, rel=0.1
    )


def test_each_misfit_is_weighed_by_its_noise():
    rough = SLOPES + 0.3 * normal(300, 2, 2, seed=1)
    alone, helped, exact = (swing_error(NOISY, jacobians=x) for x in (None, rough, SLOPES))
    assert alone > 1.3 * helped > 4 * exact
    # Noisy Jacobians do not spoil exact arrows.
    assert swing_error(swing(POINTS), jacobians=rough) < 2 * swing_error(swing(POINTS))


def test_on_a_manifold_only_tangent_directions_count():
    def velocity(y):
        return SPHERE.velocity(y) * (2 * y[:, :1]).exp()

    points, y = SPHERE.sample(300).points, SPHERE.sample(200, seed=1).points
    arrows, true = velocity(points) + 0.02 * normal(300, 3), jacobians_of(velocity, points)
    spoiled = true + 3 * normal(300, 3, 1, seed=1) * points[:, None]
    alone, *fits = (
        SECVectorField().fit(points, arrows, jacobians=x) for x in (None, true, spoiled)
    )
    for field in fits:
        assert field.report.manifold_dim == 2
        assert error(field, y, velocity(y)) < error(alone, y, velocity(y)) / 20
        assert field.uncertainty(y).median() < alone.uncertainty(y).median() / 2


def test_jacobians_follow_the_columns_units_and_the_inputs():
    units, u = tensor([1e3, 1e-2]), normal(300, 1, seed=2)
    slopes = (SLOPES + u[:, :, None] * torch.eye(2)) * units[:, None] / units
    field = SECVectorField(n_landmarks=120)
    field.fit(POINTS * units, (NOISY + u * POINTS) * units, inputs=u, jacobians=slopes)
    found = field.velocity(HELD_OUT * units, u) / units
    assert metrics.nmse(found, swing(HELD_OUT) + u * HELD_OUT) < 2e-4


def test_jacobians_count_on_a_given_basis_and_beyond_the_selection(monkeypatch):
    monkeypatch.setattr(samples, "SELECTION_SIZE", 200)
    points, velocities = CIRCLE.sample(8000, noise=0.3)
    slopes = jacobians_of(CIRCLE.velocity, points) + 0.05 * normal(8000, 2, 2)
    alone, test = SECVectorField().fit(points, velocities), CIRCLE.sample(200, seed=1)
    field = SECVectorField().fit(points, velocities, jacobians=slopes, basis=alone.basis)
    assert error(field, *test) < error(alone, *test) / 5


def test_transposed_jacobians_get_a_warning_and_little_weight():
    with pytest.warns(FitWarning, match="not its transpose"):
        assert swing_error(NOISY, jacobians=SLOPES.mT) < 0.01


@pytest.mark.filterwarnings("error")
def test_a_constant_field_has_zero_jacobians():
    field = SECVectorField().fit(POINTS, 1 + 0.1 * normal(300, 2), jacobians=0 * SLOPES)
    assert field.jacobian(HELD_OUT).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("jacobians", "message"),
    [
        (SLOPES[:50], r"jacobians must have shape \(300, 2, 2\).* got \(50, 2, 2\)"),
        (SLOPES[0], "jacobians must have shape"),
        (SLOPES.index_fill(0, torch.tensor(7), np.nan), "jacobians has NaN .* row 7"),
    ],
)
def test_bad_jacobians_are_named(jacobians, message):
    with pytest.raises(ValueError, match=message):
        SECVectorField().fit(POINTS, NOISY, jacobians=jacobians)


def test_galerkin_refuses_jacobians():
    with pytest.raises(ValueError, match="no jacobians"):
        SECVectorField(regression=Galerkin()).fit(POINTS, NOISY, jacobians=SLOPES)
