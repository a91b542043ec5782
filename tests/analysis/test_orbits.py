import copy
import math

import numpy as np
import pytest
import torch
from scipy.special import i0
from torch import nn

from torchsec import Galerkin, NeuralField, ResidualField, SECVectorField, datasets
from torchsec.analysis import fixed_points, lyapunov_spectrum, periodic_orbit

from helpers import CIRCLE, SPHERE, TORUS, normal, tensor

REST, RATE = math.acos(-2 / 3), math.sqrt(1.25)


@pytest.mark.parametrize("kind", ["default", "float32", "galerkin"])
def test_the_arc_has_one_stable_and_one_unstable_point(fitted, kind):
    field = copy.deepcopy(fitted("circle_v2")).to(torch.float32 if kind == "float32" else None)
    if kind == "galerkin":
        field = SECVectorField(bandwidth=0.1, regression=Galerkin())
        field.fit(*datasets.Circle("v2").sample(800, grid=True))
    found = fixed_points(field)
    angles, order = CIRCLE.angles(found.points)[:, 0].sort()
    assert found.points.dtype == field.table.dtype
    assert angles.tolist() == pytest.approx([REST, math.tau - REST], abs=1e-3)
    assert found.eigenvalues[order, 0].tolist() == pytest.approx([-RATE, RATE], rel=0.01)
    assert [found.stability[k] for k in order] == ["stable", "unstable"]


@pytest.mark.parametrize("name", ["circle_v1", "torus_irrational"])
def test_a_rotation_has_no_fixed_point(fitted, name):
    found = fixed_points(fitted(name))
    assert len(found) == len(found.eigenvalues) == len(found.stability) == 0


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-3), (0.05, 0.03)])
def test_the_rigid_body_has_four_centres_and_two_saddles(fitted, noise, tolerance):
    found = fixed_points(fitted("rigid_body", noise))
    sizes, axes = found.points.abs().max(1)
    assert sorted(axes.tolist()) == [0, 0, 1, 1, 2, 2]
    assert sizes.tolist() == pytest.approx([1] * 6, abs=tolerance)
    for axis, values, kind in zip(axes, found.eigenvalues, found.stability, strict=True):
        assert kind == ("saddle" if axis == 1 else "centre")
        assert complex(values[0] ** 2) == pytest.approx(0.25 if axis == 1 else -0.5, abs=tolerance)


def test_the_stepanoff_flow_s_double_zero_is_one_degenerate_point(clean):
    found = fixed_points(clean)
    assert found.stability == ("degenerate",)
    assert (found.points[0] - TORUS.embed(tensor([0, 0]))).norm() < 0.03


def test_fixed_points_are_found_among_many_columns():
    lift = torch.linalg.qr(normal(30, 2)).Q.T
    field = SECVectorField().fit(*(x @ lift for x in datasets.Circle("v2").sample(500)))
    rates = fixed_points(field).eigenvalues[:, 0].real
    assert sorted(rates.tolist()) == pytest.approx([-RATE, RATE], rel=0.01)


def test_fixed_points_do_not_depend_on_the_columns_units():
    units = tensor([1e3, 1e-2])
    points, velocities = datasets.VanDerPol().sample(2000)
    found = fixed_points(SECVectorField().fit((points + 5) * units, 40 * velocities * units))
    assert (found.points / units).tolist() == [pytest.approx([5, 5], abs=1e-3)]
    assert complex(found.eigenvalues.prod()) == pytest.approx(1600, rel=1e-2)
    assert found.stability == ("unstable",)


def test_a_residual_field_is_analysed_with_its_network(fitted):
    network = nn.Linear(2, 2).double()
    network.weight.data.zero_()
    network.bias.data = tensor([0, 1.5])  # along the circle, 1.5 cos(theta)
    found = fixed_points(ResidualField(fitted("circle_v1"), network))
    assert sorted(found.eigenvalues[:, 0].real.tolist()) == pytest.approx([-RATE, RATE], rel=0.01)


def test_the_circle_s_period_is_a_bessel_function(fitted):
    cycle = periodic_orbit(fitted("circle_v3"), [1.0, 0.0])
    assert cycle.period == pytest.approx(math.tau * i0(0.5), rel=1e-3)
    assert cycle.multipliers.tolist() == pytest.approx([1], abs=1e-3)
    assert (cycle.orbit - CIRCLE.orbit(cycle.orbit[0], cycle.times)).abs().max() < 1e-3


@pytest.mark.parametrize("start", [[0.1, 0.0], [2.5, -3.0]])
def test_van_der_pol_s_limit_cycle(fitted, start):
    cycle = periodic_orbit(fitted("van_der_pol"), start)
    truth = datasets.VanDerPol().orbit(cycle.orbit[0], cycle.times)
    assert (truth[-1] - truth[0]).norm() < 1e-3
    assert cycle.period == pytest.approx(6.6633, rel=1e-3)
    # Liouville's formula.
    contraction = torch.trapezoid(1 - truth[:, 0] ** 2, cycle.times).exp().item()
    assert cycle.multipliers.tolist() == pytest.approx([1, contraction], rel=0.02)


def test_an_orbit_in_a_family_keeps_its_start(fitted):
    start = TORUS.embed(tensor([0.3, 1.0]))
    cycle = periodic_orbit(fitted("torus_rational"), start)
    assert cycle.period == pytest.approx(math.tau, rel=1e-3)
    assert (cycle.orbit[0] - start).norm() < 1e-3
    top = periodic_orbit(fitted("rigid_body"), tensor([0.1, 0.0, math.sqrt(0.99)]))
    assert (SPHERE.orbit(top.orbit[0], top.times)[-1] - top.orbit[0]).norm() < 1e-3


@pytest.mark.parametrize(
    ("name", "reason"),
    [("circle_v2", "comes to rest"), ("torus_irrational", "not settle"), ("lorenz", "not settle")],
)
def test_no_cycle_is_an_answer_with_a_reason(fitted, name, reason):
    cycle = periodic_orbit(fitted(name), datasets.get_system(name).sample(1, seed=5).points[0])
    assert not cycle
    assert cycle.period is None
    assert reason in cycle.reason


def test_an_unstable_cycle_is_found_from_close_by(fitted):
    # The shortest cycle of the Lorenz system, closed here on the true flow.
    start, system = [-13.7636, -19.5788, 27.0], datasets.Lorenz()
    cycle = periodic_orbit(fitted("lorenz"), start)
    truth = system.orbit(cycle.orbit[0], cycle.times)
    assert (truth[-1] - truth[0]).norm() < 0.05
    assert cycle.multipliers[0].abs() > 2


def test_lorenz_s_exponents(fitted):
    exponents = lyapunov_spectrum(fitted("lorenz"), [-5.0, -7.0, 20.0], 300)
    assert exponents[0].item() == pytest.approx(0.906, rel=0.1)
    assert exponents[1].item() == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("attraction", [0.2, 8.0])
def test_the_attraction_s_exponent_is_marked_whether_or_not_it_is_last(attraction):
    field = SECVectorField(attraction=attraction).fit(*datasets.Circle("v2").sample(1000))
    exponents = lyapunov_spectrum(field, CIRCLE.embed(tensor([2.0])), 40)
    assert exponents.from_attraction.tolist() == [attraction < 1, attraction > 1]
    assert exponents[~exponents.from_attraction].item() == pytest.approx(-RATE, rel=0.01)
    assert "attraction=" in repr(copy.deepcopy(exponents))


def test_misuse_is_named(small):
    with pytest.raises(TypeError, match="got NeuralField"):
        fixed_points(NeuralField(2))
    with pytest.raises(RuntimeError, match="not fitted"):
        fixed_points(SECVectorField())
    with pytest.raises(ValueError, match="one state"):
        periodic_orbit(small, np.ones((3, 2)))
    with pytest.raises(ValueError, match="NaN"):
        periodic_orbit(small, [np.nan, 0])
    for duration in (-1, 1e12):
        with pytest.raises(ValueError, match="duration"):
            lyapunov_spectrum(small, [1, 0], duration)
