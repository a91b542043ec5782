"""The noises of a spring whose field is known."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from torchsec.filtering.kalman import Filtered, Noise, Rows
from torchsec.filtering.noise import autocorrelations, correlation_time, improved, shares
from torchsec.flow.compiled import Integrator

from flows import polynomial

A, STEP, N = np.array([[-0.3, 1.0], [-1.5, -0.2]]), 0.1, 6000
TRUE = Noise(np.array([[0.09, 0.03], [0.03, 0.04]]), np.array([0.01, 0.0025]), np.eye(2))


@pytest.fixture(scope="module")
def run():
    random, move = np.random.default_rng(0), expm(STEP * A)
    stationary = solve_continuous_lyapunov(A, -TRUE.process)
    states = random.multivariate_normal([0, 0], stationary - move @ stationary @ move.T, N)
    for row in range(1, N):
        states[row] += move @ states[row - 1]
    outputs = random.normal(states, np.sqrt(TRUE.sensor))
    rows = Rows(STEP * np.arange(N), outputs, np.eye(3, 2), outputs, np.array([0, N]), STEP)
    flow = Integrator(polynomial([[0, 0], *A.T], 1), 1e-6)
    return lambda noise: Filtered(flow, rows, noise)


@pytest.mark.parametrize(("process", "sensor", "power"), [(10, 1e-3, 1), (1e-3, 1, 1.5)])
def test_steps_find_both_noises(run, process, sensor, power):
    noise = Noise(process * np.eye(2), np.full(2, sensor), TRUE.start)
    for _ in range(40):
        noise = improved(noise, run(noise).scores(), np.ones(2), power, True)
    assert noise.process == pytest.approx(TRUE.process, rel=0.12)
    assert noise.sensor == pytest.approx(TRUE.sensor, rel=0.12)
    assert run(noise).loss < run(TRUE).loss


def test_a_step_can_leave_the_process_noise_alone(run):
    noise = TRUE._replace(sensor=np.ones(2))
    for _ in range(10):
        noise = improved(noise, run(noise).scores(), np.ones(2), 1.0, False)
    assert (noise.process == TRUE.process).all()
    assert noise.sensor == pytest.approx(TRUE.sensor, rel=0.12)


def test_the_shares_add_up_to_the_cells_less_the_start(run):
    assert sum(shares(TRUE, run(TRUE).scores())) == pytest.approx(2 * N - 2, abs=0.1)


def test_only_the_true_noises_leave_white_innovations(run):
    assert np.abs(autocorrelations(run(TRUE), 10)).max() < 4 / np.sqrt(N)
    assert correlation_time(run(TRUE)) < 1.1
    assert correlation_time(run(TRUE._replace(process=TRUE.process / 100))) > 3
