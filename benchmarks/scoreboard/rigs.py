"""Small simulated rigs. Each has a trait that measured ones often have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Signal = Callable[[np.ndarray], np.ndarray]  # of time, in rows
Excitation = Callable[[np.random.Generator, int], Signal]  # draws a signal for so many rows
SUBSTEPS = 8  # of Runge-Kutta in a row: its error is then far below the noise
SETTLING = 100  # rows before a record begins, so that it does not begin at rest


def sines(slowest: float, fastest: float, size: float = 1.0, mean: float = 0.0) -> Excitation:
    """Forty random sines with periods, in rows, between these two. `size` is their deviation."""

    def draw(random: np.random.Generator, rows: int) -> Signal:
        speeds = 2 * np.pi / np.exp(random.uniform(np.log(fastest), np.log(slowest), 40))
        phases = random.uniform(0, 2 * np.pi, 40)
        return lambda t: mean + size * np.sin(t[..., None] * speeds + phases).sum(-1) / 20**0.5

    return draw


def stairs(
    shortest: int, longest: int, low: float, high: float, binary: bool = False
) -> Excitation:
    """Random levels, each held for a random number of rows."""

    def draw(random: np.random.Generator, rows: int) -> Signal:
        ends = np.cumsum(random.integers(shortest, longest + 1, rows))
        levels = np.resize([low, high], rows) if binary else random.uniform(low, high, rows)
        # A substep's times, (..., 3), all take the level at its middle: jumps fall on its ends.
        return lambda t: levels[np.searchsorted(ends, t[..., 1:2], "right")] + 0 * t

    return draw


@dataclass(frozen=True)
class Rig:
    rates: Callable[..., Sequence[float]]  # of the state's entries, then the inputs
    start: tuple[float, ...]
    sensor: Callable[[np.ndarray], np.ndarray]  # states (T, n) to outputs (T, d)
    excitations: tuple[Excitation, ...]
    step: float
    rows: int
    history_rows: int
    noise: float  # as a share of each output's deviation
    dead_rows: int = 0

    def record(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The outputs without noise, (T, d), and the inputs, (T, k)."""
        total, h = SETTLING + self.rows, self.step / SUBSTEPS
        signals = [draw(random, total) for draw in self.excitations]
        times = (np.arange(total * SUBSTEPS)[:, None] + [0, 0.5, 1]) / SUBSTEPS
        inputs = np.stack([signal(times)[::SUBSTEPS, 0] for signal in signals], -1)
        felt = np.stack([signal(times - self.dead_rows) for signal in signals], -1)
        states = [np.array(self.start, float)]
        for first, middle, last in felt:
            x = states[-1]
            k1 = np.array(self.rates(*x, *first))
            k2 = np.array(self.rates(*(x + h / 2 * k1), *middle))
            k3 = np.array(self.rates(*(x + h / 2 * k2), *middle))
            k4 = np.array(self.rates(*(x + h * k3), *last))
            states.append(x + h / 6 * (k1 + 2 * (k2 + k3) + k4))
        return self.sensor(np.array(states[:-1:SUBSTEPS]))[SETTLING:], inputs[SETTLING:]


def _linear(x: float, v: float, force: float, u: float) -> Sequence[float]:
    """A resonance behind a lag. The linear peer has the right form."""
    return v, force - x - 0.3 * v, 1.5 * (u - force)


def _friction(x: float, v: float, u: float) -> Sequence[float]:
    """A mass on a spring, with dry friction."""
    return v, u - x - 0.15 * v - 0.35 * np.tanh(v / 0.05)


def _carriage(x: float, v: float, u: float) -> Sequence[float]:
    """A motor moves a carriage against friction. Nothing pulls it back: it integrates."""
    return v, u - v - 0.15 * np.tanh(v / 0.05)


def _amplifier(x: float, v: float, u: float) -> Sequence[float]:
    """An amplifier that clips, before a damped resonance."""
    return v, min(max(u, -0.8), 1.0) - x - 0.7 * v


def _heater(sensor: float, plate: float, u: float) -> Sequence[float]:
    """The power goes as the voltage squared, and the plate radiates."""
    return (plate - sensor) / 20, (60 * u**2 - (plate - 20) - 0.01 * (plate - 20) ** 2) / 80


def _dryer(air: float, coil: float, u: float) -> Sequence[float]:
    """Warm air that reaches its sensor late."""
    return (coil - air) / 0.2, (u - coil) / 0.45


def _basins(left: float, right: float, a: float, b: float) -> Sequence[float]:
    """Two basins with a pump each, which drain by Torricelli's law and leak into each other."""
    leak = 0.03 * (left - right)
    return 0.06 * (a - max(left, 0) ** 0.5) - leak, 0.04 * (b - max(right, 0) ** 0.5) + leak


def _belt(speed: float, stretch: float, motor: float, u: float) -> Sequence[float]:
    """A pulley on an elastic belt. Its counter cannot tell the direction."""
    return 150 * stretch - 5 * speed, motor - speed, 4 * (u - motor)


def _swing(angle: float, speed: float, u: float) -> Sequence[float]:
    """A pendulum that a torque swings far enough to soften."""
    return speed, u - np.sin(angle) - 0.35 * speed


def _first(states: np.ndarray) -> np.ndarray:
    return states[:, :1]


def _all(states: np.ndarray) -> np.ndarray:
    return states


def _unsigned(states: np.ndarray) -> np.ndarray:
    return np.abs(states[:, :1])


PUMPS = stairs(10, 50, 0.4, 1.6), sines(300, 20, 0.25, 1.0)
# Rates, start, sensor, inputs, step, rows, rows of history, noise.
RIGS = {
    "linear": Rig(_linear, (0, 0, 0), _first, (sines(200, 8),), 0.3, 1000, 50, 0.05),
    "friction": Rig(_friction, (0, 0), _first, (sines(200, 12, 0.7),), 0.25, 1500, 20, 0.02),
    "integrator": Rig(_carriage, (0, 0), _first, (sines(400, 15),), 0.15, 2000, 20, 0.005),
    "saturation": Rig(_amplifier, (0, 0), _first, (sines(150, 10),), 0.35, 800, 10, 0.03),
    "staircase": Rig(_heater, (30, 30), _first, (stairs(8, 30, 0, 1),), 6.0, 400, 10, 0.02),
    "dead-time": Rig(_dryer, (5, 5), _first, (stairs(2, 14, 3, 7, True),), 0.08, 600, 20, 0.03, 6),
    "two-by-two": Rig(_basins, (1, 1), _all, PUMPS, 3.0, 1200, 10, 0.03),
    "rectified": Rig(_belt, (0, 0, 0), _unsigned, (stairs(5, 20, -1, 2),), 0.04, 500, 10, 0.03),
    "swing": Rig(_swing, (0, 0), _all, (sines(100, 10, 0.35),), 0.35, 300, 10, 0.03),
}
