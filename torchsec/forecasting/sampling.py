"""Possible futures, and the field as a stochastic differential equation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsec.filtering.kalman import matrix_root
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.flow import Flow
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.integration import most_steps
from torchsec.forecasting.prediction import Prediction
from torchsec.support.errors import require_memory
from torchsec.support.progress import progress
from torchsec.tensors.arrays import CPU, plain_tensors


def _drawn(flow: Flow, known: Forecaster, random: np.random.Generator) -> Flow:
    """With coefficients from their posterior."""
    if not known.table_draws.numel():
        return flow
    weights = random.standard_normal(len(known.table_draws))
    table, trend = (
        torch.from_numpy(np.tensordot(weights, packed(draws), 1))
        for draws in (known.table_draws, known.trend_draws)
    )
    flow = flow._replace(table=flow.table + table)
    if flow.trend is None or not trend.numel():
        return flow
    return flow._replace(trend=flow.trend + trend)


def sampled_rows(prediction: Prediction, n: int, generator: torch.Generator | None) -> Tensor:
    """(n, ..., T, m), by Strang splitting: a step's noise is added in its middle."""
    field, known, like = prediction.field, prediction.field.forecaster, prediction.rows
    shape = n, *like.shape[:-1], prediction.start.state.shape[-1]
    size = math.prod(shape) + 3 * n * like.numel()
    require_memory(size, f"{n:,} samples", "Lower n, or ask for fewer times")
    device = CPU if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    random, diffusion = np.random.default_rng(seed), packed(known.diffusion)
    with plain_tensors(CPU):
        flow, chain, starts, covariances, schedule = prediction.problem()
        gaps = np.diff(schedule.knots)
        n_steps = np.ceil(gaps / known.longest_step) if diffusion.any() else np.ones_like(gaps)
        width = 4 * len(starts) * (shape[-1] + field.terms.n_inputs)
        times, signal, wanted = schedule.subdivided(2 * n_steps, width)
        sizes = np.zeros((len(times), 1))  # of the Wiener process's increments
        sizes[1::2, 0] = np.sqrt(np.diff(times[::2]))
        roots, most = matrix_root(covariances), most_steps(field, times)
        futures = np.empty((n, len(starts), *shape[-2:]))
        for k in progress(range(n), "sampling"):
            integrator = Integrator(_drawn(flow, known, random), known.tolerance)
            states = starts + (roots @ random.standard_normal((*starts.shape, 1)))[..., 0]
            jumps = (
                sizes * random.standard_normal((len(starts), len(times), shape[-1])) @ diffusion.T
            )
            orbits = integrator.follow(states, times, signal, most_steps=most, jumps=jumps)
            futures[k] = orbits.states[:, wanted]
        if not np.isfinite(futures).all():
            raise RuntimeError(
                "A sampled orbit could not be followed: it diverges, or the field is stiff there. "
                "Start nearer to the training data, or ask for a shorter time."
            )
        rows = chain.inverse(torch.from_numpy(futures), schedule.inputs)
        return rows.reshape(n, *like.shape).to(like.dtype).to(like.device)


class FieldSDE(nn.Module):
    """dy = f(t, y) dt + s dW as `torchsde.sdeint` takes it. `SECVectorField.sde` makes it.

    Args:
        field: The deterministic part, a module f(t, y). It is shared, not copied.
        diffusion: s, (d, d).
    """

    noise_type, sde_type = "additive", "ito"
    diffusion: Tensor

    def __init__(self, field: nn.Module, diffusion: Tensor) -> None:
        super().__init__()
        self.field = field
        self.register_buffer("diffusion", diffusion)

    def f(self, t: Any, y: Tensor) -> Tensor:
        """The deterministic part at states (B, d)."""
        return self.field(t, y)

    def g(self, t: Any, y: Tensor) -> Tensor:
        """The diffusion at states (B, d), as (B, d, d)."""
        return self.diffusion.to(y.dtype).expand(len(y), -1, -1)
