"""Fields inside torchdiffeq: the adjoint, backward solves and sampled inputs, wrapped or not."""

import math
import re

import pytest
import torch
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

from torchsec import ConstrainedField, FitWarning, Invariants, SECVectorField

from helpers import CIRCLE, normal, tensor

LOOSE = {"rtol": 1e-5, "atol": 1e-6}
SPAN, STARTS = tensor([0, 3]), CIRCLE.sample(3).points


class Parent(nn.Module):
    def __init__(self, inner, pace=1):
        super().__init__()
        self.inner, self.pace = inner, pace

    def forward(self, t, y):
        return self.inner(self.pace * t, y)


def compiled(module):
    return torch.compile(module, backend="eager", fullgraph=True)


def itself(module):
    return module


@pytest.fixture(scope="module")
def pulled():
    """Over SPAN their pull magnifies an error by e^24 backward."""
    options = {"n_landmarks": 24, "bandwidth": 0.5, "attraction": 8.0, "trainable": True}
    arrows = CIRCLE.sample(200)
    ring = Invariants().fit(arrows.points)
    return {
        "fitted": SECVectorField(invariants=False, **options).fit(*arrows),
        "held": ConstrainedField(lambda t, y: y.flip(-1) * tensor([-1, 1]), ring, attraction=8.0),
    }


@pytest.fixture(scope="module")
def leak():
    """dy = -0.1 y + 5 u."""
    y, u = normal(2, 100, 1).tanh()
    return SECVectorField(n_landmarks=16).fit(y, -0.1 * y + 5 * u, inputs=u)


@pytest.mark.parametrize(
    ("name", "wrap", "options"),
    [
        ("fitted", itself, LOOSE),
        ("fitted", Parent, LOOSE),
        ("fitted", compiled, LOOSE),
        ("held", itself, LOOSE),
        ("fitted", Parent, {"method": "rk4", "options": {"step_size": 0.1}}),
        ("fitted", itself, {"method": "rk4", "options": {"step_size": 0.07}}),
    ],
)
def test_the_adjoint_is_right_over_a_long_span_from_off_the_manifold(pulled, name, wrap, options):
    field, start, slopes = pulled[name], (1.05 * STARTS).requires_grad_(), []
    sources = [start, *field.parameters()]
    for solve, model in ((odeint, field), (odeint_adjoint, wrap(field))):
        slopes.append(torch.autograd.grad(solve(model, start, SPAN, **options)[-1].sum(), sources))
    for direct, adjoint in zip(*slopes, strict=True):
        assert (adjoint - direct).norm() < 5e-3 * direct.norm()


@pytest.mark.parametrize("name", ["fitted", "held"])
def test_a_long_solve_backward_returns_to_the_start_and_has_its_gradient(pulled, name):
    field, slopes = pulled[name], []
    end = odeint(field, STARTS, SPAN, **LOOSE)[-1].detach().requires_grad_()
    for solve in (odeint, odeint_adjoint):
        back = solve(field, end, SPAN.flip(0), **LOOSE)[-1]
        assert (back - STARTS).abs().max() < 0.02
        slopes += torch.autograd.grad(back.sum(), end)
    assert torch.allclose(*slopes, atol=1e-2)


@torch.no_grad()
def test_a_short_solve_backward_is_the_exact_inverse_off_the_manifold(pulled):
    field, times = Parent(pulled["fitted"]), SPAN / 10
    end = odeint(field, 1.1 * STARTS, times)[-1]
    for model in (field, field.inner):
        assert odeint(model, end, times.flip(0))[-1] == pytest.approx(1.1 * STARTS, abs=1e-4)


@torch.no_grad()
@pytest.mark.parametrize(
    ("wrap", "radius", "words"),
    [(Parent, 1, "pull .* repels"), (compiled, 1, "pull .* repels"), (itself, 9, "left the data")],
)
def test_a_backward_solve_that_cannot_be_helped_warns(pulled, wrap, radius, words):
    with pytest.warns(FitWarning) as caught:
        odeint(wrap(pulled["fitted"]), radius * STARTS, SPAN.flip(0), method="euler")
    assert sum(bool(re.search(words, str(x.message))) for x in caught) == 1


def under_a_pulse(field, epoch=0.0, dtype=torch.float64):
    times, pulse = epoch + tensor(range(21)) / 2, torch.zeros(21, 1, dtype=dtype)
    pulse[14] = 0.2
    return field.driven(pulse.requires_grad_(), times, hold=True), times[[0, -1]]


# The pulse lasts from 7 to 7.5, and is read at 10.
RESPONSE = 0.2 * 50 * (math.exp(-0.25) - math.exp(-0.3))


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_a_pulse_is_seen_inside_a_parent_and_in_unix_time(leak, solve):
    driven, span = under_a_pulse(leak, 1.7e9)
    end = solve(Parent(driven), tensor([0]), span, **LOOSE)[-1, 0]
    assert end.item() == pytest.approx(RESPONSE, rel=1e-3)
    assert torch.autograd.grad(end, driven.u)[0][14].item() == pytest.approx(RESPONSE / 0.2, 1e-3)


def test_a_parent_with_its_own_clock_is_warned_of(leak):
    driven, span = under_a_pulse(leak)
    with pytest.warns(FitWarning, match="another time than the solver's"):
        odeint(Parent(driven, 1e-3), tensor([1]), span, **LOOSE)


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
@pytest.mark.parametrize("wrap", [itself, Parent])
def test_times_that_float32_cannot_tell_apart_are_refused(leak, wrap, method):
    driven, span = under_a_pulse(leak, 1.7e9)
    with pytest.raises(ValueError, match="float32 is too coarse for times"):
        odeint(wrap(driven), torch.zeros(1), span, method=method)
    driven, span = under_a_pulse(leak, 1e6)
    with pytest.warns(FitWarning, match="too coarse"):
        odeint(wrap(driven), torch.zeros(1), span[0] + tensor([0, 1]), method=method)
