"""Gradients through a field, and the caches that make them quick."""

import copy

import numpy as np
import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn
from torch.testing import assert_close
from torchdiffeq import odeint

from torchsec import (
    Galerkin,
    Invariants,
    LeastSquares,
    NeuralField,
    ResidualField,
    SECVectorField,
    datasets,
)
from torchsec.lightning.batches import Orbits
from torchsec.lightning.rollouts import roll_out

from helpers import CIRCLE, SPHERE, normal, tensor

TIMES = tensor([0, 0.2, 0.5])


@pytest.fixture(scope="module")
def fits():
    """By name: a trainable field, two states and any inputs at TIMES. Copy the field."""
    circle, sphere, lorenz = CIRCLE.sample(200), SPHERE.sample(300), datasets.Lorenz().sample(300)
    u, few = normal(200, 1).tanh(), {"n_landmarks": 24, "trainable": True}
    free = {"invariants": False, **few}
    held = {"invariants": Invariants().fit(sphere.points), "regression": LeastSquares(degree=2)}
    fields = {
        "curved": SECVectorField(bandwidth=0.5, **free).fit(*circle),
        "galerkin": SECVectorField(regression=Galerkin(), trainable=True).fit(
            *CIRCLE.sample(200, grid=True)
        ),
        "driven": SECVectorField(bandwidth=0.5, **free).fit(
            circle[0], circle[1] * (2 + u), inputs=u
        ),
        "trend": SECVectorField(**free).fit(*lorenz),
        "held": SECVectorField(**held, **few).fit(*sphere),
    }
    assert fields["held"]._flow(torch.float64).hold is not None
    points = {"trend": lorenz.points, "held": sphere.points}
    return {
        name: (field, points.get(name, circle.points)[:2], u[:3] if name == "driven" else None)
        for name, field in fields.items()
    }


@pytest.fixture(params=["curved", "galerkin", "driven", "trend", "held"])
def case(request, fits):
    return copy.deepcopy(fits[request.param])


def close(first, second, share):
    assert (first - second).norm() <= share * second.norm()
    assert second.norm() > 0


def test_a_forecast_s_gradients_are_odeint_s(case, monkeypatch):
    field, y, u = case
    sources = [x.requires_grad_() for x in (y, field.coefficients, u) if x is not None]
    weights = normal(2, 3, y.shape[1])
    orbits = odeint(field if u is None else field.driven(u, TIMES), y, TIMES, rtol=1e-6, atol=1e-7)
    expected = torch.autograd.grad(orbits.transpose(0, 1), sources, weights)
    monkeypatch.setattr("torchsec.forecasting.integration.odeint", None)
    for model, start in ((field, y), (copy.deepcopy(field).float(), y.float())):
        sources[1], forecast = model.coefficients, model.forecast(start[:, None], TIMES, inputs=u)
        found = torch.autograd.grad(forecast, sources, weights.to(forecast.dtype))
        for pair in zip(found, expected, strict=True):
            close(*pair, 3e-3)


@pytest.mark.parametrize("name", ["driven", "held"])
def test_a_forecast_passes_gradcheck(fits, name):
    field, y, u = copy.deepcopy(fits[name])
    sources = [x.requires_grad_() for x in (y, field.coefficients, u) if x is not None]

    def forecast(y, _, u=None):  # gradcheck moves the coefficients in place
        return field.forecast(y[:, None], TIMES, inputs=u)

    assert torch.autograd.gradcheck(forecast, sources, fast_mode=True)


def test_second_and_batched_derivatives_go_through_torch(fits):
    field, y, u = copy.deepcopy(fits["driven"])
    y, way = y[0].requires_grad_(), normal(*field.coefficients.shape) / 10

    def end(y):
        return field.forecast(y, TIMES[:2], inputs=u[:2])[-1]

    def slope(**options):
        return torch.autograd.grad(end(y)[0], y, **options)[0].sum()

    (second,) = torch.autograd.grad(slope(create_graph=True), field.coefficients)
    jacobians = [torch.autograd.functional.jacobian(end, y, vectorize=x) for x in (True, False)]
    close(*jacobians, 1e-3)
    slopes = []
    for step in (1e-2, -2e-2):
        field.coefficients.data += step * way
        slopes.append(slope())
    close((second * way).sum(), (slopes[0] - slopes[1]) / 2e-2, 1e-2)


def test_lightning_s_rollouts_are_compiled_and_a_lost_orbit_spares_the_rest(fits):
    field, y, _ = copy.deepcopy(fits["curved"])
    states, times = y[:, None].repeat(1, 3, 1), torch.stack([TIMES, 2 * TIMES])
    slopes = []
    for rates, own in ((lambda t, y, u: field(t, y), None), (None, field)):
        rollout = roll_out(rates, Orbits(times, states), (), "dopri5", 1e-6, field=own)
        slopes += torch.autograd.grad(rollout.states[..., 0].sum(), field.coefficients)
    close(*slopes, 1e-3)
    times[1] *= 1e7  # too far for its budget of steps
    rollout = roll_out(None, Orbits(times, states), (), "rk4", 1e-6, field=field)
    assert rollout.diverged.tolist() == [False, True]
    assert torch.autograd.grad(rollout.states.sum(), field.coefficients)[0].isfinite().all()


def test_the_kept_fold_is_the_plain_one(case):
    field = case[0]
    field.coefficients.data += normal(*field.coefficients.shape)
    flow, results = field._flow(torch.float64), []
    for table, trend in ((flow.table, flow.trend), field._refolded(torch.float64)):
        loss = (table * normal(*table.shape)).sum() + trend.square().sum()
        results.append((table, trend, torch.autograd.grad(loss, field.coefficients)))
    assert_close(*results, rtol=1e-7, atol=1e-7)


def test_caches_follow_steps_casts_copies_and_loaded_states(fits):
    (field, y, _), other = copy.deepcopy(fits["curved"]), fits["galerkin"][0]
    model = ResidualField(field, NeuralField(2, 8).double())
    optimizer = torch.optim.Adam(model.parameters(), 0.1, fused=True)

    def check(model=model):
        states = y.to(model.prior.table.dtype)
        # Under a transform nothing is kept.
        expected = torch.vmap(model.velocity)(states)
        for mode in (torch.inference_mode, torch.no_grad, torch.enable_grad):
            with mode():
                assert_close(found := model.velocity(states), expected, rtol=1e-3, atol=1e-3)
        for _ in range(2):  # a shared fold outlives a backward pass
            model.velocity(states).sum().backward()
        return found.detach().double()

    before = check()
    changes = [
        optimizer.step,
        lambda: field.coefficients.data.mul_(2),
        lambda: field.load_state_dict(other.state_dict()),
        lambda: field.fit(y.new_tensor(2) * CIRCLE.sample(200)[0], normal(200, 2) / 99 + 1),
    ]
    for change in changes:
        change()
        last, before = before, check()
        assert (before - last).norm() > 1e-2
    twin = copy.deepcopy(model)
    twin.prior.coefficients.data.neg_()
    assert (check(twin) - before).norm() > 1e-2
    assert_close(check(), before)
    assert_close(check(model.float()), before, rtol=1e-3, atol=1e-3)
    doubled = {"coefficients": 2 * field.coefficients}
    assert not torch.allclose(torch.func.functional_call(field, doubled, (0, y)), field(0, y))


@pytest.mark.parametrize("decay", [0.9999, 0.07])
@pytest.mark.parametrize("name", ["trend", "held"])
def test_an_average_leaves_buffers_as_they_are_and_follows_coefficients(fits, name, decay):
    field, y, _ = copy.deepcopy(fits[name])
    average = AveragedModel(field.float(), avg_fn=get_ema_avg_fn(decay), use_buffers=True)
    for _ in range(20):
        average.update_parameters(field)
    field.coefficients.data += 1
    average.update_parameters(field)
    found = average(0, y)
    assert_close(dict(average.module.named_buffers()), dict(field.named_buffers()), rtol=0, atol=0)
    field.coefficients.data -= decay
    close(found, field(0, y), 1e-3)


def test_a_copy_keeps_a_real_write_to_its_buffers():
    network = NeuralField(2, 4)
    average = AveragedModel(network, avg_fn=get_ema_avg_fn(0.5), use_buffers=True)
    average.update_parameters(network)
    network.centre += 2
    average.update_parameters(network)
    assert average.state_dict()["module.centre"] == pytest.approx(np.ones(2))
