import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

from torchsec import SECVectorField, datasets
from torchsec.coordinates.encoders import FINE, laguerre_encoder, laguerre_rates, laguerre_rows
from torchsec.coordinates.warp import choose_warp, unwarped, warped

from helpers import normal, tensor


def distance(rows, truth):
    return float(np.sqrt(np.mean((np.asarray(rows) - np.asarray(truth)) ** 2)) / truth.std())


# The error is the quadrature's, and falls with the square of its points.
@pytest.mark.parametrize(("points", "bound"), [(FINE, 1e-3), (4 * FINE, 2e-4)])
@pytest.mark.parametrize("lag", [1, 3])
def test_laguerre_states_of_a_sine_have_the_filters_gains_and_obey_their_rates(
    lag, points, bound, monkeypatch
):
    monkeypatch.setattr("torchsec.coordinates.encoders.FINE", points)
    delay, speed = 4.0 * lag, 0.1 / lag
    n_bins, pole = laguerre_rows(3, delay) // lag + 8, 2 / delay
    wave = np.exp(1j * speed * np.arange(1 - n_bins * lag, 1)).reshape(n_bins, lag).mean(1)
    state = wave @ laguerre_encoder(n_bins, lag, 1, 3, delay).numpy()
    first, turn = pole / (pole + 1j * speed), (pole - 1j * speed) / (pole + 1j * speed)
    assert np.allclose(state, [1, first, first * turn, first * turn**2], atol=bound)
    assert np.allclose(
        laguerre_rates(1, 3, delay) @ state, 1j * speed * state[1:], atol=bound / lag
    )


def test_only_a_column_of_pulses_is_put_on_a_logarithmic_scale():
    times = np.arange(3000.0)
    wave = np.sin(0.8 * times) + 0.7 * np.sin(0.31 * times)
    rows = tensor(np.stack([np.exp(2 * wave), wave], 1)) * (1 + 0.01 * normal(3000, 2))
    warp = choose_warp([rows])
    assert (warp[1] > 0).tolist() == [True, False]
    assert torch.allclose(unwarped(warped(rows - 50, warp), warp), rows - 50)


@pytest.fixture(scope="module")
def two_modes():
    times = 0.2 * np.arange(1500)
    signal = np.exp(-0.004 * times) * np.cos(times) + 0.6 * np.sin(2.3 * times + 1)
    noisy = signal + 0.02 * normal(1500).numpy()
    return signal, noisy, SECVectorField().fit_trajectories(noisy[:900], 0.2, coordinates="auto")


def test_two_modes_are_found_behind_one_noisy_sensor(two_modes):
    signal, noisy, field = two_modes
    assert field.report.state_dim == 4
    predicted = field.forecast(noisy[:1001], 0.2 * np.arange(500))[:, 0]
    # Half the noise: the start is fitted to the history, not read from its last row.
    assert distance(predicted, signal[1000:]) < 0.5 * 0.02 / signal.std()


def test_a_short_or_gappy_history_will_do(two_modes):
    signal, noisy, field = two_modes
    gappy = noisy[:1001].copy()
    gappy[::3] = np.nan
    for history in (noisy[985:1001], gappy):
        assert (
            distance(field.forecast(history, 0.2 * np.arange(100))[:, 0], signal[1000:1100]) < 0.1
        )


def test_hidden_state_is_saved(two_modes, tmp_path):
    _, noisy, field = two_modes
    field.save(tmp_path / "model")
    bands = [
        x.forecast_interval(noisy, np.arange(9.0))
        for x in (field, SECVectorField.load(tmp_path / "model"))
    ]
    assert torch.equal(bands[0].upper, bands[1].upper)


def test_chaos_is_forecast_through_one_sensor():
    signal = datasets.Lorenz().sample(12_000, grid=True).points[::3, 0].numpy()
    field = SECVectorField().fit_trajectories(signal[:1500], 0.03, coordinates="auto")
    windows = np.stack([signal[k : k + 170] for k in range(1600, 3800, 100)])
    predicted = field.forecast(windows[:, :120, None], 0.03 * np.arange(51))[:, :, 0].numpy()
    # In 1.5 time units, repeating the last row is off by more than a standard deviation.
    assert np.median(np.abs(predicted[:, -1] - windows[:, -1])) < 0.1 * signal.std()


def test_columns_that_are_the_state_are_kept():
    rows = datasets.VanDerPol().orbit([2.0, 0.0], 0.1 * np.arange(500)) + 0.01 * normal(500, 2)
    field = SECVectorField().fit_trajectories(rows, 0.1, coordinates="auto")
    assert field.coordinates.n_past == 0
    assert torch.equal(field.coordinates(rows), rows)


def test_one_sensor_at_uneven_times_is_forecast_from_a_stamped_history():
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 700))
    signal = np.exp(-0.003 * times) * np.sin(times)
    frame = pd.DataFrame({"t": times, "x": signal + 0.01 * normal(700).numpy()})[:600]
    field = SECVectorField().fit_trajectories(frame, "t", coordinates="auto")
    assert field.report.state_dim == 2
    assert distance(field.forecast(frame, times[599:])[:, 0], signal[599:]) < 0.02


def driven(rates, seed, count=500):
    """The position and the input, every 0.25."""
    random, times = np.random.default_rng(seed), 0.25 * np.arange(count)
    speeds, phases = random.uniform(0.1, 1.8, 12), random.uniform(0, 6.3, 12)
    push = 0.25 * np.sin(times[:, None] * speeds + phases).sum(1)
    solved = solve_ivp(
        lambda t, y: rates(*y, np.interp(t, times, push)),
        (0, times[-1]),
        [0, 0],
        t_eval=times,
        rtol=1e-6,
        max_step=0.25,
    )
    return solved.y[0], push


def test_a_driven_spring_is_simulated_from_ten_rows_of_its_position():
    def spring(x, v, u):
        return v, u - x - 0.5 * x**3 - 0.5 * v

    (position, push), (truth, other) = driven(spring, 0), driven(spring, 1)
    noisy = position + 0.01 * normal(500).numpy()
    field = SECVectorField().fit_trajectories(noisy, 0.25, inputs=push, coordinates="auto")
    times = 0.25 * np.arange(441)
    predicted = field.forecast(truth[50:60], times, inputs=other[59:], past_inputs=other[50:60])
    assert distance(predicted[:, 0], truth[59:]) < 0.03


def test_an_output_that_integrates_is_followed_far_past_the_recorded_range():
    position, push = driven(lambda x, v, u: (v, u - v), 0)
    noisy = position + 0.002 * normal(500).numpy()
    field = SECVectorField().fit_trajectories(noisy, 0.25, inputs=push, coordinates="auto")
    times, level = 0.25 * np.arange(200), 0.5 * push.max()
    predicted = field.forecast(
        np.zeros(40), times, inputs=np.full(200, level), past_inputs=np.zeros(40)
    )
    truth = level * (times - 1 + np.exp(-times))
    assert truth[-1] > 3 * np.ptp(position)
    assert abs(predicted[-1, 0] / truth[-1] - 1) < 0.1
