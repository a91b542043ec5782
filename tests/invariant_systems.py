"""Systems whose constraints and conserved quantities are known."""

import torch
from torchdiffeq import odeint

from helpers import normal, tensor


def shaken(rows, noise, seed=7):
    return rows + noise * normal(*rows.shape, seed=seed)


def sphere(count, columns, seed=0):
    return torch.nn.functional.normalize(normal(count, columns, seed=seed))


def torus(count, dim, seed=0):
    return sphere(count * dim, 2, seed).reshape(count, -1)


def solve(rates, starts, rows, step=0.1):
    times = step * tensor(range(rows))
    return odeint(lambda t, y: rates(y), starts, times, method="rk4").transpose(0, 1)


def planar(rates, starts, rows):
    return solve(lambda y: torch.stack(rates(*y.unbind(-1)), -1), starts, rows)


def swings(damping=0.0, rows=150):
    starts = torch.linspace(0.4, 2.5, 12).double().outer(tensor([1, 0]))
    return planar(lambda x, v: (v, -x.sin() - damping * v), starts, rows)


def energy(y):
    return y[..., 1] ** 2 / 2 - y[..., 0].cos()


def top(y):
    vectors = y.unflatten(-1, (4, 3))
    return torch.linalg.cross(vectors, vectors[..., :1, :] * tensor([0.5, 0.9, 1.4])).flatten(-2)


def throws(count, seed=0):
    turns = 3 * normal(count, 3, 3, seed=seed + 1)
    momenta = sphere(count, 3, seed) * torch.linspace(0.7, 1.3, count)[:, None]
    return torch.cat([momenta, torch.matrix_exp(turns - turns.mT).flatten(1)], 1)
