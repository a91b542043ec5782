"""Recordings of known systems, for the tests of cleaning."""

from functools import cache

import numpy as np
from scipy.integrate import odeint

N = 1200
# Rates, start and step.
SYSTEMS = {
    "cycle": (lambda x, v: (v, (1 - x * x) * v - x), [2, 0], 0.05),
    "lorenz": (
        lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z),
        [1, 5, 20],
        0.01,
    ),
    "prey": (lambda a, b: (a * (1.5 - b), b * (a - 3)), [10, 5], 0.05),
    "relaxation": (lambda x, v: (v, 10 * (1 - x * x) * v - x), [2, 0], 0.1),
    "neuron": (
        lambda x, y, z: (
            y - x**3 + 3 * x * x - z + 3.2,
            1 - 5 * x * x - y,
            0.024 * (x + 1.6 - z / 4),
        ),
        [-1, -5, 3],
        0.5,
    ),
    "pulses": (lambda x, y, z: (-y - z, x + 0.1 * y, 0.1 + z * (x - 14)), [10, 5, 0], 0.2),
    "ring-down": (lambda x, v: (v, -x - 0.3 * v), [0, 1], 0.5),
    "stiff": (lambda a, b: (-30 * a, 30 * a - 0.1 * b), [1, 0], 0.1),
    "rotor": (lambda a, w: (w, 1.3 - np.sin(a) - 0.6 * w), [0, 2], 0.05),
}


@cache
def orbit(system):
    rates, start, step = SYSTEMS[system]
    return odeint(lambda y, t: rates(*y), start, step * np.arange(N), rtol=1e-9, atol=1e-11)


def record(system, noise=0.0, seed=1):
    rows = orbit(system)
    return rows + noise * rows.std(0) * np.random.default_rng(seed).standard_normal(rows.shape)
