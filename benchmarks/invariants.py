"""How often `Invariants` counts right, and how long it takes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from scoreboard.groups import flows
from scoreboard.groups.geometry import SYSTEMS
from scoreboard.orbits import hopf, measured, orbits, pendulum

from torchsec import Invariants, datasets

from common import run, table, timed
from peers import mlp

NOISES, SEED = (0.0, 0.01, 0.03), 11
# Independent constraints and conserved quantities. The hills are no polynomial's level set.
COUNTS = {
    **dict.fromkeys(["pendulum", "predators", "henon-heiles"], (0, 1)),
    **{"kepler": (0, 3), "rod": (1, 1), "spherical-pendulum": (2, 2), "top": (6, 4)},
    **{"magnets": (2, 0), "rotors": (3, 0), "hills": (1, 0)},
}
Cases = Iterable[tuple[np.ndarray, tuple[int, int]]]


def _spheres(random: np.random.Generator, count: int, copies: int, dim: int) -> np.ndarray:
    points = random.normal(size=(count, copies, dim + 1))
    return (points / np.linalg.norm(points, axis=2, keepdims=True)).reshape(count, -1)


def _manifolds(random: np.random.Generator) -> Cases:
    for copies, dim in [*((k, 1) for k in range(1, 7)), (1, 2), (1, 5), (1, 9)]:
        yield _spheres(random, 3000, copies, dim), (copies, 0)
    yield datasets.Torus().sample(3000, seed=SEED).points.numpy(), (1, 0)


def _systems(random: np.random.Generator) -> Cases:
    return ((SYSTEMS[name].record(40, 100, random), truth) for name, truth in COUNTS.items())


def _dissipative(random: np.random.Generator) -> Cases:
    starts = random.uniform(-1, 1, (24, 2)) * (2.2, 0.6)
    for damping in (0.001, 0.003, 0.01, 0.1):
        yield orbits(lambda x, v, k=damping: [v, -np.sin(x) - k * v], starts, 0.1, 200), (0, 0)
    for rates in (hopf, pendulum):
        yield orbits(rates, starts, 0.1, 200), (0, 0)
        yield orbits(rates, starts, 0.1, 200, ((0.1, 0.1), random)), (0, 0)


def _attractors(_: np.random.Generator) -> Cases:
    for name in flows.FLOWS:
        rows = flows.simulate(name)[0][:20_000:4]
        yield from ((x, (0, 0)) for x in (rows, rows.reshape(50, 100, -1)))


def _clouds(random: np.random.Generator) -> Cases:
    for d in (2, 3, 6, 12):
        ball = _spheres(random, 3000, 1, d + 1)[:, :d]
        clouds = random.normal(size=(3000, d)), random.uniform(size=(3000, d)), ball
        yield from ((x, (0, 0)) for x in (*clouds, random.standard_t(2, (3000, d))))


def _clusters(random: np.random.Generator) -> Cases:
    for d, count in ((2, 3), (3, 3), (3, 5)):
        centres = random.normal(size=(count, d))
        yield centres.repeat(600, 0) + 0.02 * random.normal(size=(600 * count, d)), (0, 0)


def counts(device: torch.device) -> None:
    """each with noise of 0, 1% and 3% of the columns' standard deviations"""
    kinds = {
        "Points on tori of dimension 1 to 6, and on spheres of 2, 5 and 9": _manifolds,
        "Runs of the scoreboard's ten systems with invariants": _systems,
        "Damped and noise-driven runs, down to a damping of 0.001": _dissipative,
        "The scoreboard's twelve chaotic flows, as points and as short runs": _attractors,
        "Normal, uniform and heavy-tailed clouds in 2 to 12 columns": _clouds,
        "Three or five tight clusters": _clusters,
    }

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, cases in kinds.items():
            random, excess = np.random.default_rng(SEED), []
            for states, truth in cases(random):
                for noise in NOISES:
                    found = Invariants().fit(measured(states, noise, random))
                    excess.append(np.subtract((found.n_constraints, found.n_conserved), truth))
            false = sum(x.sum() > 0 or x[0] > 0 for x in excess)
            right = sum(not x.any() for x in excess)
            yield name, len(excess), right, len(excess) - right - false, false

    table(("Data", "Fits", "Right counts", "Too few", "Too many"), rows())


def seconds(device: torch.device) -> None:
    """10,000 rows in 12 columns, with 1% noise"""
    random = np.random.default_rng(SEED)
    points, runs = _spheres(random, 10_000, 6, 1), SYSTEMS["top"].record(100, 100, random)
    points, runs = (torch.from_numpy(measured(x, 0.01, random)).to(device) for x in (points, runs))
    works = {
        "Invariants of points on a six-torus": lambda: Invariants().fit(points),
        "Invariants of 100 runs of the top": lambda: Invariants().fit(runs),
        "The MLP's 10,000 steps on those points": lambda: mlp(points, points.roll(1, 1)),
    }
    table(("Work", "Seconds"), ((name, timed(work)[1]) for name, work in works.items()))


if __name__ == "__main__":
    run(__doc__, [counts, seconds])
