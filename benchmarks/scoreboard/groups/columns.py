"""Columns that the user made, by delays or principal components, and gives as the state.

Nothing tells a method how they were made. Every forecast starts from one row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, Training, spread, windows
from scoreboard.methods import CHEAP_FORECASTERS
from scoreboard.methods.ours import ours
from scoreboard.orbits import Rates, measured, orbits, pendulum, van_der_pol
from torchsec import datasets

Transform = Callable[[np.ndarray], np.ndarray]
STARTS, NOISE = 20, 0.01


def delayed(rows: np.ndarray, copies: int, lag: int) -> np.ndarray:
    """The first column of (..., T, d) and its past, the present first."""
    now = np.arange((copies - 1) * lag, rows.shape[-2])
    return rows[..., 0][..., now[:, None] - lag * np.arange(copies)]


def components(train: np.ndarray, count: int) -> tuple[Transform, Transform]:
    """To the leading principal components, unscaled, and back."""
    rows = train.reshape(-1, train.shape[-1])
    mean = rows.mean(0)
    axes = np.linalg.svd(rows - mean, full_matrices=False)[2][:count]
    # The signs are LAPACK's choice, and the digest of the data must not depend on it.
    axes *= np.sign(axes[np.arange(count), abs(axes).argmax(1)])[:, None]
    return lambda x: (x - mean) @ axes.T, lambda z: z @ axes + mean


def relative_error(forecast: Forecaster, starts: np.ndarray, truth: np.ndarray) -> Scores:
    squares = np.square(forecast(starts, truth.shape[1]) - truth).sum(-1)
    return {"relative RMSE": float(np.sqrt(squares.mean()) / spread(truth))}


def walking() -> Forecasting:
    data = datasets.load_walking()
    train, validation, test = (x.numpy() for x in (data.train, data.validation, data.test))
    reduce, restore = components(train, 5)

    def judge(forecast: Forecaster, starts: np.ndarray, truth: np.ndarray) -> Scores:
        poses = restore(forecast(starts, test.shape[1] - 1))[:, -truth.shape[1] :]
        return {"MSE": float(np.square(poses - truth).mean())}

    training = Training(list(reduce(train)), data.step, 1, 297, validation=list(reduce(validation)))
    return Forecasting(training, reduce(test[:, :1]), test[:, 3:], judge)


def measured_pendulum() -> Forecasting:
    data = datasets.load_pendulum()
    runs = [delayed(run.numpy(), 5, 5) for run in data.runs]
    test = runs.pop(1)
    training = Training(runs, data.step, history_rows=1, horizon=len(test))
    return Forecasting(training, test[None, :1], test[None, 1:], relative_error)


def slow_decay() -> Forecasting:
    """The pendulum's last third, where it is nearly linear. The test rows swing less than any."""
    data, every = datasets.load_pendulum(every=1), 20
    rows = delayed(np.concatenate([run.numpy() for run in data.runs])[::every], 5, 2)
    _, train, test = np.split(rows, [int(0.67 * len(rows)), int(0.9 * len(rows))])
    training = Training([train], every * data.step, history_rows=1, horizon=len(test))
    return Forecasting(training, test[None, :1], test[None, 1:], relative_error)


def lorenz(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def attractor(
    rates: Rates, start: tuple[float, ...], step: float, copies: int, lag: int, horizon: int
) -> Forecasting:
    """Delays of one noisy sensor. The starts are later rows, and as noisy; the truth is not."""
    settling, rows = 300, 2000
    orbit = orbits(rates, np.array([start]), step, settling + 2 * rows)[0, settling:]
    noisy = measured(orbit, NOISE, np.random.default_rng(0))
    seen, exact = delayed(noisy, copies, lag), delayed(orbit, copies, lag)
    firsts = np.linspace(rows + copies * lag, len(exact) - horizon, STARTS).astype(int)
    starts, truth = windows(seen, firsts, 1, 0)[0], windows(exact, firsts, 0, horizon)[1]
    return Forecasting(Training([seen[:rows]], step, 1, horizon), starts, truth, relative_error)


def transients(rates: Rates, look: Transform, count: int, of_delays: bool) -> Forecasting:
    """Twelve runs to train and eight to test, as principal components of what `look` shows."""
    random, step, rows = np.random.default_rng(0), 0.1, 200
    states = orbits(rates, random.uniform(-1, 1, (20, 2)) * (2.2, 0.6), step, rows)
    exact = look(states)
    seen = measured(exact, NOISE, random)
    if of_delays:
        exact, seen = delayed(exact, 20, 1), delayed(seen, 20, 1)
    reduce = components(seen[:12], count)[0]
    training = Training(list(reduce(seen[:12])), step, history_rows=1, horizon=rows)
    return Forecasting(training, reduce(seen[12:, :1]), reduce(exact[12:, 1:]), relative_error)


def sensors(states: np.ndarray) -> np.ndarray:
    """Thirty sensors that saturate, each along its own direction."""
    random = np.random.default_rng(1)
    return np.tanh(states @ random.normal(0, 0.5, (2, 30)) + random.normal(0, 0.5, 30))


CASES = [
    Case(f"columns/{name}", "columns", load, (Measure(measure),), ours, CHEAP_FORECASTERS)
    for name, load, measure in (
        ("walking-pcs", walking, "MSE"),
        ("pendulum-delays", measured_pendulum, "relative RMSE"),
        ("decay-delays", slow_decay, "relative RMSE"),
        ("cycle-delays", partial(attractor, van_der_pol, (2, 0), 0.1, 4, 4, 200), "relative RMSE"),
        ("lorenz-delays", partial(attractor, lorenz, (1, 1, 20), 0.02, 4, 4, 40), "relative RMSE"),
        ("sensors-pcs", partial(transients, van_der_pol, sensors, 4, False), "relative RMSE"),
        ("swing-delay-pcs", partial(transients, pendulum, np.asarray, 3, True), "relative RMSE"),
    )
]
