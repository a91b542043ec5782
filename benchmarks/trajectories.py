"""Forecasts from recordings: the default fit's error, its time, and whether orbits stay bounded."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchsec import PCA, Delay, SECVectorField, Standardize, datasets, metrics

from common import run, table, timed

HEADER = ("Case", "Score", "Fit, s", "Reach")
WALKING_COORDINATES = [
    [PCA(3)],
    [PCA(5)],
    [PCA(5), Standardize()],
    [PCA(5), Delay(2, 2)],
    [PCA(8)],
    [PCA(12)],
    [PCA(16)],
]


def fit(states: Any, step: float, **options: Any) -> tuple[SECVectorField, float]:
    return timed(lambda: SECVectorField().fit_trajectories(states, step, **options))


@torch.no_grad()
def reach(field: SECVectorField, starts: Tensor, duration: float, step: float) -> float:
    """The orbits' greatest distance from the data's centre, over the data's own."""
    centre, y, furthest = field.basis.centre, starts, 0.0
    times = step * torch.arange(1001, dtype=starts.dtype, device=starts.device)
    for _ in range(int(np.ceil(duration / (1000 * step)))):
        orbits = odeint(field, y, times, method="rk4")
        y = orbits[-1]
        furthest = max(furthest, metrics.drift(orbits, lambda x: (x - centre).norm(dim=-1)))
    return furthest / float((field.basis.points - centre).norm(dim=1).max())


def pendulum(device: torch.device) -> None:
    """piece 1 from its first state; mean distance over the largest norm of the state"""
    data = datasets.load_pendulum()
    train, test = [data.runs[k].to(device) for k in (0, 2, 3, 5)], data.runs[1].to(device)
    field, seconds = fit(train, data.step)
    predicted = field.forecast(test[0], data.step * np.arange(len(test)))
    score = float((predicted - test).norm(dim=1).mean() / test.norm(dim=1).max())
    bound = reach(field, test[:400:50], 100 * data.step * sum(map(len, train)), 0.03)
    table(HEADER, [("Pendulum", score, seconds, bound)])


def walking_error(field: SECVectorField, runs: Tensor, step: float) -> float:
    first = field.coordinates.n_past
    predicted = field.forecast(runs[:, : first + 1], step * np.arange(runs.shape[1] - first))
    return float((predicted[:, -297:] - runs[:, -297:]).square().mean())


def walking(device: torch.device) -> None:
    """MSE over the last 297 frames of the test runs, in all 50 columns"""
    data = datasets.load_walking()
    train, validation, test = (x.to(device) for x in (data.train, data.validation, data.test))
    fits = [fit(train, data.step, coordinates=steps) for steps in WALKING_COORDINATES]
    scores = [walking_error(field, validation, data.step) for field, _ in fits]
    names = [" + ".join(map(str, steps)) for steps in WALKING_COORDINATES]
    rows = zip(names, scores, (seconds for _, seconds in fits), strict=True)
    table(("Coordinates", "Validation MSE", "Fit, s"), rows)
    print()

    def tested() -> Iterator[tuple[Any, ...]]:
        for k, why in ((1, "fixed"), (int(np.argmin(scores)), "best on validation")):
            field, seconds = fits[k]
            starts = field.coordinates(test)[:, 0]
            bound = reach(field, starts, 100 * data.step * train[:, :, 0].numel(), 0.03)
            yield f"{names[k]}, {why}", walking_error(field, test, data.step), seconds, bound
        yield (
            "The training runs' mean pose",
            float((test - train.mean((0, 1)))[:, 3:].square().mean()),
            None,
            None,
        )

    table(HEADER, tested())


def lorenz(device: torch.device) -> None:
    """median time until the error passes 0.4 spreads; with noise, the worst deviation's error"""
    system = datasets.Lorenz()
    states = system.sample(20_000, grid=True).points
    starts, times = system.sample(64, seed=1).points, torch.arange(0, 25, 0.02).double()
    spread = float(states.var(0).sum().sqrt())

    def rows() -> Iterator[tuple[Any, ...]]:
        field, seconds = fit(states.to(device), 0.01)
        predicted = field.forecast(starts[:, None].to(device), times).transpose(0, 1).cpu()
        valid = metrics.valid_time(predicted, system.orbit(starts, times), times, 0.4 * spread)
        bound = reach(field, starts[:4].to(device), 20_000, 0.04)
        yield "Lorenz", float(valid.median()), seconds, bound
        long = torch.arange(0, 500, 0.05).double()
        truth = system.orbit(starts[:8], long).std((0, 1))
        for seed in range(3):
            noise = np.random.default_rng(seed).standard_normal(states.shape)
            noisy = states + 0.01 * states.std(0) * torch.from_numpy(noise)
            field, seconds = fit(noisy.to(device), 0.01)
            ours = field.forecast(starts[:8, None].to(device), long).std(1).cpu()
            bound = reach(field, starts[:4].to(device), 20_000, 0.04) if seed == 0 else None
            yield f"1% noise, seed {seed}", float((ours / truth - 1).abs().max()), seconds, bound

    table(HEADER, rows())


if __name__ == "__main__":
    run(__doc__, [pendulum, walking, lorenz])
