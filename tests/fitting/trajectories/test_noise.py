"""Recordings that noise moves: the deterministic part, the two noises, and no false warning."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

from torchsec import SECVectorField

from helpers import normal


def euler_maruyama(rates, diffusion, starts, step, n_rows, seed=0):
    random, y, rows, h = np.random.default_rng(seed), np.array(starts, float), [], step / 10
    for _ in range(n_rows):
        rows.append(y)
        for _ in range(10):
            y = y + h * rates(y) + h**0.5 * np.multiply(diffusion, random.standard_normal(y.shape))
    return np.stack(rows, 1)


def test_a_double_well_and_both_of_its_noises_are_found_without_a_warning():
    starts = np.resize([[-1.2], [1.2]], (60, 1))
    rows = euler_maruyama(lambda x: 1.44 * x - x**3, 0.7, starts, 0.08, 150)
    field = SECVectorField().fit_trajectories(rows + 0.08 * normal(*rows.shape).numpy(), 0.08)
    x, report = torch.linspace(-1.6, 1.6, 33, dtype=torch.float64)[:, None], field.report
    assert (field.velocity(x) - 1.44 * x + x**3).abs().max() < 0.35
    assert report.process_noise[0] == pytest.approx(0.7, rel=0.1)
    assert report.sensor_noise[0] == pytest.approx(0.08, rel=0.15)
    assert report.trusted_horizon > 0


def test_a_spring_that_only_noise_moves_keeps_its_damping():
    matrix, step, random = np.array([[0, 1], [-2.0, -0.4]]), 0.25, np.random.default_rng(1)
    move, steady = expm(step * matrix), solve_continuous_lyapunov(matrix, -np.diag([0, 0.36]))
    kicks = random.multivariate_normal([0, 0], steady - move @ steady @ move.T, 4000)
    rows = [np.zeros(2)]
    for kick in kicks:
        rows.append(move @ rows[-1] + kick)
    field = SECVectorField().fit_trajectories(np.array(rows) + 0.01 * normal(4001, 2).numpy(), step)
    assert field.report.model == "linear"
    assert field.jacobian(torch.zeros(2).double()).numpy() == pytest.approx(matrix, abs=0.1)
    assert field.report.process_noise == pytest.approx((0, 0.6), abs=0.06)


def test_a_deterministic_system_has_no_process_noise_and_each_sensor_its_own():
    times = 0.1 * np.arange(1000)
    rows = np.exp(-0.01 * times)[:, None] * np.stack([np.sin(times), 100 * np.cos(times)], 1)
    noisy = rows + [0.03, 1.0] * normal(1000, 2).numpy()
    report = SECVectorField().fit_trajectories(noisy, 0.1).report
    assert report.process_noise == (0, 0)
    assert report.sensor_noise == pytest.approx((0.03, 1.0), rel=0.1)


def test_spikes_that_are_left_in_do_not_bend_the_field():
    times, random = 0.1 * np.arange(1000), np.random.default_rng(2)
    rows = np.exp(-0.02 * times)[:, None] * np.stack([np.sin(times), np.cos(times)], 1)
    noisy = rows + 0.005 * random.standard_normal(rows.shape)
    noisy[random.choice(990, 10, replace=False) + 5, 0] += 0.5
    field = SECVectorField().fit_trajectories(noisy, 0.1, clean=False)
    assert not field.report.n_spikes
    assert np.abs(field.forecast(rows[0], times).numpy() - rows).max() < 0.01
    assert field.report.sensor_noise == pytest.approx((0.005, 0.005), rel=0.25)
