"""Lyapunov exponents from 500 noisy arrows, with and without exact Jacobians, beside an MLP."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchsec import SECVectorField, datasets, metrics

from common import run, table
from peers import Velocity, plain_mlp

POINTS, NOISE = 500, 0.05
# The Jacobians' weight in the MLP's loss, with each misfit as an NMSE.
WEIGHTS = (1.0, 30.0, 1000.0)


def jacobians_of(velocity: Velocity, y: Tensor) -> Tensor:
    return torch.autograd.functional.jacobian(lambda y: velocity(y).sum(0), y).transpose(0, 1)


def _train(x: Tensor, v: Tensor, jacobians: Tensor, weight: float, steps: int) -> Velocity:
    """As `peers.mlp`, with batch 128, and with the Jacobian carried through the layers."""
    torch.manual_seed(0)
    (spread, centre), speed = torch.std_mean(x, 0), v.square().mean().sqrt()
    z, targets = ((x - centre) / spread).float(), (v / speed).float()
    slopes = (jacobians * spread / speed).mT.float()
    network, weight = plain_mlp(x.shape[1]).to(x.device), weight / float(slopes.square().mean())
    optimizer = torch.optim.Adam(network.parameters(), 1e-2, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for rows in torch.randint(len(x), (steps, 128), device=x.device):
        values, changes = z[rows], torch.eye(x.shape[1], device=x.device)
        for layer in network:
            if isinstance(layer, nn.Linear):
                changes = changes @ layer.weight.T
            else:
                gate = values.sigmoid()
                changes = changes * (gate * (1 + values * (1 - gate)))[:, None]
            values = layer(values)
        loss = (values - targets[rows]).square().mean()
        optimizer.zero_grad()
        (loss + weight * (changes - slopes[rows]).square().mean()).backward()
        optimizer.step()
        schedule.step()
    network.double().requires_grad_(False)
    return lambda y: network((y - centre) / spread) * speed


def mlp(x: Tensor, v: Tensor, jacobians: Tensor) -> Velocity:
    """The weight is chosen on a fifth of the data, by the product of the two errors."""
    cut = len(x) // 5

    def error(weight: float) -> float:
        model = _train(x[cut:], v[cut:], jacobians[cut:], weight, 2000)
        slopes = jacobians_of(model, x[:cut])
        return metrics.nmse(model(x[:cut]), v[:cut]) * metrics.nmse(slopes, jacobians[:cut])

    return _train(x, v, jacobians, min(WEIGHTS, key=error), 10_000)


METHODS: dict[str, Callable[[Tensor, Tensor, Tensor], Velocity]] = {
    "SEC, arrows alone": lambda x, v, _: SECVectorField().fit(x, v).velocity,
    "SEC, with Jacobians": lambda x, v, j: SECVectorField().fit(x, v, jacobians=j).velocity,
    "MLP, with Jacobians": mlp,
}


def exponents(velocity: Velocity, y: Tensor, step: float = 0.01, count: int = 1500) -> list[float]:
    """The mean over orbits from y, by RK4 and QR, the same for every method."""
    d, skipped = y.shape[1], count // 6
    frame, total = torch.eye(d).to(y).expand(len(y), d, d), 0
    for index in range(count):
        k1 = velocity(y)
        k2 = velocity(y + step / 2 * k1)
        k3 = velocity(middle := y + step / 2 * k2)
        y = y + step / 6 * (k1 + 2 * (k2 + k3) + velocity(y + step * k3))
        carried = torch.linalg.matrix_exp(step * jacobians_of(velocity, middle))
        frame, growth = torch.linalg.qr(carried @ frame)
        total += (index >= skipped) * growth.diagonal(dim1=1, dim2=2).abs().log().mean(0)
    return (total / (step * (count - skipped))).tolist()


def lorenz(device: torch.device) -> None:
    """500 points of the attractor, 5% noise on the arrows"""
    system = datasets.Lorenz()
    x, v = (part.to(device) for part in system.sample(POINTS, noise=NOISE))
    y, truth = (part.to(device) for part in system.sample(1000, seed=100))
    known, slopes = (jacobians_of(system.velocity, points) for points in (x, y))

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, method in {"The true field": lambda *_: system.velocity, **METHODS}.items():
            began = time.process_time()
            model = method(x, v, known)
            seconds, found = time.process_time() - began, exponents(model, y[:32])
            errors = metrics.nmse(model(y), truth), metrics.nmse(jacobians_of(model, y), slopes)
            yield name, *(f"{value:.3f}" for value in (*found, sum(found))), *errors, seconds

    header = (
        "Method",
        "First exponent",
        "Second",
        "Third",
        "Sum",
        "NMSE",
        "Jacobians' NMSE",
        "CPU seconds",
    )
    table(header, rows())


if __name__ == "__main__":
    run(__doc__, [lorenz])
