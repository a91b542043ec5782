"""The winner's noises, its way to start a forecast, its bands, and its errors for the report."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsec.filtering.kalman import Noise, matrix_root
from torchsec.filtering.noise import autocorrelations
from torchsec.fitting.trajectories.equations import linearise
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import (
    Estimator,
    equations_cost,
    pass_cost,
    with_less_noise,
)
from torchsec.fitting.trajectories.spaces import MAX_FILTERED
from torchsec.fitting.trajectories.trials import MARGIN, MAX_UNKNOWNS, SHARES
from torchsec.fitting.trajectories.validation import Forecasts
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.bands import error_quantiles, unrelated_error
from torchsec.forecasting.deviations import column_variances, forecast_deviations, sensor_covariance
from torchsec.forecasting.forecaster import Forecaster

# The coefficients' covariance is kept as at most this many draws.
N_DRAWS = 32
# The filter reads this many rows of a history.
MEMORY = 160
# The cost that each of the fit of the noises, the choice of a start and the bands may take.
BUDGET = 0.6
# Process noise that moves the state by less than this many standard deviations in a
# characteristic time is the model's own error.
NEGLIGIBLE = 1e-3
# Innovations count as white if their past predicts less than this share of their variance.
WHITE = 0.05
# The leads at which errors are tabulated, and those at which the model's deviations are scaled.
N_LEADS, N_FACTORS = 40, 10


def _affordable(estimate: Estimate, n_passes: float) -> Estimate:
    """On as many unsmoothed rows as the budget allows."""
    data = estimate.data.selection()
    share = BUDGET / (n_passes * pass_cost(replace(estimate, data=data)))
    return replace(
        estimate, data=data.selection(max(min(share, 1) * len(data.active), 1000)).unsmoothed()
    )


def _step_noise(estimate: Estimate) -> Noise:
    """For too many variables to filter: the encoded states' error over one row."""
    data, rows = estimate.data, estimate.data.rows
    late = np.setdiff1d(np.arange(len(data.active)), rows.edges)[:: len(data.active) // 500 + 1]
    pairs = data.active[np.stack([late - 1, late], 1)]
    signal = None if data.inputs is None else Signal(data.inputs[pairs], data.series.held)
    flow = Integrator(estimate.model.flow(), estimate.tolerance)
    moved = flow.follow(data.encoded[pairs[:, 0]], data.times[pairs], signal, most_steps=1e3).states
    misses = np.nan_to_num(data.encoded[pairs[:, 1]] - moved[:, 1]) / np.sqrt(
        np.diff(data.times[pairs])
    )
    return estimate.noise._replace(process=misses.T @ misses / len(misses))


def _draws(estimate: Estimate) -> tuple[Tensor, Tensor]:
    """Changes in the trend and the table, from Laplace's approximation of the posterior."""
    size, model = len(estimate.unknowns), estimate.model
    random = torch.from_numpy(np.random.default_rng(0).standard_normal((size, N_DRAWS)))
    random = torch.eye(size, dtype=random.dtype) if size <= N_DRAWS else random / math.sqrt(N_DRAWS)
    affordable = size <= 1.25 * MAX_UNKNOWNS and equations_cost(estimate) < 2 * BUDGET
    if estimate.refined and affordable and math.isfinite((filtered := estimate.filtered()).loss):
        factor = linearise(estimate, filtered, 0 * filtered.states).factor(estimate.prior()[0])
        changes = torch.linalg.solve_triangular(factor.mT, random, upper=True).T
        drawn = estimate.coefficients_after(changes)
    else:  # the jackknife
        count = len(estimate.left_out)
        spread = (estimate.left_out - estimate.left_out.mean(0)) * math.sqrt((count - 1) / count)
        drawn = model.coefficients + spread
    flow, flows = model.flow(), [replace(model, coefficients=x).flow() for x in drawn]
    trends = torch.stack([x.trend - flow.trend for x in flows])  # type: ignore[operator]
    return trends, torch.stack([x.table - flow.table for x in flows])


def noises(estimate: Estimate) -> tuple[Estimate, Forecaster, dict[str, tuple[float, ...]], bool]:
    """With the most likely noises, what forecasts need of them, and the report's entries."""
    data, series, known = estimate.data, estimate.data.series, Forecaster()
    estimate = replace(estimate, data=(data := replace(data, chain=estimate.chain()).selection()))
    states, noisy, white = data.encoded[data.active], True, False
    if data.units.size <= MAX_FILTERED:
        draws = _draws(estimate)
        estimator = Estimator(_affordable(replace(estimate, working=None), 16)).fit_noise(12)
        found, data = estimator.estimate, estimator.estimate.data
        estimate = replace(estimate, noise=found.noise)
        if math.isfinite(estimator.loss):
            states, left = estimator.filtered.states, autocorrelations(estimator.filtered, 10)
            white = np.square(left).sum(0).mean() < WHITE + 20 / len(states)
            # A likelihood ratio test, with the Bayesian information criterion's penalty.
            without = with_less_noise(found, SHARES[-2]).fit_noise(2)
            n = len(data.units)
            noisy = without.loss - estimator.loss > n * (n + 1) / 2 * math.log(estimator.n_cells)
            known._assign(trend_draws=draws[0], table_draws=draws[1])
        else:
            states = data.encoded[data.active]
    else:
        estimate = replace(estimate, noise=_step_noise(estimate))
    rows, noise, chain = data.source[data.active], estimate.noise, data.chain
    inputs = None if series.inputs is None else torch.from_numpy(series.inputs)
    deviation = np.sqrt(noise.sensor)
    if chain.observer:
        encoded, filled = data.encoded[data.active], torch.from_numpy(series.filled)
        if not data.delay and series.step and estimate.refined:
            chain.observer.align(filled, inputs, torch.from_numpy(rows), torch.from_numpy(states))
            encoded = chain(filled, inputs).numpy()[rows - chain.n_past]
        deviation = np.maximum(np.sqrt(np.mean(np.square(states - encoded), 0)), 1e-6 * data.units)
    # What the outputs leave out of the columns is what remains once the state matches them.
    outputs = data.rows.outputs - data.direct_inputs @ estimate.direct
    left = np.nan_to_num(outputs - states @ data.readout[:-1] - data.readout[-1])
    matched = torch.from_numpy(states + left @ np.linalg.pinv(data.readout[:-1]))
    missed = (
        series.rows[rows] - chain.inverse(matched, None if inputs is None else inputs[rows]).numpy()
    )
    residual = np.sqrt(np.nanmean(np.square(missed), 0)) * bool(len(chain.steps))
    some, sensor = (
        states[:: len(states) // 200 + 1],
        sensor_covariance(chain, np.sqrt(noise.sensor)),
    )
    sensed = column_variances(chain, some, np.tile(sensor, (len(some), 1, 1)), data.units).mean(0)
    climate = series.filled.mean(0), np.sqrt(series.variances), np.nanmin(series.rows, 0)
    arrays = {"noise": np.sqrt(noise.sensor), "diffusion": matrix_root(noise.process)}
    arrays |= {"deviation": deviation, "residual": residual, "climate": np.stack(climate)}
    known._assign(**{name: torch.from_numpy(packed(x)) for name, x in arrays.items()})
    known.step, known.stride, known.interval = series.step, series.stride, series.interval
    known.tolerance, known.longest_step = min(estimate.tolerance / 3, 1e-7), data.longest_step
    diffusion = np.sqrt(noise.process.diagonal())
    noisy &= (
        diffusion * math.sqrt(series.time_scale * series.interval) / data.units
    ).max() > NEGLIGIBLE
    entries = {"sensor_noise": np.sqrt(sensed + residual**2), "process_noise": diffusion * noisy}
    return estimate, known, {name: tuple(x.tolist()) for name, x in entries.items()}, white


def choose_start(estimate: Estimate, known: Forecaster, trials: Forecasts) -> None:
    """Set whether the filter reads the history, and how far it trusts the field over the rows."""
    series, chain, options = estimate.data.series, estimate.data.chain, [(0, estimate.noise)]
    if known.table_draws.numel():
        found = _affordable(estimate, 16)
        less = (with_less_noise(found, share).estimate.working for share in SHARES[1:])
        options += [(MEMORY, noise) for noise in (estimate.noise, *less) if noise]
    wanted = max(trials.past.shape[1], chain.n_past + 1), chain.n_past + 1 + series.stride * MEMORY
    forecasts = Forecasts.of(
        series, wanted, trials.future.shape[1] * series.stride / 2, len(trials.past)
    )

    forecasts = forecasts.fewer(estimate, BUDGET / 4)

    def adopt(memory: int, noise: Noise) -> None:
        known.memory = min(memory, (forecasts.past.shape[1] - 1) // series.stride + 1)
        parts = {
            "start_noise": np.sqrt(noise.sensor),
            "start_diffusion": matrix_root(noise.process),
        }
        known._assign(**{name: torch.from_numpy(packed(x)) for name, x in parts.items()})

    losses = []
    for option in options:
        adopt(*option)
        predicted = forecasts.predict(estimate, forecasts.starts(estimate, known)[0])
        losses.append(forecasts.losses(predicted).mean())
        if len(losses) > 2 and not losses[-1] < (1 + MARGIN) * min(losses):
            break
    # On a tie the fewest rows win, unless inputs drive hidden state for longer than its window.
    tied = [k for k, loss in enumerate(losses) if not loss > (1 + MARGIN / 3) * min(losses)]
    adopt(*options[tied[-1 if series.inputs is not None and len(tied) == 2 and not tied[0] else 0]])


def calibrate_bands(
    estimate: Estimate,
    known: Forecaster,
    forecasts: Forecasts,
    starts: tuple[np.ndarray, np.ndarray],
    predicted: np.ndarray,
    leads: np.ndarray,
) -> None:
    """Tabulate the held-out errors, as multiples of the model's deviations if it has them."""
    series, chain, count = forecasts.series, estimate.data.chain, len(leads)
    limit = 3 * np.ptp(series.filled, axis=0)
    errors = np.fmin(np.abs(predicted - forecasts.truth), limit) + 0 * forecasts.truth
    some = slice(None)
    if modelled := bool(known.table_draws.numel()):
        n_rows = BUDGET / (2 * pass_cost(estimate) / len(estimate.data.active))
        some = slice(None, None, 1 if n_rows > len(errors) * min(count, 200) else 2)
        count = int(min(max(n_rows / len(errors[some]), 50), count))
        signal = forecasts.signal(chain.dead_rows)
        signal = signal and signal._replace(values=signal.values[some, :count])
        times, start = (
            series.times[forecasts.future[some, :count]],
            (starts[0][some], starts[1][some]),
        )
        deviations = forecast_deviations(estimate.model.flow(), chain, known, start, times, signal)
        deviations = np.fmin(deviations, unrelated_error(known, predicted[some, :count]))
        errors = errors[some, :count] / np.fmin(deviations + 1e-300, limit + 1e-300)
    given = errors[:, :count], leads[:count], series.filled
    middles, table = error_quantiles(*given, N_FACTORS if modelled else N_LEADS)
    table = table if modelled else np.maximum.accumulate(table, 1)
    known._assign(leads=torch.from_numpy(middles), errors=torch.from_numpy(table))
