"""Possible futures, and the field as a stochastic differential equation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsec.filtering.kalman import matrix_root
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.integration import most_steps
from torchsec.forecasting.prediction import Prediction
from torchsec.support.errors import require_memory
from torchsec.support.progress import progress
from torchsec.tensors.arrays import CPU, plain_tensors


def _split(knots: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Places among the knots for the ends and the middles of short steps, and those of the knots."""
    counts = 2 * np.ceil(np.diff(knots) / longest).astype(np.int64)
    require_memory(4 * float(counts.sum()), "These samples", "Ask for a shorter time")
    ends = np.r_[0, counts.cumsum()]
    return np.interp(np.arange(ends[-1] + 1), ends, np.arange(len(knots))), ends


def sampled_rows(prediction: Prediction, n: int, generator: torch.Generator | None) -> Tensor:
    """(n, ..., T, m), by Strang splitting: a step's noise is added in its middle."""
    field, known, like = prediction.field, prediction.field.forecaster, prediction.rows
    require_memory(3 * n * like.numel(), f"{n:,} samples", "Lower n, or ask for fewer times")
    knots, _, wanted = prediction.schedule
    device = CPU if generator is None else generator.device
    random = np.random.default_rng(
        int(torch.randint(2**62, (), generator=generator, device=device))
    )
    with plain_tensors(CPU):
        flow, chain, (starts, covariances), signal = prediction.on_cpu()
        diffusion = packed(known.diffusion)
        places, ends = _split(
            knots, known.longest_step if diffusion.any() else 2 * np.ptp(knots) + 1
        )
        require_memory(4 * len(places) * starts.size, "These samples", "Ask for a shorter time")
        times, sizes = np.interp(places, np.arange(len(knots)), knots), np.zeros((len(places), 1))
        sizes[1::2, 0] = np.sqrt(np.diff(times[::2]))
        if signal is not None:
            early, late = (signal.values[:, x(places).astype(int)] for x in (np.floor, np.ceil))
            shares = places[:, None] % 1 * ~np.array(signal.held)
            signal = Signal(early + shares * (late - early), signal.held)
        draws = [torch.from_numpy(packed(x)) for x in (known.table_draws, known.trend_draws)]
        roots, most, futures = matrix_root(covariances), most_steps(field, times), []
        for _ in progress(range(n), "sampling"):
            own = flow
            if len(draws[0]):
                weights = torch.from_numpy(random.standard_normal(len(draws[0])))
                table, trend = (torch.tensordot(weights, x, 1) for x in draws)
                own = flow._replace(
                    table=flow.table + table,
                    trend=flow.trend + trend if trend.numel() else flow.trend,
                )
            states = starts + (roots @ random.standard_normal((*starts.shape, 1)))[..., 0]
            jumps = (
                random.standard_normal((len(starts), len(times), len(diffusion)))
                @ diffusion.T
                * sizes
            )
            orbits = Integrator(own, known.tolerance).follow(
                states, times, signal, most_steps=most, jumps=jumps
            )
            futures.append(orbits.states[:, ends][:, wanted])
        states = torch.from_numpy(np.stack(futures)).reshape(n, *like.shape[:-1], -1)
        if not states.isfinite().all():
            raise RuntimeError(
                "A sampled orbit could not be followed: it diverges, or the field is stiff there. "
                "Start nearer to the training data, or ask for a shorter time."
            )
        inputs = None if prediction.inputs is None else torch.from_numpy(packed(prediction.inputs))
        return chain.inverse(states, inputs).to(like.dtype).to(like.device)


class FieldSDE(nn.Module):
    """dy = f(t, y) dt + s dW in the form that `torchsde.sdeint` takes. `SECVectorField.sde` makes it.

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
