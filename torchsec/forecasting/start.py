"""A forecast's start, from the filter's pass over its history."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.filtering.kalman import Filtered, Noise, Rows, pass_size, piece_chunks
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster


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


def _interpolated(values: Tensor, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """Values (B, H, m) at other times (B, W), on straight lines between their known cells."""
    known = packed(values.isfinite() | values.isnan().all(1, keepdim=True)) > 0
    ends = np.zeros((2, *wanted.shape, values.shape[2]), np.int64)
    shares = np.zeros(ends.shape[1:])
    for b, j in np.ndindex(len(values), values.shape[2]):
        rows = np.flatnonzero(known[b, :, j])
        places = np.interp(wanted[b], times[b, rows], np.arange(len(rows)))
        ends[:, b, :, j] = rows[np.array([np.floor(places), np.ceil(places)], np.int64)]
        shares[b, :, j] = places % 1
    early, late = (values.gather(1, index) for index in torch.from_numpy(ends))
    return torch.lerp(early, late, torch.from_numpy(shares))


def _evenly_spaced(history: History, row: int, interval: float, count: int) -> History:
    """Up to `count` rows that end at this one, for an encoder that was fitted to even steps."""
    times = np.broadcast_to(history.times, history.rows.shape[:2])[:, : row + 1]
    count = min(count, int(np.ptp(times, axis=1).min() / interval + 1e-6) + 1)
    wanted = times[:, -1:] + interval * np.arange(1 - count, 1)
    rows, inputs = _interpolated(history.rows[:, : row + 1], times, wanted), history.inputs
    inputs = None if inputs is None else _interpolated(inputs[:, : row + 1], times, wanted)
    return History(rows, wanted, inputs, history.held)


def _encoded_start(
    flow: Integrator, chain: Chain, known: Forecaster, history: History, row: int
) -> Start:
    """At a row, by the coordinates alone."""
    assert known.interval
    if chain.observer and known.step is None:
        history = _evenly_spaced(history, row, known.interval, chain.n_past + 1)
        row = history.rows.shape[1] - 1
    guess, unknown = guessed_state(chain, history, row, flow)
    covariance = np.diag(packed(known.deviation) ** 2) + packed(unknown)
    return Start(guess, np.broadcast_to(covariance, (*guess.shape, guess.shape[1])))


def _rows_read(chain: Chain, known: Forecaster, length: int, memory: int) -> np.ndarray:
    """The numbers of the history's rows that the filter reads. They end with its last."""
    # A short history is shared between the first guess and the filter.
    halfway = min(chain.n_past, (length + chain.dead_rows) // 2, length - 1)
    reach = min(memory * known.stride, length - 1 - (halfway if chain.observer else chain.n_past))
    # Strides could pass over every reading of a slow sensor.
    stride = 1 if known.slow_columns else known.stride
    return length - 1 - stride * np.arange(reach // stride, -1, -1)


def filtered_start(
    flow: Integrator, chain: Chain, known: Forecaster, history: History, memory: int
) -> Start:
    """At the last row, from a guess up to `memory` strides before it.

    Gradients reach the rows through the filter's gains.
    """
    assert known.longest_step
    (count, length, _), observer, n = history.rows.shape, chain.observer, len(flow.centre)
    at = _rows_read(chain, known, length, memory)
    guess, covariance = _encoded_start(flow, chain, known, history, at[0])
    if len(at) == 1:
        return Start(guess, covariance)

    variance = torch.from_numpy(packed(known.start_noise) ** 2).expand(count, -1)
    acting = np.maximum(at - chain.dead_rows, 0)
    inputs = None if history.inputs is None else history.inputs[:, acting]
    if observer:
        outputs = observer.outputs(history.rows[:, at])
        readout = packed(observer.readout(outputs))
        if inputs is not None and observer.feed.numel():
            feed = observer.feed.double() @ observer.components.double()
            outputs = outputs - observer.drive(inputs) @ feed
    else:
        outputs, readout = chain(history.rows), np.eye(n + 1, n)
        variance, outputs = own_variance(outputs.detach(), variance), outputs[:, at - chain.n_past]
        # The guess is the first row itself, which must not count twice.
        covariance = covariance + np.diag(flow.units**2)
    root = packed(known.start_diffusion)
    times = np.broadcast_to(history.times, (count, length))[:, at]
    n_steps = len(at) + np.ptp(times, axis=1).max() / known.longest_step
    states, covariances, lost = [], np.empty((count, n, n)), np.empty(count, bool)
    for part in piece_chunks(count, pass_size(len(at), n_steps, n, outputs.shape[2])):
        rows = Rows(
            times=times[part].flatten(),
            outputs=packed(outputs[part].flatten(0, 1)),
            readout=readout,
            guesses=packed(guess[part]).repeat(len(at), 0),
            edges=len(at) * np.arange(len(times[part]) + 1),
            longest_step=known.longest_step,
            signal=None if inputs is None else Signal(inputs[part].flatten(0, 1), history.held),
        )
        noise = Noise(root @ root.T, packed(variance[part]), covariance[part])
        filtered, last = Filtered(flow, rows, noise), rows.edges[1:] - 1
        state = torch.from_numpy(filtered.states[last])
        if guess.requires_grad or outputs.requires_grad:
            state = state + _linear_change(filtered, guess[part], outputs[part])
        states.append(state)
        covariances[part] = filtered.covariances[last]
        lost[part] = filtered.restarts[last] | ~np.isfinite(filtered.states[last]).all(1)
    state = torch.cat(states)
    if lost.any():  # the filter has not followed these orbits to the last row
        encoded = _encoded_start(flow, chain, known, history, length - 1)
        state = torch.where(torch.from_numpy(lost)[:, None], encoded.state, state)
        covariances[lost] = encoded.covariance[lost]
    return Start(state, covariances)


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
