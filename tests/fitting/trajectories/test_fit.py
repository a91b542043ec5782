import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torchdiffeq import odeint

from torchsec import PCA, Delay, FitWarning, SECVectorField, Standardize, datasets, metrics

from helpers import CIRCLE, error, needs_data, normal, tensor

TIMES = 0.05 * np.arange(600)
ORBIT = CIRCLE.orbit([1.0, 0.0], TIMES)


def test_runs_with_gaps_and_jitter_give_the_field():
    clocks = [np.cumsum(np.random.default_rng(k).uniform(0.02, 0.1, 150 + 90 * k)) for k in (0, 1)]
    runs = [CIRCLE.orbit([np.cos(k), np.sin(k)], clock) for k, clock in enumerate(clocks)]
    # The orbit jumps at both gaps, so a difference across either would be far off.
    runs[0][70], runs[0][71:] = np.nan, CIRCLE.orbit([0.0, -1.0], clocks[0][71:])
    runs[1][100:] = CIRCLE.orbit([0.0, 1.0], clocks[1][100:])
    clocks[1][100:] += 3
    field = SECVectorField().fit_trajectories(runs, clocks)
    assert error(field, *CIRCLE.sample(300)) < 1e-6
    report = field.report
    assert (report.n_runs, report.n_gaps, report.n_dropped_rows, report.n_samples) == (4, 2, 1, 389)
    assert report.rollout_error < 1e-2
    assert "rollout_error" in str(report)


def test_float32_runs_from_odeint_give_a_float32_field():
    starts, times = CIRCLE.sample(6).points.float(), torch.linspace(0, 8, 161)
    field = SECVectorField().fit_trajectories(
        odeint(CIRCLE, starts, times, method="rk4"), times, batch_first=False
    )
    assert field.table.dtype == torch.float32
    assert error(field, *CIRCLE.sample(300)) < 1e-5


@pytest.mark.parametrize(("length", "time"), [(1e6, 1e-4), (1e-5, 1e5)])
def test_units_do_not_matter(length, time):
    field = SECVectorField().fit_trajectories(length * (ORBIT + 3), 0.05 * time)
    predicted = field.forecast(length * (ORBIT[0] + 3), time * TIMES) / length - 3
    assert (predicted - ORBIT).abs().max() < 1e-2


def test_refinement_lowers_the_error_of_unseen_orbits():
    matrix = np.array([[-0.05, 1.0], [-1.0, -0.05]])
    times = 0.2 * np.arange(120)
    flow = tensor([expm(matrix * t) for t in times])
    runs = (flow @ torch.nn.functional.normalize(normal(12, 2)).T).permute(2, 0, 1)
    noisy = runs[:8] + 0.05 * normal(8, 120, 2, seed=1)
    plain, refined = (
        SECVectorField().fit_trajectories(noisy, 0.2, refine=x) for x in (False, True)
    )
    assert (plain.report.refined, refined.report.refined) == (False, True)
    assert refined.report.rollout_error < plain.report.rollout_error
    errors = [metrics.nmse(x.forecast(runs[8:, :1], times), runs[8:]) for x in (plain, refined)]
    assert errors[1] < errors[0]


@pytest.fixture(scope="module")
def sensor():
    signal = datasets.VanDerPol().orbit([2.0, 0.0], 0.05 * np.arange(1800))[200:, 0]
    return signal, SECVectorField().fit_trajectories(signal[:1200], 0.05, coordinates=Delay(3))


def test_one_sensor_is_forecast_through_delays(sensor):
    signal, field = sensor
    predicted = field.forecast(signal[:1201], 0.05 * np.arange(400))
    assert predicted.shape == (400, 1)
    assert (predicted[:, 0] - signal[1200:]).abs().max() < 0.02


def test_coordinates_are_saved_with_the_field(sensor, tmp_path):
    signal, field = sensor
    field.save(tmp_path / "model")
    from_state = SECVectorField()
    from_state.load_state_dict(field.state_dict())
    for other in (SECVectorField.load(tmp_path / "model"), from_state):
        assert torch.equal(other.forecast(signal, TIMES[:9]), field.forecast(signal, TIMES[:9]))


def test_forecast_refuses_what_it_cannot_use(sensor):
    signal, field = sensor
    with pytest.raises(ValueError, match=f"H >= {field.coordinates.n_past + 1}"):
        field.forecast(signal[:3], TIMES)
    with pytest.raises(ValueError, match="increasing"):
        field.forecast(signal, TIMES[::-1])
    with pytest.raises(ValueError, match="NaN"):
        field.forecast(signal * np.nan, TIMES)


def test_a_wide_table_is_forecast_in_its_own_columns(tmp_path):
    rows = ORBIT @ normal(2, 20) * tensor(np.logspace(-2, 2, 20)) + 7
    index = pd.Timestamp("2024") + pd.to_timedelta(TIMES, "s")
    frame, steps = pd.DataFrame(rows.numpy(), index).add_prefix("x"), [Standardize(), PCA(2)]
    SECVectorField().fit_trajectories(frame[:400], coordinates=steps).save(tmp_path / "model")
    field = SECVectorField.load(tmp_path / "model")
    predicted = field.forecast(frame[:401], index[400:])
    assert ((predicted - rows[400:]).abs() / rows.std(0)).max() < 1e-2
    assert not steps[1].components.numel(), "the caller's modules are left alone"
    assert torch.equal(field.forecast(frame[:401][frame.columns[::-1]], index[400:]), predicted)


def test_delays_need_even_steps():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.1, 300))
    with pytest.raises(ValueError, match="evenly spaced"):
        SECVectorField().fit_trajectories(np.sin(times), times, coordinates=Delay(2))


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (np.sin(TIMES), "cross"),
        (np.stack([np.sin(TIMES), np.sin(2 * TIMES)], 1), "cross"),
        (np.stack([np.sin(30 * TIMES[:150]), np.cos(30 * TIMES[:150])], 1), "too coarse"),
    ],
)
def test_recordings_that_no_field_fits_are_warned_of(states, message):
    with pytest.warns(FitWarning) as caught:
        SECVectorField().fit_trajectories(states, 0.05, refine=False)
    assert any(message in str(warning.message) for warning in caught)


def test_time_scales_far_apart_are_warned_of_and_the_slow_part_can_be_fitted():
    def reactions(_, y):
        made, spent = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return -made, made - spent, spent

    times = np.r_[0, np.geomspace(1e-5, 1e5, 300)]
    rows = solve_ivp(reactions, (0, 1e5), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-12).y.T
    for first in (0, 150):
        with pytest.warns(FitWarning) as caught:
            field = SECVectorField().fit_trajectories(rows[first:], times[first:])
        assert any("time scales lie far apart" in str(warning.message) for warning in caught)
    assert np.abs(field.forecast(rows[150], times[150:]).numpy() - rows[150:]).max() < 1e-3


def test_lorenz_is_predicted_for_several_lyapunov_times():
    system = datasets.Lorenz()
    states = system.sample(20_000, grid=True).points
    field = SECVectorField().fit_trajectories(states, 0.01)
    starts, times = system.sample(16, seed=1).points, tensor(np.arange(0, 8, 0.02))
    predicted = field.forecast(starts[:, None], times).transpose(0, 1)
    spread = float(states.var(0).sum().sqrt())
    valid = metrics.valid_time(predicted, system.orbit(starts, times), times, 0.4 * spread)
    assert valid.median() >= 4


def test_four_rows_to_a_loop_give_lorenz_s_equations():
    system = datasets.Lorenz()
    states = system.orbit(system.sample(1).points[0], 0.19 * np.arange(1500))
    field = SECVectorField().fit_trajectories(states, 0.19)
    assert error(field, *system.sample(300, seed=1)) < 1e-6


@needs_data
def test_the_measured_pendulum_comes_back_from_afar_and_says_so():
    data = datasets.load_pendulum()
    field = SECVectorField().fit_trajectories([data.runs[k] for k in (0, 2, 3, 5)], data.step)
    test = data.runs[1]
    with pytest.warns(FitWarning, match="far outside the training data"):
        wild = field.forecast(10 * test[:100:10, None], np.arange(0.0, 40))
    assert (wild[:, -1] - test.mean(0)).norm(dim=1).max() < 2 * data.runs[0].norm(dim=1).max()
