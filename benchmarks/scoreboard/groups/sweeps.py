"""Runs at a few values of a parameter, scored at the values between them.

The parameter is each run's last column, so the forecasting peers need nothing new.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, Training, spread
from scoreboard.methods import CHEAP_FORECASTERS
from scoreboard.methods.ours import ours_swept
from scoreboard.orbits import Rates, hopf, measured, orbits, pendulum, van_der_pol

VALUES, RUNS, ROWS, STEP, NOISE = 5, 3, 150, 0.1, 0.01
TEST_RUNS, TEST_ROWS = 4, 100


@dataclass(frozen=True)
class Sweep:
    rates: Rates  # of the state's entries, then the parameter
    lowest: float
    highest: float
    reach: tuple[float, ...]  # of the starts from 0, in each entry

    def record(self, values: np.ndarray, rows: int, random: np.random.Generator) -> np.ndarray:
        """One run at each value."""

        def rates(*columns: np.ndarray) -> list[np.ndarray]:
            return [*self.rates(*columns), np.zeros(len(values))]

        starts = random.uniform(-1, 1, (len(values), len(self.reach))) * self.reach
        return orbits(rates, np.c_[starts, values], STEP, rows)


SWEEPS = {
    "hopf": Sweep(hopf, -0.4, 0.6, (0.9, 0.9)),
    "pitchfork": Sweep(lambda x, v, p: [v, p * x - x**3 - 0.4 * v], -1.0, 1.0, (1.5, 1.0)),
    "van-der-pol": Sweep(van_der_pol, 0.3, 2.3, (2.0, 2.0)),
    "pendulum": Sweep(pendulum, 1.0, 2.0, (2.0, 0.8)),
}


def judge(forecast: Forecaster, starts: np.ndarray, truth: np.ndarray) -> Scores:
    errors = (forecast(starts, truth.shape[1]) - truth)[..., :-1]
    size = np.sqrt(np.square(errors).sum(-1).mean())
    return {"relative RMSE": float(size / spread(truth[..., :-1]))}


def problem(sweep: Sweep) -> Forecasting:
    random, values = np.random.default_rng(0), np.linspace(sweep.lowest, sweep.highest, VALUES)
    train = sweep.record(values.repeat(RUNS), ROWS, random)
    # The peers tune on runs at further values, or they would have no reason to interpolate.
    validation = sweep.record(0.9 * values + 0.1 * values.mean(), ROWS, random)
    for runs in (train, validation):
        runs[..., :-1] = measured(runs[..., :-1], NOISE, random)
    between = (values[1:] + values[:-1]) / 2
    test = sweep.record(between.repeat(TEST_RUNS), 1 + TEST_ROWS, random)
    training = Training(list(train), STEP, 1, TEST_ROWS, validation=list(validation))
    return Forecasting(training, test[:, :1], test[:, 1:], judge)


MEASURES = (Measure("relative RMSE"),)
CASES = [
    Case(
        f"sweep/{name}", "sweeps", partial(problem, sweep), MEASURES, ours_swept, CHEAP_FORECASTERS
    )
    for name, sweep in SWEEPS.items()
]
