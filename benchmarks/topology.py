"""Betti numbers and first eigenvalues of the 1-Laplacian, from 4,000 noisy random points."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsec import SECVectorField, analysis, datasets

from common import run, table

POINTS, NOISE = 4000, 0.01
Shape = Callable[[int], Tensor]


def _random(*shape: int, seed: int = 7) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def circle(n: int) -> Tensor:
    return normalize(_random(n, 2))


def sphere(n: int) -> Tensor:
    return normalize(_random(n, 3))


def torus(n: int) -> Tensor:
    return datasets.Torus().sample(n).points


def flat_torus(n: int) -> Tensor:
    return normalize(_random(n, 2, 2), dim=2).flatten(1)


def three_sphere(n: int) -> Tensor:
    return normalize(_random(n, 4))


def pretzel(n: int) -> Tensor:
    """Two tori, joined smoothly: where a soft minimum of the distances to two rings is 0.45."""

    def height(y: Tensor) -> Tensor:
        x, z = y[:, :1] - y.new_tensor([-1.1, 1.1]), y[:, 2:]
        distances = (x.hypot(y[:, 1:2]) - 1).hypot(z)
        return -(-distances / 0.15).logsumexp(1) * 0.15 - 0.45

    y = torch.from_numpy(np.random.default_rng(7).uniform(-1, 1, (40 * n, 3)) * [2.7, 1.6, 0.7])
    y = y[height(y).abs() < 0.03][:n]
    for _ in range(5):
        slope = torch.autograd.functional.jacobian(lambda y: height(y).sum(), y)
        y = y - height(y)[:, None] * slope / slope.square().sum(1, True)
    return y


def beside(*shapes: Shape) -> Shape:
    def points(n: int) -> Tensor:
        parts = [shape(n // len(shapes)) for shape in shapes]
        return torch.cat([pad(x, (0, 3 - x.shape[1])) + 4 * k for k, x in enumerate(parts)])

    return points


def turned(shape: Shape, columns: int) -> Shape:
    def points(n: int) -> Tensor:
        x = shape(n)
        return x @ torch.linalg.qr(_random(columns, x.shape[1])).Q.T

    return points


# With the Betti numbers, and the first nonzero eigenvalue where it is known.
SHAPES: dict[str, tuple[Shape, tuple[int, int], int | None]] = {
    "Circle": (circle, (1, 1), 1),
    "Sphere": (sphere, (1, 0), 2),
    "Torus": (torus, (1, 2), None),
    "Flat torus": (flat_torus, (1, 2), 1),
    "Genus 2": (pretzel, (1, 4), None),
    "3-sphere": (three_sphere, (1, 0), 3),
    "Three circles": (beside(circle, circle, circle), (3, 3), 1),
    "Sphere and torus": (beside(sphere, torus), (2, 2), None),
    "Sphere and circle": (beside(sphere, circle), (2, 1), 1),
    "Circle in 50 columns": (turned(circle, 50), (1, 1), 1),
    "Sphere in 50 columns": (turned(sphere, 50), (1, 0), 2),
    "Two tori in 20 columns": (turned(beside(torus, torus), 20), (2, 4), None),
}


def measure(name: str, device: torch.device) -> tuple[Any, ...]:
    """The arrows are zero, so only the points guide the fit."""
    shape, betti, first = SHAPES[name]
    points = shape(POINTS)
    points = (points + NOISE * _random(*points.shape, seed=8)).to(device)
    field = SECVectorField().fit(points, 0 * points)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        found = analysis.hodge_spectrum(field)
    seconds, value = time.process_time() - began, float(found.eigenvalues[found.betti[1]])
    warned = "yes" if caught else "no"
    return name, betti, found.betti, first, f"{value:.4f}", f"{found.gap:,.0f}", warned, seconds


def shapes(device: torch.device) -> None:
    """the default fit, with a deviation of 0.01 in every column"""
    header = (
        "Shape",
        "Betti numbers",
        "Found",
        "First nonzero eigenvalue",
        "Computed",
        "Gap",
        "Warned",
        "CPU seconds",
    )
    table(header, (measure(name, device) for name in SHAPES))


if __name__ == "__main__":
    run(__doc__, [shapes])
