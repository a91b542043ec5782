import numpy as np
import pytest
import torch
from torch.nn.functional import normalize, pad

from torchsec import FitWarning, SECVectorField, metrics
from torchsec.analysis import hodge_decomposition, hodge_laplacian, hodge_spectrum

from helpers import normal, tensor

pytestmark = pytest.mark.filterwarnings("error::torchsec.FitWarning")
QUARTER = tensor([[0, 1], [-1, 0]])


@pytest.fixture(autouse=True)
def fewer_nodes(monkeypatch):
    """These shapes need no more, and take a tenth of the time."""
    monkeypatch.setattr(hodge_laplacian, "NODES", 1200)


def ball(n, d, seed=0):
    return normalize(normal(n, d, seed=seed))


def shape_of(points, noise=0.01):
    points = points + noise * normal(*points.shape, seed=9)
    return SECVectorField().fit(points, 0 * points)


def test_a_noisy_circle_in_many_columns_has_the_squares():
    turn = torch.linalg.qr(normal(8, 2)).Q.T
    found = hodge_spectrum(shape_of(ball(2000, 2) @ turn), 5)
    assert found.betti == (1, 1)
    assert found.gap > 20
    assert found.eigenvalues.tolist() == pytest.approx([0, 1, 1, 4, 4], rel=0.01, abs=0.03)
    y = ball(60, 2, seed=1)
    fields = found((y @ turn).view(3, 20, 8))
    assert fields.shape == (3, 20, 5, 8)
    along = (fields[:, :, 0].flatten(0, 1) * (y @ QUARTER @ turn)).sum(1)
    assert along.abs().tolist() == pytest.approx([1] * 60, abs=0.05)


def test_a_noisy_sphere_has_no_hole_and_six_fields_of_degree_one():
    found = hodge_spectrum(shape_of(ball(2000, 3)))
    assert (found.betti, found.has_boundary) == ((1, 0), False)
    assert found.eigenvalues.tolist() == pytest.approx([2] * 6 + [6] * 10, rel=0.01)
    # They are orthonormal, and span the three rotations and the three coordinates' gradients.
    y = ball(3000, 3, seed=1)
    fields = found(y)[:, :6].transpose(0, 1).flatten(1)
    assert (fields @ fields.T / 3000 - torch.eye(6)).abs().max() < 0.05
    wanted = (
        torch.cross(tensor([[1, 2, 0]]), y, dim=1) + tensor([0, 0, 1]) - y * y[:, 2:]
    ).flatten()
    assert metrics.nmse(wanted @ torch.linalg.pinv(fields) @ fields, wanted) < 1e-3


def test_a_torus_has_two_holes(noisy):
    found = hodge_spectrum(noisy, 1)
    assert (found.betti, len(found.eigenvalues)) == ((1, 2), 3)
    assert found.gap > 20


def test_each_piece_is_counted_on_its_own_scale():
    circle = ball(700, 2)
    found = hodge_spectrum(shape_of(torch.cat([circle, 0.5 * circle + 4, 3 * circle - 6]), 0.003))
    assert found.betti == (3, 3)
    assert found.eigenvalues[3:7].tolist() == pytest.approx([1 / 9, 1 / 9, 4 / 9, 4 / 9], rel=0.02)
    sizes = found(circle[:5])[:, :3].norm(dim=2)
    assert (sizes > 0).sum(1).tolist() == [1] * 5


def test_a_curve_beside_a_surface_keeps_its_own_dimension():
    points = torch.cat([ball(1000, 3), pad(ball(500, 2), (0, 1)) + 4])
    found = hodge_spectrum(SECVectorField(n_landmarks=200).fit(points, 0 * points))
    assert found.betti == (2, 1)
    assert found.eigenvalues[1:9].tolist() == pytest.approx([1] * 2 + [2] * 6, rel=0.03)


def test_a_field_that_fills_a_shell_of_noise_still_shows_its_circle():
    points = ball(2000, 2) + 0.01 * normal(2000, 2, seed=1)
    field = SECVectorField(manifold_dim=2).fit(points, points @ QUARTER)
    found = hodge_spectrum(field)
    assert found.betti == (1, 1)
    assert float(found.eigenvalues[1]) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("holes", [0, 1])
def test_a_boundary_gets_a_warning_and_adds_no_hole(holes):
    points = ball(2000, 2) if holes else ball(2000, 2).abs()
    heights = tensor(np.random.default_rng(0).uniform(0, 1.5, (2000, 1)))
    with pytest.warns(FitWarning, match="boundary"):
        found = hodge_spectrum(shape_of(torch.cat([points, heights], 1), 0))
    assert (found.betti, found.has_boundary) == ((1, holes), True)


def test_a_count_that_is_not_resolved_gets_a_warning(noisy, monkeypatch):
    monkeypatch.setattr("torchsec.analysis.hodge_galerkin.MAX_FRAME", 15)
    with pytest.warns(FitWarning, match="no clear spectral gap"):
        assert hodge_spectrum(noisy).betti != (1, 2)


def test_bad_arguments_are_named(small):
    with pytest.raises(ValueError, match="n_modes"):
        hodge_spectrum(small, 0)
    points = normal(300, 6)
    with pytest.raises(ValueError, match="up to 4 dimensions"):
        hodge_spectrum(SECVectorField().fit(points, -points))


def test_the_circulation_around_a_flat_torus_comes_apart():
    def parts(y):
        (c, s), (p, q) = y[:, :2].T, y[:, 2:].T
        first, second = pad(y[:, :2] @ QUARTER, (0, 2)), pad(y[:, 2:] @ QUARTER, (2, 0))
        # The gradient of cos a cos b, and the turned gradient of sin a sin b.
        gradient = -(s * p)[:, None] * first - (c * q)[:, None] * second
        return gradient, (s * p)[:, None] * first - (c * q)[:, None] * second, first - 0.5 * second

    points, y = (normalize(normal(1500, 2, 2, seed=k), dim=2).flatten(1) for k in (0, 1))
    found = hodge_decomposition(SECVectorField(n_landmarks=150).fit(points, sum(parts(points))))
    _, rotation, harmonic = parts(y)
    assert metrics.nmse(found.harmonic(y), harmonic) < 1e-3
    assert metrics.nmse(found.divergence_free(y), rotation + harmonic) < 1e-3
    assert found.harmonic(y[0].tolist()).shape == (4,)


def test_the_harmonic_part_of_a_bent_torus_falls_with_the_distance_from_its_axis(fitted, held_out):
    # The closed forms d(ring) and d(tube) / radius are both divergence free.
    field, y = fitted("torus_rational"), held_out.points
    around = pad(y[:, :2] @ QUARTER, (0, 1))
    found = (hodge_decomposition(field).harmonic(y) * around).sum(1)
    assert found.std() < 0.02 * found.mean().abs()


def test_a_sphere_has_no_harmonic_part():
    points = ball(500, 3)
    parts = hodge_decomposition(SECVectorField().fit(points, points.cross(points**2, dim=1)))
    assert not parts.harmonic(points).any()


def test_the_harmonic_part_is_taken_in_the_user_s_columns():
    units, y = tensor([1e4, 1]), ball(2000, 2)
    field = SECVectorField().fit(y * units, (2 + (3 * y[:, 1:]).sin()) * (y @ QUARTER) * units)
    assert field.report.column_scales is not None
    # On a closed curve it has one speed: the field's mean over the curve's length.
    speeds = (y @ QUARTER * units).norm(dim=1)
    expected = 2 * speeds.square().mean() / speeds.mean()
    found = hodge_decomposition(field).harmonic(y * units).norm(dim=1)
    assert float(found.median()) == pytest.approx(float(expected), rel=0.05)
