"""A forecast's start, from the filter's pass over its history."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.filtering.kalman import Filtered, Noise, Rows
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster
from torchsec.recordings.series import resampled
from torchsec.tensors.arrays import row_chunks


class History(NamedTuple):
    """On the CPU, in float64."""

    rows: Tensor  # (B, H, m) in the recording's columns, with NaN in missing cells
    times: np.ndarray  # (B, H), or (1, H)
    inputs: Tensor | None = None  # (B, H, k)
    held: tuple[bool, ...] = ()


class Start(NamedTuple):
    state: Tensor  # (..., n)
    covariance: np.ndarray  # (n, n), or (B, n, n) with the batch flattened


def unfiltered_start(known: Forecaster, state: Tensor) -> Start:
    return Start(state, np.diag(packed(known.deviation) ** 2))


def guessed_state(
    chain: Chain, history: History, row: int, flow: Integrator
) -> tuple[Tensor, Tensor]:
    """The state at a row by the coordinates alone, and the covariance that missing cells add."""
    rows, inputs = history.rows[:, : row + 1], history.inputs
    if chain.observer:
        return chain.observer.guess(rows, None if inputs is None else inputs[:, : row + 1])
    state = chain(rows[:, -chain.n_past - 1 :])[:, 0]
    missing, units = state.isnan(), torch.from_numpy(flow.units)
    state = torch.where(missing, torch.from_numpy(flow.centre), state)
    return state, (missing * units**2).diag_embed()


def own_variance(outputs: Tensor, variance: Tensor) -> Tensor:
    """A history (B, H, m) may be far cleaner than the training rows. Sixth differences show it."""
    if outputs.shape[1] < 12:
        return variance
    own = outputs.diff(6, 1).square().nanmean(1) / math.comb(12, 6)
    return torch.where(own < variance / 16, 4 * own + 1e-12 * variance, variance)


def _evenly_spaced(history: History, row: int, interval: float, count: int) -> History:
    """Up to `count` rows that end at this one, for an encoder that was fitted to even steps."""
    times = np.broadcast_to(history.times, history.rows.shape[:2])
    count = min(count, int((times[:, row] - times[:, 0]).min() / interval) + 1)
    wanted = times[:, row, None] + interval * np.arange(1 - count, 1)

    def at_wanted(values: Tensor) -> Tensor:
        parts = zip(wanted, times[:, : row + 1], packed(values[:, : row + 1]), strict=True)
        return torch.from_numpy(np.stack([resampled(*part) for part in parts]))

    inputs = None if history.inputs is None else at_wanted(history.inputs)
    return History(at_wanted(history.rows), wanted, inputs, history.held)


def filtered_start(
    flow: Integrator, chain: Chain, known: Forecaster, history: History, memory: int
) -> Start:
    """At the last row, from a guess up to `memory` strides before it.

    Gradients reach the rows through the filter's gains.
    """
    assert known.interval
    assert known.longest_step
    (count, length, _), observer, n = history.rows.shape, chain.observer, len(flow.centre)
    # A short history is shared between the first guess and the filter.
    halfway = min(chain.n_past, (length + chain.dead_rows) // 2, length - 1)
    room = (length - 1 - (halfway if observer else chain.n_past)) // known.stride
    at = length - 1 - known.stride * np.arange(min(memory, room), -1, -1)
    early, row = history, at[0]
    if observer and known.step is None:
        early, row = _evenly_spaced(history, row, known.interval, chain.n_past + 1), chain.n_past
    guess, unknown = guessed_state(chain, early, row, flow)
    covariance = np.broadcast_to(
        np.diag(packed(known.deviation) ** 2) + packed(unknown), (count, n, n)
    )
    if len(at) == 1:
        return Start(guess, covariance)

    variance = torch.from_numpy(packed(known.start_noise) ** 2).expand(count, -1)
    inputs = (
        None if history.inputs is None else history.inputs[:, np.maximum(at - chain.dead_rows, 0)]
    )
    if observer:
        outputs = observer.outputs(history.rows[:, at])
        readout = packed(observer.readout(outputs))
        if inputs is not None and observer.feed.numel():
            outputs = (
                outputs - observer.drive(inputs) @ (observer.feed @ observer.components).double()
            )
    else:
        outputs, readout = chain(history.rows), np.eye(n + 1, n)
        variance, outputs = own_variance(outputs.detach(), variance), outputs[:, at - chain.n_past]
        covariance = covariance + np.diag(flow.units**2)  # the guess is the first row itself
    root, times = packed(known.start_diffusion), np.broadcast_to(history.times, (count, length))
    states, covariances = [], []
    for part in row_chunks(count, len(at) * 4 * n * n):
        size = len(guess[part])
        signal = (
            None if inputs is None else Signal(packed(inputs[part].flatten(0, 1)), history.held)
        )
        given = times[part][:, at].flatten(), packed(outputs[part].flatten(0, 1)), readout
        guesses, edges = packed(guess[part]).repeat(len(at), 0), len(at) * np.arange(size + 1)
        rows = Rows(*given, guesses, edges, known.longest_step, signal)
        filtered = Filtered(
            flow, rows, Noise(root @ root.T, packed(variance[part]), covariance[part])
        )
        state = torch.from_numpy(filtered.states[edges[1:] - 1])
        if guess.requires_grad or outputs.requires_grad:
            state = state + _linear_change(filtered, guess[part], outputs[part])
        states.append(state)
        covariances.append(filtered.covariances[edges[1:] - 1])
    return Start(torch.cat(states), np.concatenate(covariances))


def _linear_change(filtered: Filtered, guess: Tensor, outputs: Tensor) -> Tensor:
    """Zero, with the last state's derivatives in the guess and the outputs, at fixed gains."""
    (count, length, m), n = outputs.shape, guess.shape[1]
    gains = filtered.gains.reshape(count, length, m, n)
    transitions = filtered.transitions.reshape(count, length, n, n)
    carried, slopes = np.tile(np.eye(n), (count, 1, 1)), np.zeros_like(gains)
    for row in reversed(range(length)):
        for cell in reversed(range(m)):
            slopes[:, row, cell] = (carried @ gains[:, row, cell, :, None])[..., 0]
            carried = carried - slopes[:, row, cell, :, None] * filtered.readout[cell]
        carried = carried @ transitions[:, row] if row else carried
    weights = np.concatenate([carried.transpose(0, 2, 1), slopes.reshape(count, -1, n)], 1)
    causes = torch.cat([guess, outputs.flatten(1).nan_to_num(0.0)], 1)
    return ((causes - causes.detach())[:, None] @ torch.from_numpy(weights))[:, 0]
