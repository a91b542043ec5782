"""Accuracy, drift, time and peak memory of the default fit and its peers, on the same data."""

import importlib
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec import SECVectorField, datasets, metrics

import peers
from common import TORUS, drift, isolated, peak_gigabytes, placed, run, table, timed

OUTPUT = Path("out/bench")
CLEAN, NOISY, WIND = "Torus, clean", "Torus, 10% noise", "Wind"
METHODS = {
    "SEC": peers.sec,
    "MLP": peers.mlp,
    "Kernel ridge": peers.kernel_ridge,
    "PySINDy": peers.sindy,
    "By component": peers.by_component,
}
IMPORTS = {"Kernel ridge": "sklearn.kernel_ridge", "PySINDy": "pysindy", "MLP": "torch._dynamo"}


@dataclass(frozen=True)
class Problem:
    train: datasets.Arrows
    test: datasets.Arrows
    distance: Callable[[Tensor], Tensor] | None
    step: float = 0.02


@dataclass(frozen=True)
class Result:
    method: str
    nmse: float
    drift: float | None
    seconds: float
    gigabytes: float


def torus_problem(**noise: float) -> Problem:
    return Problem(TORUS.sample(4000, **noise), TORUS.sample(3000, seed=100), TORUS.distance)


def lifted_problem(dim: int, noise: float = 0.0) -> Problem:
    random = np.random.default_rng(0)
    weights = torch.from_numpy(random.normal(0, 0.5, (3, dim)))
    phases = torch.from_numpy(random.uniform(0, 2 * np.pi, dim))

    def lift(points: Tensor, velocities: Tensor) -> datasets.Arrows:
        angles = points @ weights + phases
        return datasets.Arrows(angles.sin(), angles.cos() * (velocities @ weights))

    points, velocities = lift(*TORUS.sample(10_000))
    errors = torch.from_numpy(random.standard_normal(points.shape))
    noisy = velocities + noise * velocities.square().mean().sqrt() * errors
    return Problem(datasets.Arrows(points, noisy), lift(*TORUS.sample(3000, seed=100)), None)


def wind_problem() -> Problem:
    return Problem(*datasets.load_wind().split(4000, 3000), datasets.RigidBody().distance, 0.001)


def measure(method: str, make: Any, options: dict[str, Any], device: torch.device) -> Result:
    problem = make(**options)
    train, test = placed(problem.train, device), placed(problem.test, device)
    # Nobody is charged for imports, or for the start of the linear algebra libraries.
    importlib.import_module(IMPORTS.get(method, "torch"))
    peers.sec(*placed(datasets.Circle().sample(100), device))
    extra = [SECVectorField().fit(*train).basis] if method == "By component" else []
    velocity, seconds = timed(lambda: METHODS[method](*train, *extra))
    gigabytes, nmse = peak_gigabytes(), metrics.nmse(velocity(test.points), test.velocities)
    if problem.distance is None:
        return Result(method, nmse, None, seconds, gigabytes)
    wander = drift(velocity, test.points[:16], problem.distance, problem.step)
    return Result(method, nmse, wander, seconds, gigabytes)


def compare(name: str, methods: Any, device: torch.device, make: Any, **options: Any) -> None:
    results = []

    def rows() -> Iterator[tuple[Any, ...]]:
        for method in methods:
            results.append(asdict(isolated(measure, method, make, options, device)))
            yield name, *results[-1].values()

    table(("Data", "Method", "NMSE", "Drift", "Seconds", "Peak GB"), rows())
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / f"{name}.json").write_text(json.dumps(results, indent=2))


def clean(device: torch.device) -> None:
    """the Stepanoff flow, 4,000 random points"""
    compare(CLEAN, METHODS, device, torus_problem)


def noisy(device: torch.device) -> None:
    """the same with 10% noise; then with 5%, and a deviation of 0.02 on the points"""
    compare(NOISY, METHODS, device, torus_problem, noise=0.1)
    noises = {"noise": 0.05, "point_noise": 0.02}
    compare("Torus, noisy points", ["SEC", "MLP"], device, torus_problem, **noises)


def wind(device: torch.device) -> None:
    """the global wind, 4,000 points"""
    compare(WIND, METHODS, device, wind_problem)


def lifted(device: torch.device) -> None:
    """the torus lifted by sin(y W + b), 10,000 points"""
    methods = ["SEC", "MLP", "By component"]
    compare("Torus in 100 columns", methods, device, lifted_problem, dim=100)
    compare("In 100, 10% noise", methods, device, lifted_problem, dim=100, noise=0.1)
    compare("In 1,000, 10% noise", methods[:2], device, lifted_problem, dim=1000, noise=0.1)


def paper(device: torch.device) -> None:
    """R² of `Galerkin` on the paper's six systems, as examples/paper.py prints it"""
    script = Path(__file__).parent.parent / "examples" / "paper.py"
    printed = subprocess.run([sys.executable, script], check=True, capture_output=True, text=True)
    rows = map(str.split, printed.stdout.splitlines()[1:])
    table(("System", "Paper", "Ours", "Ours, off the grid"), rows)


def plot(device: torch.device) -> None:
    """accuracy against time, from the results above"""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for ax, name in zip(axes, (CLEAN, NOISY, WIND), strict=True):
        # Regression by component borrows its basis, so its time is not comparable.
        for k, result in enumerate(json.loads((OUTPUT / f"{name}.json").read_text())[:4]):
            fill = None if result["drift"] < 0.1 else "none"
            point = result["seconds"], result["nmse"]
            ax.plot(*point, "osD^"[k], ms=9, mew=1.8, mfc=fill, label=result["method"])
        ax.set(title=name, xlabel="seconds, with any tuning", xscale="log", xlim=(0.1, 100))
        ax.set_yscale("log" if name == CLEAN else "linear")
        ax.margins(0.15)
        ax.set_ylim(bottom=None if name == CLEAN else 0)
    axes[0].set_ylabel("held-out NMSE")
    title = "Hollow: orbits leave the manifold by more than 0.1"
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        title=title,
        frameon=False,
    )
    figure.savefig(OUTPUT / "accuracy.png", dpi=90)
    print(f"Saved {OUTPUT / 'accuracy.png'}")


if __name__ == "__main__":
    run(__doc__, [clean, noisy, wind, lifted, paper, plot])
