"""The tests here run on emulated devices, or on the real one that TORCHSEC_TEST_DEVICE names."""

import os
from contextlib import nullcontext

import pytest
import torch
from emulation import TF32, Device

from torchsec import PCA, SECVectorField, Standardize, datasets
from torchsec.coordinates.observer import Observer

from helpers import CIRCLE, normal, tensor

REAL = os.environ.get("TORCHSEC_TEST_DEVICE")


@pytest.fixture(params=[REAL] if REAL else ["cuda", "mps"])
def device(request):
    with nullcontext() if REAL else Device(request.param):
        yield torch.device(request.param)


@pytest.fixture
def tf32():
    """A device whose products are reduced, by the line that Lightning advises."""
    if REAL == "mps":
        pytest.skip("MPS has no TF32")
    torch.set_float32_matmul_precision("high")
    try:
        with nullcontext() if REAL else TF32():
            yield torch.device(REAL or "cpu")
    finally:
        torch.set_float32_matmul_precision("highest")


def _warped(points, velocities):
    """No polynomial, so the table has to carry it."""
    return points, velocities * (1 + 0.3 * torch.sin(points[:, :1] / 5))


def _cases():
    """Each name's options, training arrows, held-out arrows, and both sets' inputs."""
    lorenz = [datasets.Lorenz().sample(n, seed=n) for n in (1500, 700)]
    warped = [_warped(*arrows) for arrows in lorenz]
    circle = [CIRCLE.sample(n, seed=n) for n in (300, 100)]
    apart = [(torch.cat([x, x + 300]), torch.cat([v, -v])) for x, v in circle]
    inputs = [normal(len(x), 1, seed=len(x)).tanh() for x, _ in circle]
    driven = [(x, v * (2 + u)) for (x, v), u in zip(circle, inputs, strict=True)]
    cancelling = {"bandwidth": 25.0, "n_landmarks": 300, "n_eigenpairs": 115, "manifold_dim": 3}
    return {
        "table": ({"n_landmarks": 192}, *warped, None, None),
        "trend": ({"n_landmarks": 48}, *lorenz, None, None),
        "trainable": ({"n_landmarks": 48, "trainable": True}, *lorenz, None, None),
        "driven": ({"n_landmarks": 32, "bandwidth": 0.5}, *driven, *inputs),
        "cancelling": (cancelling, *warped, None, None),
        "apart": ({}, *apart, None, None),
    }


@pytest.fixture(scope="package")
def fits():
    """By name: a float64 field, then held-out points, velocities and inputs. Copy the field."""
    return {
        name: (SECVectorField(**options).fit(*train, inputs=u), *test, test_u)
        for name, (options, train, test, u, test_u) in _cases().items()
    }


@pytest.fixture(scope="package")
def recorded():
    """By name: a field with coordinates, and the rows that it was fitted to, 0.1 apart."""
    orbit = datasets.Circle("v1").orbit([1.0, 0.0], tensor(range(300)) / 10)
    rows = orbit @ normal(2, 4) + 3 + 1e-3 * normal(300, 4, seed=1)
    fits = {"pca": (rows, [PCA(2), Standardize()]), "hidden": (rows[:, :1], Observer(2, 4, 2))}
    options = {"n_landmarks": 24, "manifold_dim": 1}
    return {
        name: (
            SECVectorField(**options).fit_trajectories(x, 0.1, coordinates=steps, refine=False),
            x,
        )
        for name, (x, steps) in fits.items()
    }
