"""Measured recordings: a pendulum, a person walking, a laser and the sunspots."""

from functools import partial

import numpy as np

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, Training, windows
from scoreboard.loaders import loader
from scoreboard.methods import CHEAP_FORECASTERS, FORECASTERS
from scoreboard.methods.ours import ours
from torchsec import datasets


def pendulum(left_out: int, pieces: tuple[int, ...]) -> Forecasting:
    data = datasets.load_pendulum()
    test = data.runs[left_out].numpy()
    runs = [data.runs[k].numpy() for k in pieces]

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        distances = np.linalg.norm(forecast(histories, truth.shape[1]) - truth, axis=-1)
        return {"orbit error": float(distances.mean() / np.linalg.norm(test, axis=1).max())}

    training = Training(runs, data.step, history_rows=1, horizon=len(test))
    return Forecasting(training, test[None, :1], test[None, 1:], judge)


def walking() -> Forecasting:
    data = datasets.load_walking()
    train, validation, test = (x.numpy() for x in (data.train, data.validation, data.test))

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        return {"MSE": float(np.square(forecast(histories, truth.shape[1]) - truth).mean())}

    training = Training(list(train), data.step, 3, 297, hidden=True, validation=list(validation))
    return Forecasting(training, test[:, :3], test[:, 3:], judge)


def laser() -> Forecasting:
    record = datasets.load_laser().intensity.numpy()

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        errors = np.square(forecast(histories, truth.shape[1]) - truth).mean((1, 2)) / record.var()
        errors[np.isnan(errors)] = np.inf  # a few lost orbits leave the median standing
        return {"median": float(np.median(errors)), "mean": float(errors.mean())}

    training = Training([record[:5000]], 1.0, history_rows=100, horizon=100, hidden=True)
    return Forecasting(training, *windows(record, np.arange(5100, 9801, 100), 100, 100), judge)


def sunspots() -> Forecasting:
    data = loader("load_sunspots")()
    record, years = data.numbers.numpy(), data.years.numpy()

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        return {"RMSE": float(np.sqrt(np.square(forecast(histories, 1) - truth).mean()))}

    # The peers validate over a cycle: the logarithm of a single row's error is mostly luck.
    training = Training([record[years <= 1920]], data.step, 100, horizon=11, hidden=True)
    firsts = np.flatnonzero((years > 1920) & (years <= 1979))
    return Forecasting(training, *windows(record, firsts, training.history_rows, 1), judge)


CASES = [
    Case(name, "recordings", load, tuple(map(Measure, measures)), ours, FORECASTERS, quick=True)
    for name, load, measures in (
        # The first is the split of benchmarks/trajectories.py, which also spares piece 4.
        ("pendulum/1", partial(pendulum, 1, (0, 2, 3, 5)), ["orbit error"]),
        ("pendulum/3", partial(pendulum, 3, (0, 1, 2, 4, 5)), ["orbit error"]),
        ("walking", walking, ["MSE"]),
        ("laser", laser, ["median", "mean"]),
    )
]
CASES.append(Case("sunspots", "recordings", sunspots, (Measure("RMSE"),), ours, CHEAP_FORECASTERS))
