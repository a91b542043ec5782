import math

import pytest
import torch
from scipy.special import i0

from torchsec import SECVectorField, datasets, metrics
from torchsec.analysis import (
    derivative_along_flow,
    divergence,
    hodge_decomposition,
    koopman_spectrum,
)

from helpers import CIRCLE, SPHERE, TORUS, normal, tensor


def relative(ours, truth):
    return metrics.nmse(ours, truth) ** 0.5


def test_the_irrational_rotation_has_its_two_frequencies(fitted, held_out):
    spectrum = koopman_spectrum(fitted("torus_irrational"))
    assert abs(spectrum.eigenvalues[0]) < 1e-6
    assert (spectrum.roughness.diff() > -1e-6).all()
    functions = spectrum(held_out.points)
    for frequency, angle in zip((1, math.sqrt(20)), TORUS.angles(held_out.points).T, strict=True):
        gap, k = (spectrum.eigenvalues[:12] - 1j * frequency).abs().min(0)
        assert gap < 0.01 * frequency
        assert spectrum.residuals[k] < 0.01 * frequency
        assert (functions[:, k] * torch.exp(-1j * angle)).mean().abs() > 0.999


def test_a_cycle_has_the_harmonics_of_its_period(fitted):
    field = fitted("circle_v3")
    spectrum = koopman_spectrum(field)
    expected = [1j * k / i0(0.5) for k in (0, 1, -1, 2, -2)]
    assert spectrum.eigenvalues[:5].tolist() == pytest.approx(expected, abs=1e-3)
    torch.testing.assert_close(spectrum.eigenfunctions, spectrum(field.basis.points))
    with pytest.raises(ValueError, match="n_modes=5000"):
        koopman_spectrum(field, 5000)


def test_the_divergence_is_that_of_the_manifold(fitted, held_out):
    # The rotation keeps the angles' area, so only the change of the ring's radius counts.
    tube = TORUS.angles(held_out.points)[:, 1]
    expected = -TORUS.TUBE * tube.sin() / (TORUS.RADIUS + TORUS.TUBE * tube.cos())
    assert relative(divergence(fitted("torus_rational"), held_out.points), expected) < 0.01
    y = datasets.VanDerPol().sample(60, seed=1).points.view(3, 20, 2)
    assert relative(divergence(fitted("van_der_pol"), y), 1 - y[..., 0] ** 2) < 0.01


def sphere_parts(y):
    """The potential z + x y, its gradient, and a rotation."""
    slope = torch.stack([y[:, 1], y[:, 0], torch.ones_like(y[:, 0])], 1)
    gradient = slope - y * (slope * y).sum(1, keepdim=True)
    return y[:, 2] + y[:, 0] * y[:, 1], gradient, torch.cross(tensor([[0.3, -1, 0.5]]), y, dim=1)


def test_a_gradient_and_a_rotation_on_the_sphere_come_apart():
    points, y = SPHERE.sample(4000).points, SPHERE.sample(500, seed=1).points
    field = SECVectorField().fit(points, sum(sphere_parts(points)[1:]))
    parts, (potential, gradient, rotation) = hodge_decomposition(field), sphere_parts(y)
    assert relative(parts.potential(y), potential) < 0.02
    assert relative(parts.gradient(y), gradient) < 0.02
    assert relative(parts.divergence_free(y), rotation) < 0.02
    # Spherical harmonics of degree l have the Laplace eigenvalue l (l + 1).
    assert relative(divergence(field, y), -2 * y[:, 2] - 6 * y[:, 0] * y[:, 1]) < 0.02
    energies = 2 / 3 + 6 / 15, 2 / 3 * 1.34
    assert parts.gradient_share == pytest.approx(energies[0] / sum(energies), rel=0.01)


def test_a_circulation_around_the_torus_is_no_gradient():
    def parts(y):
        ring = torch.nn.functional.normalize(y * tensor([1, 1, 0])) * TORUS.RADIUS
        outward = (y - ring) / TORUS.TUBE
        around = torch.stack([-y[:, 1], y[:, 0], 0 * y[:, 0]], 1)
        return tensor([1, 0, 0]) - outward * outward[:, :1], around / 2

    points, y = TORUS.sample(4000).points, TORUS.sample(500, seed=1).points
    found = hodge_decomposition(SECVectorField().fit(points, sum(parts(points))))
    assert relative(found.gradient(y), parts(y)[0]) < 0.02
    assert relative(found.divergence_free(y), parts(y)[1]) < 0.02


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-4), (0.05, 0.05)])
def test_a_sampled_function_is_differentiated_along_the_flow(fitted, noise, tolerance):
    points = CIRCLE.sample(2000, seed=3).points
    angles = CIRCLE.angles(points)
    values = torch.cat([(2 * angles).sin(), 1e4 * angles.cos()], 1)
    values = values + noise * values.std(0) * normal(2000, 2)
    expected = CIRCLE.angular_velocity(angles) * torch.cat(
        [2 * (2 * angles).cos(), -1e4 * angles.sin()], 1
    )
    field = fitted("circle_v3")
    both = derivative_along_flow(field, points, values)
    assert max(map(relative, both.T, expected.T)) < tolerance
    one = derivative_along_flow(field, points.numpy(), values[:, 0].tolist(), at=points[:7])
    torch.testing.assert_close(one, both[:7, 0])
    with pytest.raises(ValueError, match="5 rows"):
        derivative_along_flow(field, points, values[:5])
