"""Runs of systems with known invariants, scored by error, drift and the change of energy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, spread
from scoreboard.methods.neural_ode import LONG_STAGES, neural_ode
from scoreboard.methods.ours import ours
from scoreboard.methods.projected import Told, projected_neural_ode, slopes
from scoreboard.orbits import Rates, measured, orbits

RUNS, ROWS, STEP, NOISE = 40, 100, 0.1, 0.02
TEST_RUNS, TEST_ROWS, LONG_ROWS = 16, 100, 3000
INERTIA = np.array([[2.0], [1.2], [0.8]])


def _none(*_: np.ndarray) -> list[np.ndarray]:
    return []


@dataclass(frozen=True)
class System:
    """Its functions take the state's entries. The first conserved quantity is the energy."""

    rates: Rates
    starts: Callable[[np.random.Generator, int], Sequence[np.ndarray]]
    constraints: Rates = _none
    conserved: Rates = _none

    def record(self, count: int, rows: int, random: np.random.Generator) -> np.ndarray:
        return orbits(self.rates, np.stack(self.starts(random, count), -1), STEP, rows)


def _ring(random: np.random.Generator, count: int, low: float, high: float) -> list[np.ndarray]:
    angle, radius = random.uniform(0, 2 * np.pi, count), random.uniform(low, high, count)
    return [radius * np.cos(angle), radius * np.sin(angle)]


def _directions(random: np.random.Generator, count: int) -> np.ndarray:
    vectors = random.normal(size=(3, count))
    return vectors / np.linalg.norm(vectors, axis=0)


def _cross(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    return np.cross(a, b, axis=0)


def _rod_starts(random: np.random.Generator, count: int) -> list[np.ndarray]:
    angle, spin = _ring(random, count, 0.5, 1.7)
    return [np.sin(angle), np.cos(angle), spin]


def _kepler_starts(random: np.random.Generator, count: int) -> list[np.ndarray]:
    x, y = _ring(random, count, 1.0, 1.4)
    spin = random.uniform(0.9, 1.1, count) * (x**2 + y**2) ** -0.75
    return [x, y, -spin * y, spin * x]


def _kepler(x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
    pull = (x**2 + y**2) ** -1.5
    return [u, v, -pull * x, -pull * y]


def _bob_starts(random: np.random.Generator, count: int) -> list[np.ndarray]:
    place = _directions(random, count) - [[0], [0], [1.2]]
    place /= np.linalg.norm(place, axis=0)
    return [*place, *_cross(place, _directions(random, count))]


def _bob(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, u: np.ndarray, v: np.ndarray, w: np.ndarray
) -> list[np.ndarray]:
    tension = u**2 + v**2 + w**2 - z
    return [u, v, w, -tension * x, -tension * y, -tension * z - 1]


def _top_starts(random: np.random.Generator, count: int) -> list[np.ndarray]:
    attitudes = Rotation.random(count, random).as_matrix().reshape(count, 9).T
    return [*_directions(random, count) * random.uniform(0.9, 1.3, count), *attitudes]


def _top(*y: np.ndarray) -> list[np.ndarray]:
    spin = np.array(y[:3]) / INERTIA
    return [rate for k in (0, 3, 6, 9) for rate in _cross(y[k : k + 3], spin)]


def _products(y: Sequence[np.ndarray], pairs: list[tuple[int, int]]) -> list[np.ndarray]:
    """Dot products of pairs of the state's triples."""
    return [sum(y[3 * i + k] * y[3 * j + k] for k in range(3)) for i, j in pairs]


def _orthogonality(*y: np.ndarray) -> list[np.ndarray]:
    pairs = [(i, j) for i in (1, 2, 3) for j in range(i, 4)]
    return [x - (i == j) for x, (i, j) in zip(_products(y, pairs), pairs, strict=True)]


def _top_conserved(*y: np.ndarray) -> list[np.ndarray]:
    energy = sum(x**2 / (2 * inertia) for x, inertia in zip(y, INERTIA[:, 0], strict=False))
    return [energy, *_products(y, [(0, 1), (0, 2), (0, 3)])]


def _spins(*y: np.ndarray) -> list[np.ndarray]:
    """Two coupled magnets in a field, with Landau-Lifshitz damping."""
    a, b, rates = np.array(y[:3]), np.array(y[3:]), []
    for own, field in ((a, 0.6 * b + [[0], [0], [1.0]]), (b, 0.6 * a + [[1.3], [0], [0]])):
        turn = _cross(own, field)
        rates += [*(turn - 0.05 * _cross(own, turn))]
    return rates


def _rotors(*y: np.ndarray) -> list[np.ndarray]:
    """Three phase oscillators, each as a cosine and a sine."""
    angles = np.arctan2(y[1::2], y[::2])
    pulls = 0.5 * np.sin(np.roll(angles, 1, 0) - angles) + 0.3 * np.cos(2 * angles)
    speeds = np.array([[0.9], [1.7], [-1.3]]) + pulls
    return [rate for k, w in enumerate(speeds) for rate in (-w * y[2 * k + 1], w * y[2 * k])]


def _height(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * x) * np.cos(y)


def _hills(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
    """Van der Pol's oscillator, lifted to a surface."""
    u, v = y, 0.3 * (1 - x**2) * y - x
    return [u, v, 1.5 * np.cos(1.5 * x) * np.cos(y) * u - np.sin(1.5 * x) * np.sin(y) * v]


SYSTEMS = {
    "pendulum": System(
        lambda x, v: [v, -np.sin(x)],
        lambda random, count: _ring(random, count, 0.4, 1.8),
        conserved=lambda x, v: [v**2 / 2 - np.cos(x)],
    ),
    "predators": System(
        lambda x, y: [x * (1.5 - y), y * (x - 1)],
        lambda random, count: np.exp(_ring(random, count, 0.2, 0.8)) * [[1], [1.5]],
        conserved=lambda x, y: [x - np.log(x) + y - 1.5 * np.log(y)],
    ),
    "kepler": System(
        _kepler,
        _kepler_starts,
        conserved=lambda x, y, u, v: [(u**2 + v**2) / 2 - (x**2 + y**2) ** -0.5, x * v - y * u],
    ),
    "henon-heiles": System(
        lambda x, y, u, v: [u, v, -x - 2 * x * y, y**2 - y - x**2],
        lambda random, count: [*_ring(random, count, 0.1, 0.3), *_ring(random, count, 0.1, 0.35)],
        conserved=lambda x, y, u, v: [(x**2 + y**2 + u**2 + v**2) / 2 + x**2 * y - y**3 / 3],
    ),
    "rod": System(
        lambda x, y, w: [y * w, -x * w, -x],
        _rod_starts,
        lambda x, y, w: [x**2 + y**2 - 1],
        lambda x, y, w: [w**2 / 2 - y],
    ),
    "spherical-pendulum": System(
        _bob,
        _bob_starts,
        lambda *y: [_products(y, [(0, 0)])[0] - 1, *_products(y, [(0, 1)])],
        lambda x, y, z, u, v, w: [(u**2 + v**2 + w**2) / 2 + z, x * v - y * u],
    ),
    "top": System(_top, _top_starts, _orthogonality, _top_conserved),
    "magnets": System(
        _spins,
        lambda random, count: [*_directions(random, count), *_directions(random, count)],
        lambda *y: [x - 1 for x in _products(y, [(0, 0), (1, 1)])],
    ),
    "rotors": System(
        _rotors,
        lambda random, count: [x for _ in range(3) for x in _ring(random, count, 1, 1)],
        lambda *y: [y[k] ** 2 + y[k + 1] ** 2 - 1 for k in (0, 2, 4)],
    ),
    "hills": System(
        _hills,
        lambda random, count: [*(place := _ring(random, count, 0.2, 2.4)), _height(*place)],
        lambda x, y, z: [z - _height(x, y)],
    ),
}


def judge(system: System, forecast: Forecaster, starts: np.ndarray, truth: np.ndarray) -> Scores:
    long, size = forecast(starts, LONG_ROWS), spread(truth)
    errors = np.square(long[:, : truth.shape[1]] - truth).sum(-1)
    scores = {"error": float(np.sqrt(errors.mean()) / size)}

    def typical(values: np.ndarray) -> float:
        """The median over the orbits of each one's largest. A lost orbit's is infinite."""
        return float(np.median(np.where(np.isfinite(values), np.abs(values), np.inf).max(1)))

    if system.constraints is not _none:
        lengths = np.linalg.norm(slopes(system.constraints, truth), axis=-1).mean((0, 1))
        gaps = np.stack(system.constraints(*np.moveaxis(long, -1, 0)), -1) / lengths
        scores["drift"] = typical(np.linalg.norm(gaps, axis=-1)) / size
    if system.conserved is not _none:
        first, later = (system.conserved(*np.moveaxis(x, -1, 0))[0] for x in (starts, long))
        scores["energy"] = typical(later - first) / float(np.ptp(first))
    return scores


def problem(system: System, seed: int = 0) -> Forecasting:
    random = np.random.default_rng(seed)
    train = measured(system.record(RUNS, ROWS, random), NOISE, random)
    test = system.record(TEST_RUNS, 1 + TEST_ROWS, random)

    def invariants(*y: np.ndarray) -> list[np.ndarray]:
        return [*system.constraints(*y), *system.conserved(*y)]

    training = Told(list(train), STEP, 1, TEST_ROWS, invariants=invariants)
    return Forecasting(training, test[:, :1], test[:, 1:], partial(judge, system))


def _measures(system: System) -> tuple[Measure, ...]:
    kinds = {"error": system.rates, "drift": system.constraints, "energy": system.conserved}
    return tuple(Measure(name) for name, functions in kinds.items() if functions is not _none)


PEERS = {
    "neural_ode": partial(neural_ode, stages=LONG_STAGES),
    "projected_ode": projected_neural_ode,
}
CASES = [
    Case(f"geometry/{name}", "geometry", partial(problem, system), _measures(system), ours, PEERS)
    for name, system in SYSTEMS.items()
]
