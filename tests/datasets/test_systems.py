import math

import pytest
import torch
from scipy.special import i0
from torch.testing import assert_close

from torchsec import datasets

from helpers import SPHERE, TORUS, tensor


@pytest.mark.parametrize("name", datasets.NAMES[:6])
def test_arrows_are_pushforwards_of_the_angular_velocity(name):
    system = datasets.get_system(name)
    points, velocities = system.sample(100)
    angles = system.angles(points)
    assert_close(
        torch.func.jvp(system.embed, (angles,), (system.angular_velocity(angles),)),
        (points, velocities),
    )


@pytest.mark.parametrize("name", datasets.NAMES)
@pytest.mark.parametrize("grid", [False, True])
def test_samples_and_orbits_lie_on_the_manifold(name, grid):
    system = datasets.get_system(name)
    points = system.sample(36, grid=grid).points
    assert points.unique(dim=0).shape == (36, system.dim)
    assert system.distance(system.orbit(points, [0, 1])).max() < 1e-8


def test_true_flows():
    start = tensor([1, 0])
    assert_close(datasets.Circle("v3").orbit(start, [0, 2 * math.pi * i0(0.5)])[-1], start)
    ends = datasets.Torus("irrational").orbit(TORUS.embed(tensor([0, 0])), [0, 2])[-1]
    assert_close(ends, TORUS.embed(2 * tensor([1, math.sqrt(20)])))
    energy = SPHERE.orbit([0.6, 0, 0.8], [0, 5]).square() @ (1 / tensor(SPHERE.inertia))
    assert_close(*energy)


def test_noise_has_the_stated_size():
    clean, noisy = TORUS.sample(20_000), TORUS.sample(20_000, noise=0.1, point_noise=0.02)
    ratio = (noisy.velocities - clean.velocities).norm() / clean.velocities.norm()
    assert float(ratio) == pytest.approx(0.1, rel=0.02)
    assert float(TORUS.distance(noisy.points).square().mean().sqrt()) == pytest.approx(
        0.02, rel=0.02
    )


def test_bad_requests():
    with pytest.raises(ValueError, match="torus_stepanoff"):
        datasets.get_system("donut")
    with pytest.raises(ValueError, match="square"):
        TORUS.sample(50, grid=True)
