"""Runs of small systems, which noise may drive, and noisy measurements of them."""

from collections.abc import Callable, Sequence

import numpy as np

# Of the state's entries, each an array over the runs.
Rates = Callable[..., Sequence[np.ndarray]]
SUBSTEPS = 10  # of Runge-Kutta in a row


def orbits(
    rates: Rates,
    starts: np.ndarray,
    step: float,
    rows: int,
    shaking: tuple[Sequence[float], np.random.Generator] | None = None,
) -> np.ndarray:
    """From (B, d) to (B, rows, d). `shaking` gives each entry's factor of dW, and draws the dW."""

    def slope(y: np.ndarray) -> np.ndarray:
        return np.stack(rates(*y.T), -1)

    y, h, states = starts, step / SUBSTEPS, [starts]
    for _ in range(rows - 1):
        for _ in range(SUBSTEPS):
            a = slope(y)
            b = slope(y + h / 2 * a)
            c = slope(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c))
            if shaking:
                sizes, random = shaking
                y = y + random.normal(0, h**0.5, y.shape) * sizes
        states.append(y)
    return np.stack(states, 1)


def measured(rows: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """With a sensor's noise of this share of each column's deviation."""
    deviations = rows.reshape(-1, rows.shape[-1]).std(0)
    return rows + share * deviations * random.standard_normal(rows.shape)


def hopf(x: np.ndarray, y: np.ndarray, growth: float | np.ndarray = 0.5) -> list[np.ndarray]:
    radial = growth - x**2 - y**2
    return [radial * x - 1.5 * y, radial * y + 1.5 * x]


def van_der_pol(x: np.ndarray, v: np.ndarray, mu: float | np.ndarray = 1.0) -> list[np.ndarray]:
    return [v, mu * (1 - x**2) * v - x]


def pendulum(x: np.ndarray, v: np.ndarray, speed: float | np.ndarray = 1.0) -> list[np.ndarray]:
    return [v, -(speed**2) * np.sin(x) - 0.15 * v]
