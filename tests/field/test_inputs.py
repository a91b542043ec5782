import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from torchsec import Galerkin, LeastSquares, NotFittedError, SECVectorField, TooLargeError

from helpers import CIRCLE, SPHERE, error, normal

POINTS, VELOCITIES = CIRCLE.sample(100)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda x: x.float(), torch.float32),
        (lambda x: x.clone().requires_grad_(), torch.float64),
        (lambda x: x.numpy()[::-1], torch.float64),
        (lambda x: x.numpy().astype(">f4"), torch.float32),
        (lambda x: x.tolist(), torch.float64),
        (list, torch.float64),
        (lambda x: pd.DataFrame(x.numpy(), columns=["a", "b"]), torch.float64),
        (lambda x: pd.DataFrame(x.numpy()).astype("Float64"), torch.float64),
    ],
)
def test_kinds_of_input(convert, dtype):
    field = SECVectorField().fit(convert(POINTS), convert(VELOCITIES))
    reals = (x for x in field.buffers() if x.is_floating_point())
    assert {(x.dtype, x.requires_grad) for x in reals} == {(dtype, False)}
    assert error(field, POINTS, VELOCITIES) < 1e-8


def test_columns_are_matched_by_name():
    points = pd.DataFrame(POINTS, columns=["x", "y"])
    for velocities in (
        pd.DataFrame(VELOCITIES, columns=["x", "y"])[["y", "x"]],
        pd.DataFrame(VELOCITIES, columns=["dx", "dy"]),
    ):
        assert error(SECVectorField().fit(points, velocities), POINTS, VELOCITIES) < 1e-8


@pytest.mark.parametrize("name", ["points", "velocities", "inputs"])
@pytest.mark.parametrize("convert", [sparse.csr_matrix, sparse.coo_array, torch.Tensor.to_sparse])
def test_a_sparse_matrix_is_named(name, convert):
    arguments = {"points": POINTS, "velocities": VELOCITIES, name: convert(POINTS)}
    with pytest.raises(TypeError, match=f"{name} is a sparse matrix"):
        SECVectorField().fit(**arguments)


def spoiled(table, value):
    table = table.clone()
    table[[3, 17], 1] = value
    return table


@pytest.mark.parametrize(
    ("points", "velocities", "message"),
    [
        (spoiled(POINTS, np.nan), VELOCITIES, "points has NaN or infinite values in rows 3, 17"),
        (POINTS, spoiled(VELOCITIES, np.inf), "velocities has NaN .* rows 3, 17"),
        (POINTS, VELOCITIES[:50], r"same shape .* \(100, 2\) and \(50, 2\)"),
        (POINTS, VELOCITIES.T, "transposed"),
        (POINTS.T, VELOCITIES.T, "transpose"),
        (POINTS[None], VELOCITIES[None], "fit_trajectories"),
        (POINTS[:3], VELOCITIES[:3], "Too few"),
        (0 * POINTS, VELOCITIES, "equal"),
        ([[1, 2], [3]], VELOCITIES, "rectangular"),
    ],
)
def test_bad_data_is_named_and_the_old_model_stays(small, points, velocities, message):
    expected = small.velocity(POINTS)
    with pytest.raises(ValueError, match=message):
        small.fit(points, velocities)
    assert torch.equal(small.velocity(POINTS), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"bandwidth": 0},
        {"bandwidth": float("nan")},
        {"attraction": -1},
        {"n_landmarks": "most"},
        {"n_landmarks": 2.5},
        {"n_landmarks": 101},
        {"manifold_dim": 3},
        {"n_eigenpairs": 101},
        {"n_eigenpairs": 30, "n_landmarks": 20},
        {"n_eigenpairs": 90, "bandwidth": 5},
        {"regression": "galerkin"},
        {"trainable": "yes"},
    ],
)
def test_impossible_settings_are_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        SECVectorField(**settings).fit(POINTS, VELOCITIES)


def test_impossible_regressions_are_named():
    with pytest.raises(ValueError, match="ridge"):
        LeastSquares(ridge=-1)
    with pytest.raises(ValueError, match="n_gradients"):
        Galerkin(n_gradients=0)


def test_a_basis_that_does_not_suit_is_refused(small):
    with pytest.raises(ValueError, match="2 columns"):
        SECVectorField().fit(*SPHERE.sample(50), basis=small.basis)
    with pytest.raises(ValueError, match="contradicts"):
        SECVectorField(bandwidth=3).fit(POINTS, VELOCITIES, basis=small.basis)
    with pytest.raises(TypeError, match="other.basis"):
        SECVectorField().fit(POINTS, VELOCITIES, basis=small)


def test_wrong_calls(small):
    with pytest.raises(NotFittedError, match="Call fit"):
        SECVectorField()(0.0, POINTS)
    with pytest.raises(TypeError, match=r"field\(t, y\)"):
        small(POINTS)
    for time in (0.0, torch.tensor(0.0)):
        with pytest.raises(TypeError, match="time comes first"):
            small(POINTS, time)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\)"):
        small.velocity(normal(4, 3))


@pytest.mark.parametrize(
    "settings",
    [
        {"n_landmarks": "all", "n_eigenpairs": 50_000},
        {"n_landmarks": "all"},
        {"regression": Galerkin(n_functions=1000, n_gradients=200), "n_landmarks": 2000},
    ],
)
def test_a_request_too_large_for_memory_is_refused(settings):
    with pytest.raises(TooLargeError, match="GB"):
        SECVectorField(**settings).fit(*CIRCLE.sample(400_000))
