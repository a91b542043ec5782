"""A forecast's standard deviations: the filter, run on with nothing to measure."""

from functools import partial

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.filtering.kalman import Filtered, Noise, Rows, pass_size, piece_chunks
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster
from torchsec.geometry.attention import attend
from torchsec.tensors.arrays import row_chunks

# A band is no more exact than this, so its orbit need not be.
TOLERANCE = 1e-6
# The integrator's tries in one linearised step, after which an orbit counts as lost.
MOST_TRIES = 10_000


def sensor_covariance(chain: Chain, noise: np.ndarray) -> np.ndarray:
    """(n, n): the outputs' noise, as a change of state that has the same effect on the columns."""
    if not chain.observer:
        return np.diag(noise**2)
    readout = packed(chain.observer.readout(torch.zeros(0, dtype=torch.float64)))
    root = np.linalg.pinv(readout[:-1].T) * noise
    return root @ root.T


def column_variances(
    chain: Chain, states: np.ndarray, covariances: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """(N, m) of the decoded columns, from states (N, n) with covariances (N, n, n)."""
    if not len(chain.steps):
        return np.diagonal(covariances, axis1=1, axis2=2).copy()
    steps, parts = np.vstack([0 * units, np.diag(1e-4 * units)]), []
    for part in row_chunks(len(states), 3 * len(steps) * (chain.n_columns or 1)):
        rows = chain.inverse(torch.from_numpy(states[part, None] + steps)).numpy()
        slopes = (rows[:, 1:] - rows[:, :1]) / (1e-4 * units[:, None])
        parts.append((covariances[part] @ slopes * slopes).sum(1))
    return np.concatenate(parts)


def _draw_velocities(flow: Flow, known: Forecaster, nodes: np.ndarray) -> np.ndarray:
    """(nodes, n, S): how each draw of the coefficients changes the velocity."""
    n, terms = len(flow.centre), flow.terms
    trends, tables = (torch.from_numpy(packed(x)) for x in (known.trend_draws, known.table_draws))
    rows, inputs = torch.from_numpy(nodes[:, :n]), torch.from_numpy(nodes[:, n:])
    centred = rows - flow.centre
    drive = terms.drive(inputs) if terms and terms.n_inputs else None
    change = attend(centred, flow.keys, flow.bias, tables.permute(1, 2, 0).flatten(1))
    change = change.unflatten(1, (-1, n * len(tables)))
    change = (change if drive is None else change * drive[:, : change.shape[1], None]).sum(1)
    if terms and terms.n_features:
        change += terms.features(centred, drive) @ trends.permute(1, 2, 0).flatten(1)
    change = change.view(len(nodes), n, len(tables))
    return (flow.hold.tangent(rows, change.mT).mT if flow.hold else change).numpy()


@np.errstate(over="ignore", invalid="ignore")
def forecast_deviations(
    flow: Flow,
    chain: Chain,
    known: Forecaster,
    start: tuple[np.ndarray, np.ndarray],
    times: np.ndarray,
    signal: Signal | None,
) -> np.ndarray:
    """(B, T, m), linearised about the orbits. It is infinite after an overflow or a lost orbit.

    Args:
        flow: On the CPU, in float64, like `chain`.
        chain: The field's coordinates.
        known: Its noises, and the draws of its coefficients.
        start: The states (B, n), and their covariances (B, n, n).
        times: (B, T).
        signal: The inputs at those times, (B, T, k).
    """
    assert known.longest_step
    integrator = Integrator(flow, max(known.tolerance or 0, TOLERANCE))
    (count, length), n, root = times.shape, len(flow.centre), packed(known.diffusion)
    sensor, parts = sensor_covariance(chain, packed(known.noise)), []
    n_steps = length + np.ptp(times, axis=1).max() / known.longest_step
    for part in piece_chunks(count, 2 * pass_size(length, n_steps, n, 1)):
        size = len(times[part]) * length
        unmeasured = Rows(
            times=times[part].flatten(),
            outputs=np.full((size, 1), np.nan),
            readout=np.zeros((n + 1, 1)),
            guesses=start[0][part].repeat(length, 0),
            edges=np.arange(0, size + 1, length),
            longest_step=known.longest_step,
            signal=signal and Signal(packed(signal.values[part]).reshape(size, -1), signal.held),
            most_tries=MOST_TRIES,
        )
        filtered = Filtered(
            integrator, unmeasured, Noise(root @ root.T, np.ones(1), start[1][part])
        )
        covariances, draws = filtered.covariances + sensor, known.table_draws
        forcing = partial(_draw_velocities, flow, known)
        for at, _, moved in filtered.sensitivities(forcing, len(draws), width=draws[:, 0].numel()):
            covariances[at] += moved @ moved.transpose(0, 2, 1)
        own = column_variances(chain, filtered.states, covariances, integrator.units)
        own[(filtered.restarts.reshape(-1, length).cumsum(1) > 1).flatten()] = np.inf
        parts.append(own)
    variances, (mean, deviation, _) = np.concatenate(parts), packed(known.climate)
    # Where the first order leaves a column alone, as a phase does at a peak, the second shows.
    varying = deviation > 1e-9 * np.abs(mean)
    share = np.mean(variances[:, varying] / deviation[varying] ** 2, 1, keepdims=True)
    variances[:, varying] += (deviation[varying] * share) ** 2 / 2
    variances += packed(known.residual) ** 2
    return np.sqrt(np.where(variances >= 0, variances, np.inf)).reshape(count, length, -1)
