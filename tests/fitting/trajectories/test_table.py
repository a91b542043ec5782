"""The search finds what a greedy one misses, and reports what it tried."""

import numpy as np
import pytest
import torch
from scipy.integrate import odeint
from scipy.signal import lfilter

from torchsec import FitWarning, LeastSquares, SECVectorField

from helpers import normal
from recorded_systems import orbit, record


def relative(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - truth) ** 2)) / truth.std())


def steps(count, width, seed):
    return (
        np.random.default_rng(seed).uniform(-1, 1, count // width + 1).repeat(width)[:count, None]
    )


@pytest.fixture(scope="module")
def cycle():
    return SECVectorField().fit_trajectories(record("cycle", 0.01)[:600], 0.05)


def test_the_report_names_the_winner_and_lists_every_degree(cycle, tmp_path):
    report = cycle.report
    assert report.candidates[0].model == report.model
    assert {"linear", "quadratic", "cubic", "quartic", "quintic"} <= {
        x.model for x in report.candidates
    }
    assert len(str(report.candidates).splitlines()) == 1 + len(report.candidates)
    cycle.save(tmp_path / "model")
    assert SECVectorField.load(tmp_path / "model").report == report


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_the_degree_can_be_fixed(degree):
    starts = 1.5 * normal(6, 2).numpy()
    runs = [odeint(lambda y, t: (y[1], -y[0] - 0.2 * y[1]), x, 0.2 * np.arange(50)) for x in starts]
    field = SECVectorField(regression=LeastSquares(degree=degree)).fit_trajectories(runs, 0.2)
    assert field.report.trend_degree == (degree or None)
    assert relative(field.forecast(runs[0][0], 0.2 * np.arange(50)), runs[0]) < 0.02


def test_a_parameter_that_needs_both_a_cubic_and_a_product_is_found():
    def pitchfork(y, t, value):
        return y[1], value * y[0] - y[0] ** 3 - 0.5 * y[1]

    values, times = np.repeat([-1.0, -0.4, 0.4, 1.0], 2), 0.15 * np.arange(120)
    runs = np.stack(
        [odeint(pitchfork, [(-1.4) ** (k % 2), 0.3], times, (x,)) for k, x in enumerate(values)]
    )
    noisy = runs + 0.002 * normal(*runs.shape).numpy()
    field = SECVectorField().fit_trajectories(noisy, 0.15, inputs=values[:, None])
    for value in (-0.7, 0.0, 0.7):
        slope = field.jacobian(torch.zeros(2).double(), torch.tensor([value]).double())[1, 0]
        assert float(slope) == pytest.approx(value, abs=0.02)


@pytest.fixture(scope="module")
def fed_through():
    u = steps(900, 12, 0)
    y = lfilter([0, 0.15], [1, -0.85], u, 0) - 0.4 * u
    noisy = y[:700] + 0.004 * normal(700, 1).numpy()
    return (
        u,
        y,
        noisy,
        SECVectorField().fit_trajectories(noisy, 1.0, inputs=u[:700], coordinates="auto"),
    )


def test_an_input_that_reaches_the_sensor_at_once_is_followed(fed_through):
    u, y, noisy, field = fed_through
    found = field.forecast(noisy, np.arange(201.0), inputs=u[699:], past_inputs=u[:700])
    assert "feed-through" in field.report.model
    assert relative(found, y[699:]) < 0.01


def test_samples_of_hidden_state_scatter_no_more_than_the_sensor_does(fed_through):
    u, y, noisy, field = fed_through
    options = {"inputs": u[699:760], "past_inputs": u[:700], "generator": torch.Generator()}
    samples = field.sample(noisy, np.arange(61.0), 50, **options).numpy()
    assert 0 < samples.std(0).max() < 0.004
    assert np.abs(samples.mean(0) - y[699:760]).max() < 0.004


def test_the_band_of_a_stable_system_does_not_grow(fed_through):
    u, _, noisy, field = fed_through
    later = np.r_[u[:700], steps(3000, 12, 1)]
    truth = (lfilter([0, 0.15], [1, -0.85], later, 0) - 0.4 * later)[699:]
    truth = truth + 0.004 * normal(3001, 1, seed=1).numpy()
    band = field.forecast_interval(
        noisy, np.arange(3001.0), inputs=later[699:], past_inputs=u[:700]
    )
    assert np.mean((band.lower.numpy() <= truth) & (truth <= band.upper.numpy())) > 0.8
    assert float((band.upper - band.lower)[-500:].mean()) < 1.5 * 2 * 1.645 * 0.004


def test_a_slow_load_under_feedback_does_not_lower_the_gain():
    random, wanted, (x, total, load), rows = (
        np.random.default_rng(3),
        steps(1500, 50, 3),
        [0.0] * 3,
        [],
    )
    for goal in wanted[:, 0]:
        y = x + 0.005 * random.standard_normal()
        total, load = total + goal - y, 0.99 * load + 0.02 * random.standard_normal()
        rows.append((y, u := 0.8 * (goal - y) + 0.1 * total))
        x = 0.88 * x + 0.12 * 1.5 * (u + load)
    y, u = np.hsplit(np.array(rows), 2)
    field = SECVectorField().fit_trajectories(y, 1.0, inputs=u, hold=True, coordinates="auto")
    low, high = (
        field.forecast(y, np.arange(31.0), inputs=np.full((31, 1), level), past_inputs=u)[:, 0]
        for level in (-0.2, 0.2)
    )
    assert (high - low).numpy() / 0.4 == pytest.approx(1.5 * (1 - 0.88 ** np.arange(31)), abs=0.2)


def test_an_oscillation_that_noise_excites_gets_more_than_one_state():
    y = lfilter([1], [1, -1.4, 0.75], normal(900).numpy())
    field = SECVectorField().fit_trajectories(y[:500], 1.0, coordinates="auto")
    windows = np.lib.stride_tricks.sliding_window_view(y[450:], 51)
    found = field.forecast(windows[:, :50, None], [0.0, 1.0])[:, 1, 0].numpy()
    # The best one-state model's error is 1.5 times the noise's.
    assert np.std(found - windows[:, 50]) < 1.1 * np.std(
        windows[:, 50] - windows[:, 48:50] @ [-0.75, 1.4]
    )


def test_a_slow_sensor_s_repeats_are_no_measurements():
    rows = record("cycle", 0.02)[:901]
    rows[:, 1] = rows[::6, 1].repeat(6)[:901]
    with pytest.warns(FitWarning, match="repeat"):
        field = SECVectorField().fit_trajectories(rows, 0.05)
    assert (
        relative(field.forecast(rows[:899], 0.05 * np.arange(200)), orbit("cycle")[898:1098]) < 0.03
    )


def test_the_user_s_own_delays_of_a_slow_decay_keep_its_change_of_period():
    times = 0.1 * np.arange(1500)
    angle = odeint(lambda y, t: (y[1], -np.sin(y[0]) - 0.01 * y[1]), [1.5, 0], times)[:, 0]
    rows = np.lib.stride_tricks.sliding_window_view(angle, 13)[:, ::3]
    field = SECVectorField().fit_trajectories(rows + 1e-3 * normal(*rows.shape).numpy(), 0.1)
    assert relative(field.forecast(rows[200], times[:600]), rows[200:800]) < 0.05
