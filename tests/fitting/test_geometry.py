"""Fits find their data's invariants, and the fields and their users keep them."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from torchdiffeq import odeint

from torchsec import (
    FitWarning,
    Invariants,
    LeastSquares,
    NeuralField,
    ResidualField,
    SECVectorField,
    analysis,
)

from helpers import error, normal, tensor
from invariant_systems import energy, planar, shaken, solve, sphere, swings, throws, top, torus

LONG = tensor(np.linspace(0, 200, 21))


def descent(y):
    """Down the first column, along a sphere of any dimension."""
    return y[..., :1] * y - torch.eye(y.shape[-1])[0] * y.square().sum(-1, keepdim=True)


def rotors(y):
    cosines, sines = y[..., ::2], y[..., 1::2]
    rates = 1 + 0.5 * sines.roll(1, -1) + 0.3 * torch.arange(sines.shape[-1])
    return torch.stack([-sines * rates, cosines * rates], -1).flatten(-2)


def radii(y):
    return y.unflatten(-1, (-1, 2)).norm(dim=-1)


def quadratic(**settings):
    return SECVectorField(regression=LeastSquares(degree=2), n_landmarks=48, **settings)


@pytest.fixture(scope="module")
def on_a_torus():
    points = torus(1200, 4)
    frame = pd.DataFrame(points.numpy(), columns=list("abcdefgh"))
    return SECVectorField(n_landmarks=48).fit(frame, shaken(rotors(points), 0.02))


@pytest.fixture(scope="module")
def on_a_sphere():
    points = sphere(600, 5)
    return quadratic().fit(points, descent(points))


@pytest.fixture(scope="module")
def pendulum():
    return SECVectorField().fit_trajectories(shaken(swings(rows=80), 0.02), 0.1)


def test_arrows_on_a_four_torus_give_orbits_that_stay_on_it(on_a_torus):
    report, y = on_a_torus.report, torus(200, 4, seed=1)
    assert (report.manifold_dim, report.n_constraints, report.n_conserved) == (4, 4, 0)
    assert "dimension 4" in report.model
    assert error(on_a_torus, y, rotors(y)) < 1e-4
    assert (radii(on_a_torus.forecast(1.05 * y[:4, None], LONG)[:, -1]) - 1).abs().max() < 1e-4
    assert "a^2 + b^2 = 1" in str(on_a_torus.invariants)


def test_a_second_field_on_a_held_one_s_basis_is_held_too(on_a_sphere):
    points = sphere(600, 5)
    field = quadratic().fit(points, -descent(points), basis=on_a_sphere.basis)
    assert field.report.n_constraints == 1
    assert error(field, points, -descent(points)) < 1e-6
    with pytest.warns(FitWarning, match="manifold of dimension 4"):
        field.fit(points, points, basis=on_a_sphere.basis)


def test_a_curve_is_kept_though_its_only_constraints_are_flat():
    angles = 6.3 * torch.rand(600, 1, generator=torch.Generator().manual_seed(0)).double()
    phases, turn = angles + torch.arange(5), torch.linalg.qr(normal(8, 5)).Q.T
    points = (3 * phases.sin()).tanh()
    arrows = 3 * phases.cos() * (1 - points**2)
    field = SECVectorField().fit(shaken(points @ turn, 0.003), arrows @ turn)
    assert field.report.n_constraints >= 3
    assert field.report.manifold_dim == 1


def test_projections_are_those_of_the_constraints(on_a_sphere):
    y = sphere(20, 5, seed=1)
    assert torch.allclose(on_a_sphere.project(1.2 * y), y, atol=1e-6)
    projectors = torch.eye(5) - y[:, :, None] * y[:, None]
    assert torch.allclose(on_a_sphere.tangent_projector(y), projectors, atol=1e-6)


def test_analyses_work_along_the_constraints(on_a_sphere):
    found, y = analysis.fixed_points(on_a_sphere), sphere(20, 5, seed=1)
    assert torch.allclose(found.points, tensor([-1, 1]).outer(torch.eye(5)[0].double()), atol=1e-4)
    assert torch.allclose(found.eigenvalues.real, tensor([[-1] * 4, [1] * 4]), atol=1e-3)
    assert torch.allclose(analysis.divergence(on_a_sphere, y), 4 * y[:, 0], atol=1e-3)


def test_a_residual_network_is_held_too(on_a_sphere):
    y = sphere(20, 5, seed=1)
    network = NeuralField(5, 8).double()
    torch.nn.utils.vector_to_parameters(
        normal(sum(x.numel() for x in network.parameters())), network.parameters()
    )
    change = ResidualField(on_a_sphere, network)(0, y) - on_a_sphere(0, y)
    assert change.norm(dim=1).median() > 0.1
    assert (change * y).sum(1).abs().max() < 1e-5


def test_training_cannot_move_a_field_off_its_manifold():
    points = sphere(600, 5)
    field = quadratic(trainable=True).fit(points, descent(points))
    with torch.no_grad():
        field.coefficients += normal(*field.coefficients.shape)
        velocities = field(0, points)
    assert error(field, points, descent(points)) > 0.1
    assert (velocities * points).sum(1).abs().max() < 1e-5


def test_a_frictionless_pendulum_keeps_its_energy(pendulum):
    starts = tensor([[0.8, 0], [2.0, 0]])
    assert (pendulum.report.n_conserved, pendulum.invariants.n_conserved) == (1, 1)
    solved = odeint(pendulum, starts, LONG / 20, rtol=1e-6, atol=1e-6).transpose(0, 1)
    for orbits in (pendulum.forecast(starts[:, None], 10 * LONG), solved):
        assert (energy(orbits) - energy(starts)[:, None]).abs().max() < 0.02


def test_weak_damping_is_kept():
    field = SECVectorField().fit_trajectories(shaken(swings(0.01, 80), 0.02), 0.1)
    truth = planar(lambda x, v: (v, -x.sin() - 0.01 * v), tensor([[2.0, 0]]), 1001)[0]
    lost = energy(truth[0]) - energy(field.forecast(truth[0], [0, 100])[-1])
    assert field.report.n_conserved == 0
    assert lost == pytest.approx(energy(truth[0]) - energy(truth[-1]), rel=0.25)


def test_a_top_s_attitude_stays_a_rotation():
    runs, starts = solve(top, throws(32), 50), throws(4, seed=5)
    field = quadratic().fit_trajectories(shaken(runs, 0.001), 0.1, refine=False)
    truth = solve(top, starts, 60)
    assert (field.forecast(starts[:, None], 0.1 * np.arange(60)) - truth).std() < 0.03
    attitudes = field.forecast(starts[:, None], LONG)[..., 3:].unflatten(-1, (3, 3))
    assert (attitudes @ attitudes.mT - torch.eye(3)).abs().max() < 0.02


@pytest.mark.parametrize("way", ["file", "state", "pickle"])
def test_a_held_field_is_saved_with_its_invariants(pendulum, way, tmp_path):
    if way == "file":
        pendulum.save(tmp_path / "field")
        again = SECVectorField.load(tmp_path / "field")
    elif way == "state":
        (again := SECVectorField()).load_state_dict(pendulum.state_dict())
    else:
        torch.save(pendulum, file := io.BytesIO())
        again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    y = normal(5, 2)
    assert torch.equal(again(0, y), pendulum(0, y))
    assert str(again.invariants) == str(pendulum.invariants)


def test_the_search_can_be_turned_off():
    points = sphere(600, 5)
    field = quadratic(invariants=False).fit(points, descent(points))
    assert (field.report.manifold_dim, field.invariants.n_constraints) == (5, 0)
    assert "invariants=False" in field.report.invariant_search


def test_given_invariants_are_kept_even_if_the_rows_do_not_keep_them():
    runs = swings(0.05, 60)
    given = Invariants(conserved=energy).fit(runs)
    field = SECVectorField(regression=LeastSquares(degree=3), invariants=given)
    field.fit_trajectories(runs, 0.1, refine=False)
    levels = energy(field.forecast(runs[6, :1], LONG))
    assert (levels - levels[0]).abs().max() < 0.01


def test_invariants_of_other_columns_are_refused():
    points = sphere(200, 3)
    with pytest.raises(ValueError, match="fitted to 2 columns, but the state has 3"):
        SECVectorField(invariants=Invariants().fit(sphere(200, 2))).fit(points, descent(points))
    with pytest.raises(TypeError, match="invariants"):
        SECVectorField(invariants="yes")


def test_arrows_that_leave_their_points_manifold_are_warned_of():
    points = sphere(600, 5)
    with pytest.warns(FitWarning, match="manifold of dimension 4"):
        field = quadratic().fit(points, points + descent(points))
    assert field.invariants.n_constraints == 0


def test_a_conserved_quantity_that_no_polynomial_fits_is_a_sum_of_modes():
    starts = torch.linspace(0.5, 2.5, 16).double().outer(tensor([1, 0]))
    runs = planar(lambda x, v: (v, 0.14 * (7 * x).sin() - x), starts, 120)
    found = Invariants().fit(shaken(runs, 0.001))
    assert (found.n_conserved, len(found.bias) > 0) == (1, True)
    levels = found(runs)[..., 0]
    assert levels.std(1).mean() < 0.003 * levels.std()
    assert levels.mean(1).diff().sign().unique().numel() == 1


def test_redundant_sensors_do_not_hide_the_state_behind_them():
    times = 0.2 * tensor(range(400))
    rows = ((-0.02 * times).exp() * times.cos()).outer(tensor([1.0, 0.8]))
    seen = shaken(rows, 0.005)
    field = SECVectorField(regression=LeastSquares(degree=1), n_landmarks=24)
    field.fit_trajectories(seen[:300], 0.2, coordinates="auto")
    assert (field.forecast(seen[:300], times[299:]) - rows[299:]).abs().max() < 0.01
