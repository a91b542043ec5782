"""The problems of benchmarks/accuracy.py with the peers that it gives them, scored by NMSE.

That script and its peers reach into torchsec, so they are imported only when a case runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from torch import Tensor

from scoreboard.case import Case, Measure, Scores
from scoreboard.methods.ours import described
from torchsec import SECVectorField, datasets, metrics

Velocity = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Regression:
    training: datasets.Arrows
    points: Tensor
    truth: Tensor

    def score(self, model: Velocity) -> Scores:
        return {"NMSE": float(metrics.nmse(model(self.points), self.truth))}


def problem(maker: str, **options: float) -> Regression:
    made = getattr(import_module("accuracy"), maker)(**options)
    return Regression(made.train, *made.test)


def ours(training: datasets.Arrows) -> Velocity:
    field = SECVectorField().fit(*training)
    return described(field, field.velocity)


def peer(name: str, training: datasets.Arrows) -> Velocity:
    return getattr(import_module("peers"), name)(*training)


ALL = {name: partial(peer, name) for name in ("kernel_ridge", "mlp", "sindy")}
MLP = {"mlp": ALL["mlp"]}  # the others cannot be tuned in minutes on 10,000 wide rows
torus, lifted = partial(problem, "torus_problem"), partial(problem, "lifted_problem")

CASES = [
    Case(f"arrows/{name}", "arrows", load, (Measure("NMSE"),), ours, peers, quick=peers is ALL)
    for name, load, peers in (
        ("torus", torus, ALL),
        ("torus-noise", partial(torus, noise=0.1), ALL),
        ("torus-point-noise", partial(torus, noise=0.05, point_noise=0.02), ALL),
        ("wind", partial(problem, "wind_problem"), ALL),
        ("d100", partial(lifted, dim=100), MLP),
        ("d100-noise", partial(lifted, dim=100, noise=0.1), MLP),
        ("d1000-noise", partial(lifted, dim=1000, noise=0.1), MLP),
    )
]
