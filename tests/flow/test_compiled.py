"""The compiled loops against `Flow`'s tensor code under other solvers, on fields made by hand."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from torchsec.flow import compiled
from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal
from torchsec.forecasting.integration import integrate_in_torch

from flows import MANY, Case, on_cases, polynomial
from helpers import tensor


@on_cases
def test_orbits_are_those_of_the_tensor_code(arguments):
    case = Case(*arguments)
    truth = case.by_scipy()
    assert case.follow() == pytest.approx(truth, abs=1e-6)
    assert case.linearise().states == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("held", [(), (True, False)])
def test_the_torch_path_follows_the_same_orbits(held):
    case = Case(0, 2, 2, held, 1, True, True, False)
    case.times = case.times[1]

    def rates(*arguments):
        return case.flow.velocity(*arguments[not held :])

    orbits = integrate_in_torch(rates, tensor(case.starts), case.times, 1.0, case.signal)
    assert orbits.numpy() == pytest.approx(case.follow(), abs=1e-5)


@on_cases
def test_carried_is_the_derivative_in_the_start(arguments):
    case = Case(*arguments)
    nudges = 1e-5 * np.eye(case.starts.shape[1])
    columns = [case.follow(case.starts + x) - case.follow(case.starts - x) for x in nudges]
    assert case.linearise().carried == pytest.approx(np.stack(columns, 3) / 2e-5, 1e-4, 1e-4)


@on_cases
def test_the_loop_s_jacobian_is_the_closed_form(arguments):
    case, instant = Case(*arguments), 1e-7
    case.times = np.tile(instant * np.arange(5), (3, 1))
    inputs = None
    if case.signal is not None:
        inputs = case.signal.values[:, 0]
        case.signal.values[:] = inputs[:, None].clone()
    slopes = (case.linearise().carried[:, 1] - np.eye(case.starts.shape[1])) / instant
    assert slopes == pytest.approx(case.flow.jacobian(tensor(case.starts), inputs), 1e-4, 1e-4)


@on_cases
def test_pauses_and_threads_change_nothing(arguments):
    case = Case(*arguments)
    whole, interpolated = case.linearise(1e-6), case.follow(tolerance=1e-6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "WORK_PER_CALL", 1)  # one step a call
        patch.setattr(compiled, "WORK_PER_THREAD", 1)
        patch.setattr(torch, "get_num_threads", lambda: 1 + arguments[0] % 2)
        paused = case.linearise(1e-6)
        assert case.follow(tolerance=1e-6) == pytest.approx(interpolated, abs=1e-9)
    assert np.allclose(paused.states, whole.states, 0, 1e-9)
    assert np.allclose(paused.carried, whole.carried, 0, 1e-8)


def test_an_orbit_s_steps_do_not_depend_on_its_batch():
    case = Case(0, 3, 2, (), 0, False, False, True)
    integrator = Integrator(case.flow, 1e-5)
    together = integrator.follow(case.starts, case.times, **MANY).states
    for b in range(3):
        alone = integrator.follow(case.starts[[b]], case.times[b], **MANY).states
        assert alone[0] == pytest.approx(together[b], abs=1e-13)


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("path", ["compiled", "torch", "float32"])
def test_a_pulse_one_sample_long_is_never_stepped_over(held, path):
    flow, times, pulse = polynomial([[0.0], [1.0]], 0, 1), 0.1 * np.arange(60), np.zeros((60, 1))
    pulse[47] = 10  # as a box or as a triangle, its area is 1
    if path == "compiled":
        orbit = Integrator(flow, 1e-6).follow([[0]], times, Signal(pulse, (held,)), **MANY).states
    else:
        values = tensor(pulse).to(torch.float32 if path == "float32" else None)
        start, signal = values.new_zeros(1, 1), Signal(values, (held,))
        orbit = integrate_in_torch(lambda y, u: u.expand_as(y), start, times, 1.0, signal)
    expected = np.r_[np.zeros(47), 0 if held else 0.5, np.ones(12)]
    assert np.asarray(orbit).ravel() == pytest.approx(expected, abs=1e-4)


def test_a_signal_is_read_between_and_beyond_padded_times():
    signal = Signal(tensor([[0, 0], [2, 2], [4, 4], [4, 4]]).float(), (False, True))
    times = tensor([0, 1, 3, 3])
    read = [signal.at(times, tensor(t)).tolist() for t in (-1, 0.5, 1 - 1e-12, 1, 2, 3, 9)]
    assert read == [[0, 0], [1, 0], [2, 0], [2, 2], [3, 2], [4, 4], [4, 4]]


def test_sensitivities_hold_at_rest_where_steps_are_long():
    matrix = np.array([[-0.1, 4.0], [-5.0, -0.2]])
    integrator = Integrator(polynomial([[0, 0], *matrix.T], 1), 1e-8)
    orbits = integrator.linearise([[0, 0]], [0, 7], **MANY)
    assert orbits.carried[0, 1] == pytest.approx(expm(7 * matrix), abs=1e-5)


def test_a_failed_orbit_is_nan_from_there_on_and_spares_the_others():
    integrator = Integrator(polynomial([[0], [0], [1]], 2), 1e-9)  # y = 1 / (1 / y0 - t)
    starts, times = [[1.0], [np.nan], [-1.0]], [0, 0.5, 2, 3]
    expected = [[1, 2, np.nan, np.nan], [np.nan] * 4, [-1, -2 / 3, -1 / 3, -1 / 4]]
    for method in (integrator.follow, integrator.linearise):
        states = method(starts, times, most_steps=np.inf).states[..., 0]
        assert states == pytest.approx(np.array(expected), abs=1e-6, nan_ok=True)
    assert np.isnan(integrator.follow([[-1.0]], times, most_steps=2).states[0, -1])


def test_the_last_step_ends_on_the_last_time():
    integrator = Integrator(polynomial([[1.0]], 0), 1e-8)
    # Steps grow fivefold here, so these ends lie within a rounding of a step's.
    for first, count in zip(np.linspace(0.1, 1, 200), [6, 31, 156, 781] * 50, strict=True):
        times = np.array([0, first, first * count])
        states = integrator.follow([[0.0], [5.0]], times, **MANY).states[..., 0]
        assert states == pytest.approx(np.stack([times, 5 + times]))


def test_no_orbits_one_time_and_no_time_passing():
    integrator = Integrator(polynomial([[1.0]], 0), 1e-8)
    assert integrator.follow(np.zeros((0, 1)), [0, 1], **MANY).states.shape == (0, 2, 1)
    for times in ([4], [4, 4, 4]):
        orbits = integrator.linearise([[2.0]], times, **MANY)
        assert orbits.states.ravel().tolist() == [2] * len(times)
        assert orbits.carried.ravel().tolist() == [1] * len(times)


def test_shapes_are_checked_before_the_loops_read_past_an_array():
    case = Case(0, 2, 1, (False,), 0, True, True, False)
    follow, (values, held) = Integrator(case.flow, 1e-6).follow, case.signal
    for name, arguments in [
        ("inputs", (case.starts, case.times)),
        ("inputs", (case.starts, case.times, Signal(values[:2], held))),
        ("inputs", (case.starts, case.times, Signal(values, (True, True)))),
        ("starts", (case.starts[:, :1], case.times, case.signal)),
        ("times", (case.starts, case.times[:2], case.signal)),
        ("times", (case.starts, -case.times, case.signal)),
    ]:
        with pytest.raises(ValueError, match=name):
            follow(*arguments, **MANY)
    with pytest.raises(ValueError, match="jumps"):
        follow(case.starts, case.times, case.signal, jumps=np.zeros((3, 4, 2)), **MANY)


@pytest.mark.parametrize("work", [1, compiled.WORK_PER_CALL])
def test_jumps_are_added_once_at_their_times(work, monkeypatch):
    monkeypatch.setattr(compiled, "WORK_PER_CALL", work)
    times = np.array([0, 0.3, 0.3, 1, 2.5])
    jumps = np.random.default_rng(0).standard_normal((2, 5, 1))
    integrator = Integrator(polynomial([[0.0], [-1.0]], 1), 1e-10)
    states = integrator.follow([[1.0], [2.0]], times, jumps=jumps, **MANY).states[..., 0]
    decays = np.tril(np.exp(times - times[:, None]))
    expected = np.outer([1, 2], np.exp(-times)) + jumps[..., 0] @ decays.T
    assert states == pytest.approx(expected, abs=1e-8)
