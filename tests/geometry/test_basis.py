import math

import pytest
import torch
from torch.testing import assert_close

from torchsec import DiffusionBasis, NotFittedError
from torchsec.geometry import spectrum
from torchsec.geometry.dimension import estimate_dimension
from torchsec.geometry.landmarks import Landmarks

from helpers import CIRCLE, SPHERE, TORUS, normal, tensor


@pytest.mark.parametrize("grid", [True, False])
def test_circle_spectrum_and_length(grid):
    basis = DiffusionBasis(bandwidth=0.1, n_landmarks=400).fit(
        CIRCLE.sample(4000, grid=grid).points
    )
    assert basis.manifold_dim == 1
    assert_close(basis.eigenvalues[:7], tensor([0, 1, 1, 4, 4, 9, 9]), rtol=0.01, atol=1e-9)
    assert basis.volume == pytest.approx(2 * math.pi, rel=0.003)


@pytest.mark.parametrize("grid", [True, False])
def test_sphere_spectrum_and_area(grid):
    basis = DiffusionBasis(bandwidth=0.2, n_landmarks=900).fit(
        SPHERE.sample(9000, grid=grid).points
    )
    expected = tensor([k * (k + 1) for k in range(4) for _ in range(2 * k + 1)])
    assert basis.manifold_dim == 2
    assert_close(basis.eigenvalues[:16], expected, rtol=0.03, atol=1e-9)
    assert basis.volume == pytest.approx(4 * math.pi, rel=0.01)


def test_spectrum_converges_with_the_square_of_the_bandwidth():
    points = CIRCLE.sample(400, grid=True).points
    fits = (DiffusionBasis(bandwidth=eps, n_landmarks="all").fit(points) for eps in (0.2, 0.1))
    coarse, fine = (float(basis.eigenvalues[1]) - 1 for basis in fits)
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_eigenvectors_are_orthonormal_and_the_extension_interpolates_them():
    basis = DiffusionBasis(n_landmarks=200, n_eigenpairs=40).fit(TORUS.sample(1000).points)
    vectors = basis.eigenvectors
    assert_close(vectors.T @ (basis.weights[:, None] * vectors), torch.eye(40).double())
    assert_close(basis(basis.points), vectors)


def test_extension_gives_harmonics_between_the_points():
    basis = DiffusionBasis(bandwidth=0.3, n_landmarks="all").fit(
        CIRCLE.sample(64, grid=True).points
    )
    first_pair = basis(CIRCLE.sample(50).points)[:, 1:3]
    assert_close(first_pair.square().sum(1), torch.full((50,), 2 / basis.volume).double())


def test_each_component_has_a_zero_eigenvalue():
    circle = CIRCLE.sample(300).points
    basis = DiffusionBasis(n_landmarks=150).fit(torch.cat([circle, circle + 9, circle - 9]))
    assert basis.eigenvalues[2] < 1e-9 < 0.9 < basis.eigenvalues[3]


def test_sparse_solver_agrees_with_the_dense_one(monkeypatch):
    points = TORUS.sample(1500).points
    dense = spectrum.diffusion_maps(points, 0.3, 30)
    monkeypatch.setattr(spectrum, "check_size", lambda n, _: n < 1000)
    sparse = spectrum.diffusion_maps(points, 0.3, 30)
    assert_close(sparse.decays, dense.decays, rtol=1e-6, atol=0)
    overlaps = sparse.modes.T @ (dense.probabilities[:, None] * dense.modes)
    assert torch.linalg.svdvals(overlaps).min() > 1 - 1e-6


def test_projection_and_tangents_match_the_torus(clean, held_out):
    points = held_out.points[:500]
    angles = TORUS.angles(points)
    tangents = torch.vmap(torch.func.jacrev(TORUS.embed))(angles)
    normals = torch.nn.functional.normalize(torch.cross(*tangents.unbind(2), dim=1))
    projector = torch.eye(3) - normals[:, :, None] * normals[:, None]
    assert (clean.tangent_projector(points) - projector).square().mean() < 1e-5
    for height in (0.05, -0.1):
        assert (clean.project(points + height * normals) - points).norm(dim=1).max() < 0.01
    assert TORUS.distance(clean.project(30 * normal(200, 3))).max() < 0.01


@pytest.mark.parametrize(
    ("points", "dimension"),
    [
        (CIRCLE.sample(500, point_noise=0.01).points, 1),
        (TORUS.sample(4000, point_noise=0.02).points, 2),
        (torch.nn.functional.normalize(normal(3000, 4)), 3),
        (normal(2000, 3), 3),
        (normal(2000, 2) @ normal(2, 60, seed=1), 2),
    ],
)
def test_dimension(points, dimension):
    assert estimate_dimension(Landmarks(points)) == dimension


def test_basis_state_loads_into_an_unfitted_one():
    points = CIRCLE.sample(100).points
    basis, other = DiffusionBasis().fit(points), DiffusionBasis()
    with pytest.raises(NotFittedError):
        other(points)
    other.load_state_dict(basis.state_dict())
    assert torch.equal(other(points), basis(points))
