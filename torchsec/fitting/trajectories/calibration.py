"""The winner's way to start a forecast and the scale of its bands, by held-out forecasts."""

from itertools import chain

import numpy as np
import torch

from torchsec.filtering.kalman import Noise, matrix_root
from torchsec.fitting.trajectories.costs import pass_cost
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import with_less_noise
from torchsec.fitting.trajectories.posterior import BUDGET, Noises
from torchsec.fitting.trajectories.rounds import MARGIN, SHARES
from torchsec.fitting.trajectories.validation import Forecasts
from torchsec.flow.compiled import packed
from torchsec.forecasting.bands import error_quantiles, unrelated_error
from torchsec.forecasting.deviations import forecast_deviations
from torchsec.forecasting.forecaster import Forecaster

# The filter reads this many rows of a history.
MEMORY = 160
# The leads at which errors are tabulated, and those at which the model's deviations are scaled.
N_LEADS, N_FACTORS = 40, 10


def choose_start(estimate: Estimate, noises: Noises, known: Forecaster, trials: Forecasts) -> None:
    """Set whether the filter reads the history, and how far it trusts the field over the rows."""
    series, n_past, likely = estimate.data.series, estimate.data.chain.n_past, noises.estimate.noise
    history = max(trials.past.shape[1], n_past + 1), n_past + 1 + series.stride * MEMORY
    horizon = trials.future.shape[1] * series.stride / 2
    forecasts = Forecasts.of(series, history, horizon, len(trials.past)).fewer(estimate, BUDGET / 4)

    def adopt(memory: int, noise: Noise) -> None:
        known.memory = min(memory, (forecasts.past.shape[1] - 1) // series.stride + 1)
        roots = (
            torch.from_numpy(packed(x)) for x in (np.sqrt(noise.sensor), matrix_root(noise.process))
        )
        known._assign(start_noise=next(roots), start_diffusion=next(roots))

    less = (with_less_noise(noises.estimate, share).estimate.working for share in SHARES[1:])
    filters = ((MEMORY, x) for x in chain([likely], less) if x) if noises.filtered else ()
    options, losses = [], []
    for option in chain([(0, likely)], filters):
        adopt(*option)
        predicted = forecasts.predict(estimate, forecasts.starts(estimate, known)[0], bounded=False)
        options.append(option)
        losses.append(forecasts.losses(predicted).mean())
        if len(losses) > 2 and not losses[-1] < (1 + MARGIN) * min(losses):
            break
    # On a tie the fewest rows win, unless inputs drive the state for longer than an encoder sees.
    tied = [k for k, loss in enumerate(losses) if not loss > (1 + MARGIN / 3) * min(losses)]
    adopt(*options[tied[series.inputs is not None and tied[0] == 0 and len(tied) > 1]])


def calibrate_bands(
    estimate: Estimate,
    known: Forecaster,
    forecasts: Forecasts,
    starts: tuple[np.ndarray, np.ndarray],
    predicted: np.ndarray,
    leads: np.ndarray,
) -> None:
    """Tabulate the held-out errors, as multiples of the model's deviations if it has them."""
    series, coordinates, count = forecasts.series, estimate.data.chain, len(leads)
    limit = 3 * np.ptp(series.filled, axis=0)
    errors = np.fmin(np.abs(predicted - forecasts.truth), limit) + 0 * forecasts.truth
    some = slice(None)
    if modelled := bool(known.table_draws.numel()):
        n_rows = BUDGET / (2 * pass_cost(estimate) / len(estimate.data.active))
        some = slice(None, None, 1 if n_rows > len(errors) * min(count, 200) else 2)
        count = int(min(max(n_rows / len(errors[some]), 50), count))
        signal = forecasts.signal(coordinates.dead_rows)
        signal = signal and signal._replace(values=signal.values[some, :count])
        times, start = (
            series.times[forecasts.future[some, :count]],
            (starts[0][some], starts[1][some]),
        )
        deviations = forecast_deviations(
            estimate.model.flow(), coordinates, known, start, times, signal
        )
        deviations = np.fmin(deviations, unrelated_error(known, predicted[some, :count]))
        errors = errors[some, :count] / np.fmin(deviations + 1e-300, limit + 1e-300)
    given = errors[:, :count], leads[:count], series.filled
    middles, table = error_quantiles(*given, N_FACTORS if modelled else N_LEADS)
    table = table if modelled else np.maximum.accumulate(table, 1)
    known._assign(leads=torch.from_numpy(middles), errors=torch.from_numpy(table))
