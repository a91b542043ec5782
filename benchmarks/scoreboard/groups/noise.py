"""Systems that unmeasured noise drives. No score includes the part that cannot be predicted."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, Training, windows
from scoreboard.methods import CHEAP_FORECASTERS
from scoreboard.methods.ours import ours
from scoreboard.orbits import Rates, hopf, measured, orbits, van_der_pol

RUNS, ROWS, SETTLING = 4, 750, 200
STARTS, LEAD = 200, 5  # a short lead, in rows, shows the drift rather than where it ends
HISTORY_ROWS, SENSOR_LEAD = 100, 20
SPRING = np.array([[0.0, 1.0], [-1.5, -0.3]])


@dataclass(frozen=True)
class Shaken:
    drift: Rates
    shaking: tuple[float, ...]  # each entry's factor of dW
    step: float
    noise: float  # the sensor's, as a share of each column's deviation

    def record(self, runs: int, rows: int, random: np.random.Generator) -> np.ndarray:
        starts = random.uniform(-1, 1, (runs, len(self.shaking)))
        shaking = self.shaking, random
        return orbits(self.drift, starts, self.step, SETTLING + rows, shaking)[:, SETTLING:]


SYSTEMS = {
    "ornstein-uhlenbeck": Shaken(lambda x, y: [0.6 * y - x, -0.4 * y], (0.5, 0.5), 0.2, 0.1),
    "double-well": Shaken(lambda x: [x - x**3], (0.6,), 0.1, 0.1),
    "spring": Shaken(lambda *state: SPRING @ state, (0.0, 0.5), 0.25, 0.05),
    "hopf": Shaken(hopf, (0.2, 0.2), 0.15, 0.05),
    "van-der-pol": Shaken(van_der_pol, (0.0, 0.6), 0.1, 0.05),
}


def drift_error(forecast: Forecaster, starts: np.ndarray, truth: np.ndarray) -> Scores:
    errors = forecast(starts, truth.shape[1]) - truth
    return {"NMSE": float(np.square(errors).mean() / np.square(truth - starts).mean())}


def whole_state(system: Shaken) -> Forecasting:
    """The truth is the drift's own orbit, from states that the shaken system visits."""
    random = np.random.default_rng(0)
    runs = measured(system.record(RUNS, ROWS, random), system.noise, random)
    truth = orbits(system.drift, system.record(STARTS, 1, random)[:, 0], system.step, 1 + LEAD)
    training = Training(list(runs), system.step, history_rows=1, horizon=LEAD)
    return Forecasting(training, truth[:, :1], truth[:, 1:], drift_error)


def _expected_positions(system: Shaken, histories: np.ndarray, variance: float) -> np.ndarray:
    """The spring's exact conditional mean: its positions are a stationary Gaussian process."""
    settled = solve_continuous_lyapunov(SPRING, -np.diag(np.square(system.shaking)))
    rows = np.arange(HISTORY_ROWS + SENSOR_LEAD)
    by_lag = np.array([(expm(SPRING * system.step * lag) @ settled)[0, 0] for lag in rows])
    past, future = np.split(by_lag[abs(rows[:, None] - rows[:HISTORY_ROWS])], [HISTORY_ROWS])
    return future @ np.linalg.solve(past + variance * np.eye(HISTORY_ROWS), histories)


def one_sensor() -> Forecasting:
    system, random = SYSTEMS["spring"], np.random.default_rng(0)
    positions = system.record(2, RUNS * ROWS, random)[..., :1]
    deviation = 2 * system.noise * positions[0].std()
    train, test = positions + random.normal(0, deviation, positions.shape)
    firsts = np.linspace(HISTORY_ROWS, len(test), STARTS).astype(int)
    histories = windows(test, firsts, HISTORY_ROWS, 0)[0]

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        errors = forecast(histories, truth.shape[1]) - truth
        return {"NMSE": float(np.square(errors).mean() / np.square(truth).mean())}

    training = Training([train], system.step, HISTORY_ROWS, SENSOR_LEAD, hidden=True)
    truth = _expected_positions(system, histories, deviation**2)
    return Forecasting(training, histories, truth, judge)


CASES = [
    Case(f"noise/{name}", "noise", load, (Measure("NMSE"),), ours, CHEAP_FORECASTERS)
    for name, load in (
        *((name, partial(whole_state, system)) for name, system in SYSTEMS.items()),
        ("spring-sensor", one_sensor),
    )
]
