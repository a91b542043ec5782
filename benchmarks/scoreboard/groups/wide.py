"""Films and fields: many columns, which few variables move."""

from collections.abc import Callable
from functools import partial

import numpy as np

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, Training, spread
from scoreboard.groups.recordings import walking
from scoreboard.methods import WIDE_FORECASTERS
from scoreboard.methods.ours import ours
from scoreboard.orbits import orbits, van_der_pol

# From a number of runs, their rows and a source of randomness to (runs, rows, columns).
Scene = Callable[[int, int, np.random.Generator], np.ndarray]
STEP, HISTORY, HORIZON = 0.2, 10, 50
N_VALIDATION, N_TEST = 6, 12
NOISE = 0.02  # of the brightest pixel, or of a wave's height
LYAPUNOV_TIME = 21.0  # of the Kuramoto-Sivashinsky equation on a length of 22


def pixels(side: int) -> np.ndarray:
    """(side²,) as complex numbers."""
    ticks = np.linspace(-1.25, 1.25, side)
    return (ticks + 1j * ticks[:, None]).ravel()


def rod(angles: np.ndarray, side: int) -> np.ndarray:
    """Frames of a rod that turns about the middle, with a bob at its end."""
    seen = pixels(side) * np.exp(-1j * angles[..., None])
    beside = np.abs(seen - seen.real.clip(0, 1))
    return np.maximum(np.exp(-((abs(seen - 1) / 0.25) ** 2)), np.exp(-((beside / 0.12) ** 2)) / 2)


def swing(count: int, rows: int, random: np.random.Generator, side: int = 24) -> np.ndarray:
    starts = random.uniform(-1, 1, (count, 2)) * (2.0, 0.7)
    states = orbits(lambda x, v: [v, -np.sin(x) - 0.04 * v], starts, STEP, rows)
    return np.stack([rod(run[:, 0], side) for run in states])


def rotor(count: int, rows: int, random: np.random.Generator) -> np.ndarray:
    """The pendulum goes over the top, either way, so that its frames lie on a closed curve."""
    angles, energies = random.uniform(-np.pi, np.pi, count), random.uniform(1.2, 2.5, count)
    speeds = np.sqrt(2 * (energies + np.cos(angles))) * (-1) ** np.arange(count)
    return rod(orbits(lambda x, v: [v, -np.sin(x)], np.c_[angles, speeds], STEP, rows)[..., 0], 24)


def spot(count: int, rows: int, random: np.random.Generator) -> np.ndarray:
    """A spot of light in the plane of Van der Pol's oscillator: the frames lie on a sheet."""
    places = orbits(van_der_pol, random.uniform(-2.2, 2.2, (count, 2)), STEP, rows) @ [1, 1j] / 3
    return np.exp(-((abs(pixels(24) - places[..., None]) / 0.3) ** 2))


def pulse(count: int, rows: int, random: np.random.Generator) -> np.ndarray:
    """A narrow pulse goes round a ring whose speed varies with the place."""
    starts = random.uniform(0, 2 * np.pi, (count, 1))
    places = orbits(lambda x: [1 + 0.5 * np.sin(x)], starts, STEP, rows)
    return np.exp(40 * (np.cos(np.linspace(0, 2 * np.pi, 128, endpoint=False) - places) - 1))


def waves(count: int, rows: int, random: np.random.Generator) -> np.ndarray:
    """Two crests pass through each other at unrelated speeds: a torus, with linear motion."""
    places = random.uniform(0, 2 * np.pi, (2, count, 1, 1))
    places = places + np.multiply.outer([1, -(0.5**0.5)], STEP * np.arange(rows))[:, None, :, None]
    return np.exp(2 * (np.cos(np.linspace(0, 2 * np.pi, 96, endpoint=False) - places) - 1)).sum(0)


def filmed(scene: Scene, count: int, rows: int, seed: int = 0) -> Forecasting:
    """Every row that a method sees has noise. The truth has none."""
    random = np.random.default_rng(seed)

    def noisy(runs: np.ndarray) -> list[np.ndarray]:
        return [run + NOISE * random.normal(size=run.shape) for run in runs]

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        squares = np.square(forecast(histories, HORIZON) - truth).sum(-1)
        return {"NMSE": float(squares.mean() / spread(truth) ** 2)}

    runs = noisy(scene(count, rows, random))
    validation = noisy(scene(N_VALIDATION, HISTORY + 2 * HORIZON, random))
    test = scene(N_TEST, HISTORY + HORIZON, random)
    training = Training(runs, STEP, HISTORY, HORIZON, True, validation)
    return Forecasting(training, np.array(noisy(test[:, :HISTORY])), test[:, HISTORY:], judge)


def kuramoto_sivashinsky(count: int, rows: int, random: np.random.Generator) -> np.ndarray:
    """At 64 points on a length of 22, every half unit of time, by Cox and Matthews's ETD2RK."""
    settling, n_steps, k = 200, 10, np.arange(1, 22) * 2 * np.pi / 22
    h = 0.5 / n_steps
    z = h * (k**2 - k**4)
    decay, first, second = np.exp(z), h * np.expm1(z) / z, h * (np.expm1(z) - z) / z**2

    def heights(modes: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.c_[np.zeros(count), modes], 64)

    def advection(modes: np.ndarray) -> np.ndarray:
        return -0.5j * k * np.fft.rfft(heights(modes) ** 2)[:, 1:22]

    modes, kept = random.normal(0, 3, (count, len(k), 2)) @ [1, 1j], []
    for _ in range(settling + rows):
        for _ in range(n_steps):
            guess = decay * modes + first * (push := advection(modes))
            modes = guess + second * (advection(guess) - push)
        kept.append(heights(modes))
    return np.stack(kept[settling:], 1)


def flame(seed: int = 0) -> Forecasting:
    random = np.random.default_rng(seed)
    exact = kuramoto_sivashinsky(10 + N_VALIDATION + 24, 1000, random)
    runs, validation, test = np.split(exact + 0.01 * random.normal(size=exact.shape), [10, -24])

    def judge(forecast: Forecaster, histories: np.ndarray, truth: np.ndarray) -> Scores:
        errors = np.linalg.norm(forecast(histories, truth.shape[1]) - truth, axis=-1)
        rows = (errors <= 0.4 * spread(truth)).cumprod(1).sum(1)
        return {"Lyapunov times": float(0.5 * rows.mean() / LYAPUNOV_TIME)}

    training = Training(list(runs), 0.5, 20, 100, True, list(validation))
    return Forecasting(training, test[:, :20], exact[-24:, 20:420], judge)


NMSE = Measure("NMSE")
CASES = [
    Case(f"wide/{name}", "wide", load, (measure,), ours, WIDE_FORECASTERS)
    for name, load, measure in (
        ("swing", partial(filmed, swing, 30, 70), NMSE),
        ("swing-large", partial(filmed, partial(swing, side=64), 100, 100), NMSE),
        ("rotor", partial(filmed, rotor, 30, 70), NMSE),
        ("spot", partial(filmed, spot, 40, 50), NMSE),
        ("pulse", partial(filmed, pulse, 1, 1500), NMSE),
        ("waves", partial(filmed, waves, 1, 2000), NMSE),
        ("flame", flame, Measure("Lyapunov times", higher_is_better=True, worst=0.0)),
        ("walking", walking, Measure("MSE")),
    )
]
