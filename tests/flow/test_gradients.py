"""The compiled adjoint against differences of orbits, exact solutions and the torch path."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from torchsec.flow import compiled
from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal
from torchsec.forecasting.gradients import Course

from flows import MANY, Case, on_cases, polynomial
from helpers import normal, tensor


def sources_of(case):
    flow, signal = case.flow, case.signal
    named = {"starts": tensor(case.starts), "table": flow.table, "trend": flow.trend}
    named["values"] = signal and signal.values
    return {name: x for name, x in named.items() if x is not None}


def unpacked(case, starts, values=None, **changes):
    return case.flow._replace(**changes), starts, case.signal and Signal(values, case.signal.held)


def gradients(case, weights):
    leaves = {name: x.clone().requires_grad_() for name, x in sources_of(case).items()}
    flow, starts, signal = unpacked(case, **leaves)
    orbits = Course(flow, case.times, 1e-8, 1e5).follow(starts, signal)
    found = torch.autograd.grad(orbits, list(leaves.values()), weights, materialize_grads=True)
    return dict(zip(leaves, found, strict=True))


@on_cases
def test_each_gradient_is_the_orbits_difference(arguments):
    case = Case(*arguments)
    weights, sources = normal(3, 5, case.starts.shape[1]), sources_of(case)

    def loss(**changed):
        flow, starts, signal = unpacked(case, **{**sources, **changed})
        orbits = Integrator(flow, 1e-12).follow(starts, case.times, signal, **MANY).states
        return (orbits * weights.numpy()).sum()

    for name, gradient in gradients(case, weights).items():
        way = normal(*gradient.shape, seed=1)
        ends = [loss(**{name: sources[name] + step * way}) for step in (1e-5, -1e-5)]
        slack = 1e-6 + 2e-4 * float(gradient.norm())
        assert float((gradient * way).sum()) == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=slack)


def test_pauses_and_threads_change_nothing(monkeypatch):
    case, weights = Case(3, 3, 2, (False, True), 0, False, True, False), normal(3, 5, 3)
    whole = gradients(case, weights)
    monkeypatch.setattr(compiled, "WORK_PER_CALL", 1)
    monkeypatch.setattr(compiled, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    torch.testing.assert_close(gradients(case, weights), whole, rtol=1e-6, atol=1e-7)


def test_the_gradient_holds_at_rest_where_steps_are_long():
    matrix, start = np.array([[-0.1, 4.0], [-5.0, -0.2]]), tensor([[0, 0]]).requires_grad_()
    course = Course(polynomial([[0, 0], *matrix.T], 1), np.array([0, 7.0]), 1e-8, 1e5)
    course.follow(start, None)[0, 1, 0].backward()
    assert start.grad[0] == pytest.approx(expm(7 * matrix)[0], abs=1e-3)


def test_a_failed_orbit_passes_nothing_back_and_spares_the_others():
    flow = polynomial([[0], [0], [1]], 2)  # y = 1 / (1 / y0 - c t), with c = 1
    starts, trend = tensor([[1.0], [np.nan], [-1.0]]).requires_grad_(), flow.trend.requires_grad_()
    Course(flow, np.array([0, 2.0]), 1e-9, 1e4).follow(starts, None)[:, 1].sum().backward()
    assert starts.grad[:, 0] == pytest.approx(tensor([0, 0, 1 / 9]), abs=1e-5)
    assert float(trend.grad[2]) == pytest.approx(2 / 9, abs=1e-5)
