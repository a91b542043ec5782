"""A forecast's start, fitted to its history by an extended Kalman filter."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster

# The filter reads four times its memory, within these limits.
MIN_ROWS, MAX_ROWS = 24, 160
# A row this many deviations from its prediction is a spike, or the orbit has been lost.
SURPRISE = 6.0
MAX_STEPS = 500


class History(NamedTuple):
    """On the CPU, in float64."""

    rows: Tensor  # (B, H, m) in the recording's columns, with NaN in blank cells
    times: np.ndarray  # (B, H), or (1, H)
    inputs: Tensor | None = None  # (B, H, k)
    held: tuple[bool, ...] = ()


def rows_wanted(chain: Chain, memory: int, stride: int) -> int:
    least = MIN_ROWS if chain.observer else 0
    return chain.n_past + 1 + (stride * min(max(4 * memory, least), MAX_ROWS) if memory else 0)


def _guess(chain: Chain, history: History, row: int, flow: Any) -> tuple[Tensor, Tensor]:
    """The state at a row by the coordinates alone, and the covariance that blanks add."""
    rows, inputs = (None if x is None else x[:, : row + 1] for x in history[::2][:2])
    assert rows is not None
    if chain.observer:
        return chain.observer.guess(rows, inputs)
    state = chain(rows[:, -chain.n_past - 1 :])[:, 0]
    blank, units = state.isnan(), torch.from_numpy(flow.units)
    return torch.where(blank, torch.from_numpy(flow.centre), state), (blank * units**2).diag_embed()


def _measured(chain: Chain, history: History, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What the state is compared with, the readout (n + 1, outputs), and the noise's variance."""
    if chain.observer:
        outputs = chain.observer.outputs(history.rows)
        return outputs, chain.observer.readout(outputs), noise.square().expand(len(outputs), -1)
    outputs = chain(history.rows)
    variance = noise.square().expand(len(outputs), -1)
    if outputs.shape[1] >= 12:
        # A history may be far cleaner than the training rows were. Sixth differences show that.
        own = outputs.detach().diff(6, 1).square().nanmean(1) / math.comb(12, 6)
        variance = torch.where(own < variance / 16, 4 * own + 1e-12 * variance, variance)
    outputs = torch.nn.functional.pad(outputs, (0, 0, chain.n_past, 0))
    return outputs, torch.eye(len(noise) + 1, len(noise), dtype=noise.dtype), variance


def fit_start(flow: Any, chain: Chain, known: Forecaster, history: History, memory: int) -> Tensor:
    """The state, (B, n), at the last row. `flow` is an `Integrator`, or acts as one.

    The field is taken to stray by `deviation / memory` a row. Gradients reach the rows through
    the filter's gains.
    """
    last = history.rows.shape[1] - 1
    # A short history is shared between the first guess and the filter.
    halfway = min(chain.n_past, (last + 1 + chain.dead_rows) // 2, last)
    earliest = halfway if chain.observer else chain.n_past
    count = (rows_wanted(chain, memory, known.stride) - chain.n_past - 1) // known.stride
    first = last - known.stride * min(count, (last - earliest) // known.stride)
    state, unknown = _guess(chain, history, first, flow)
    if first == last:
        return state
    noise, deviation = (x.cpu().double() for x in (known.noise, known.deviation))
    outputs, readout, variance = _measured(chain, history, noise)
    doubt = torch.diag(deviation.square())
    covariance, suspect = doubt + unknown, torch.zeros(len(state), dtype=torch.bool)
    for row in range(first + known.stride, last + 1, known.stride):
        ends, signal = np.array([row - known.stride, row]), None
        if history.inputs is not None:
            signal = Signal(history.inputs[:, ends - chain.dead_rows], history.held)
        orbits = flow.linearise(state, history.times[:, ends], signal, most_steps=MAX_STEPS)
        moved, carried = (torch.from_numpy(x[:, 1]) for x in (orbits.states, orbits.carried))
        failed, moved = moved.isnan().any(1), moved.nan_to_num(0.0)
        state = moved + (carried @ (state - state.detach())[:, :, None])[:, :, 0]
        covariance = carried @ covariance @ carried.mT + doubt / memory**2

        seen = outputs[:, row].isfinite()
        misfit = torch.where(seen, outputs[:, row] - state @ readout[:-1] - readout[-1], 0.0)
        sensor = readout[:-1].T * seen[:, :, None]
        shared = sensor @ covariance
        inverse = torch.linalg.inv_ex(shared @ sensor.mT + variance.diag_embed())[0].nan_to_num(0.0)
        weighted = (inverse @ misfit[:, :, None])[:, :, 0]
        odd = failed | ~((weighted * misfit).mean(1) <= SURPRISE**2)
        shared = shared * ~odd[:, None, None]
        state = state + (weighted[:, None] @ shared)[:, 0]
        covariance = covariance - shared.mT @ inverse @ shared
        covariance = (covariance + covariance.mT) / 2
        # One odd row is passed over. A second, or the last, is believed.
        lost, suspect = failed | (odd & (suspect | (row == last))), odd
        if lost.any():
            guess, unknown = _guess(chain, history, row, flow)
            state = torch.where(lost[:, None], guess, state)
            covariance = torch.where(lost[:, None, None], doubt + unknown, covariance)
    return state
