import copy
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsec import FitWarning, LeastSquares, SECVectorField, datasets, metrics
from torchsec.fitting.regression import samples

from helpers import CIRCLE, SPHERE, TORUS, drift, error, needs_data, normal, tensor


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("noise", "point_noise", "most_error", "most_drift"),
    [(0, 0, 1e-8, 1e-3), (0.1, 0, 4.5e-4, 0.1), (0.05, 0.02, 4.5e-4, 0.1)],
)
def test_stepanoff_flow(held_out, seed, noise, point_noise, most_error, most_drift):
    train = TORUS.sample(4000, noise=noise, point_noise=point_noise, seed=seed)
    field = SECVectorField().fit(*train)
    assert error(field, *held_out) <= most_error
    assert drift(field, TORUS) <= most_drift
    assert field.report.manifold_dim == 2


@needs_data
def test_wind():
    train, test = datasets.load_wind().split(4000, 3000)
    predicted = SECVectorField().fit(*train).velocity(test.points)
    assert metrics.nmse(predicted, test.velocities) <= 0.18
    assert metrics.normal_energy(predicted, test.points) <= 1e-3


def test_error_falls_with_data_and_with_landmarks(held_out):
    by_data = [SECVectorField().fit(*TORUS.sample(n, noise=0.1)) for n in (500, 2000, 8000)]
    sized = (SECVectorField(n_landmarks=n, invariants=False) for n in (100, 200, 400))
    by_size = [field.fit(*TORUS.sample(2000)) for field in sized]
    for fields in (by_data, by_size):
        first, second, third = (error(field, *held_out) for field in fields)
        assert first > 2 * second > 4 * third


def test_samples_beyond_the_selection_count_too(monkeypatch):
    monkeypatch.setattr(samples, "SELECTION_SIZE", 500)
    train, test = CIRCLE.sample(50_000, noise=0.1), CIRCLE.sample(500, seed=1)
    field = SECVectorField().fit(*train)
    few = SECVectorField().fit(train.points[:500], train.velocities[:500])
    assert field.report.n_samples == 50_000
    assert error(field, *test) < error(few, *test) / 10


def uneven(n, seed):
    points = TORUS.embed(tensor(np.random.default_rng(seed).vonmises(0, 1, (n, 2))))
    return points, TORUS.velocity(points)


def duplicates(n, seed):
    return [x.repeat(5, 1) for x in CIRCLE.sample(n // 5, seed=seed)]


def components(n, seed):
    points, velocities = CIRCLE.sample(n, seed=seed)
    side = torch.arange(n)[:, None] % 3 - 1
    return points + 40 * side, velocities * (2 * side + 1)


def hemisphere(n, seed):
    points = SPHERE.sample(n, seed=seed).points
    points[:, 2].abs_()
    return points, SPHERE.velocity(points)


def constant_columns(n, seed):
    points, velocities = CIRCLE.sample(n, seed=seed)
    return torch.cat([points, 7 + 0 * points], 1), torch.cat([velocities, 0 * points], 1)


def line(n, seed):
    points = tensor(np.random.default_rng(seed).uniform(-3, 3, (n, 1)))
    return points, points.sin()


def mixed_units(n, seed):
    return [x * tensor([1000, 1, 0.01]) for x in SPHERE.sample(n, seed=seed)]


def plane(n, seed):
    return datasets.VanDerPol().sample(n, seed=seed)


def attractor(n, seed):
    return datasets.Lorenz().sample(n, seed=seed)


CASES = [
    uneven,
    duplicates,
    components,
    hemisphere,
    constant_columns,
    line,
    mixed_units,
    plane,
    attractor,
]


@pytest.mark.parametrize("make", CASES)
def test_awkward_data(make):
    points, velocities = make(1000, 1)
    errors = SECVectorField().fit(*make(3000, 0)).velocity(points) - velocities
    assert torch.all(errors.square().sum(0) <= 1e-5 * velocities.square().sum(0) + 1e-20)


def test_repeated_noisy_samples_are_not_taken_for_clean_ones():
    repeated = [x.repeat(6, 1) for x in CIRCLE.sample(300, noise=0.1)]
    field = SECVectorField().fit(*repeated)
    assert field.report.validation_nmse > 3e-3
    assert error(field, *CIRCLE.sample(500, seed=1)) < 1e-3


def test_zero_field():
    points = SPHERE.sample(300).points
    field = SECVectorField().fit(points, 0 * points)
    assert not field.velocity(points).any()
    assert field.uncertainty(points).isfinite().all()


@given(
    seed=st.integers(0, 100),
    length=st.sampled_from([1e-8, 0.1, 30, 1e7]),
    duration=st.sampled_from([1e-6, 1, 1e5]),
    offset=st.floats(-1e4, 1e4),
    noise=st.sampled_from([0, 0.05]),
)
def test_moving_rotating_and_scaling_the_data_moves_the_field(
    seed, length, duration, offset, noise
):
    points, velocities = SPHERE.sample(400, noise=noise, seed=seed)
    turn = length * torch.linalg.qr(normal(3, 3, seed=seed)).Q
    field = SECVectorField().fit(points, velocities)
    moved = SECVectorField().fit((points + offset) @ turn, velocities @ turn / duration)
    queries = SPHERE.sample(50, point_noise=0.02, seed=seed + 1).points
    expected = field.velocity(queries) @ turn / duration
    assert metrics.nmse(moved.velocity((queries + offset) @ turn), expected) < 1e-6


def test_fit_is_reproducible_and_leaves_the_random_state_alone():
    train = SPHERE.sample(500, noise=0.1)

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    first = SECVectorField().fit(*train)
    assert states() == before
    torch.manual_seed(5)
    assert_close(SECVectorField().fit(*train).state_dict(), first.state_dict(), rtol=0, atol=0)


def test_settings_given_by_hand_are_used_and_reported():
    settings = {
        "bandwidth": 0.45,
        "manifold_dim": 2,
        "n_landmarks": 150,
        "n_eigenpairs": 60,
        "attraction": 2.5,
    }
    regression = {"ridge": 1e-4, "smoothness": 3.0, "n_functions": 50}
    field = SECVectorField(**settings, regression=LeastSquares(**regression))
    field.fit(*SPHERE.sample(600))
    assert field.basis.eigenvectors.shape == (150, 60)
    printed = dict(line.split(maxsplit=1) for line in str(field.report).splitlines())
    for name, value in {**settings, **regression}.items():
        assert getattr(field.report, name) == value == float(printed[name])


def test_all_points_as_landmarks():
    train = CIRCLE.sample(150)
    field = SECVectorField(n_landmarks="all").fit(*train)
    assert len(field.basis.points) == 150
    assert error(field, *CIRCLE.sample(100, seed=1)) < 1e-6


def test_attraction_is_what_holds_orbits():
    free = SECVectorField(attraction=0).fit(*TORUS.sample(4000, noise=0.1))
    assert drift(free, TORUS) > 0.1


def test_an_easy_field_gets_a_small_model():
    assert SECVectorField().fit(*CIRCLE.sample(5000, noise=0.05)).report.n_landmarks <= 96


def test_a_basis_is_reused_as_a_copy(clean, held_out):
    rotation = datasets.Torus("irrational")
    other = SECVectorField().fit(*rotation.sample(3000, seed=3), basis=clean.basis)
    assert torch.equal(other.basis.eigenvectors, clean.basis.eigenvectors)
    assert error(other, held_out.points, rotation.velocity(held_out.points)) < 1e-8
    other.float()
    assert clean.basis.points.dtype == torch.float64


def test_arrows_unrelated_to_their_points_get_a_warning():
    with pytest.warns(FitWarning, match="each velocity belongs to its point"):
        SECVectorField().fit(CIRCLE.sample(300).points, normal(300, 2))


@pytest.mark.parametrize(("count", "noise"), [(1500, 0.0), (1500, 0.1), (30_000, 0.1)])
def test_sums_kept_from_the_same_points_change_nothing(count, noise):
    basis = SECVectorField().fit(*CIRCLE.sample(count, noise=noise)).basis
    second = datasets.Circle("v2").sample(count, noise=noise)
    # A copy keeps no sums.
    kept, fresh = (SECVectorField().fit(*second, basis=x) for x in (basis, copy.deepcopy(basis)))
    y = CIRCLE.sample(200, seed=1).points
    assert error(kept, y, fresh.velocity(y)) < 1e-10 + 1e-5 * noise
