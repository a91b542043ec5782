"""The winner's last steps on all the rows, and forecasts by what the user will get."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchsec.fitting.result import FieldState, assemble
from torchsec.fitting.search import Trial
from torchsec.fitting.selection.forecasts import Forecasts, forecaster_for
from torchsec.fitting.selection.trials import MARGIN, MAX_FILTERED, Trials, trial_memory
from torchsec.fitting.shooting.descent import Shot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.forecasting.bands import error_quantiles
from torchsec.forecasting.start import rows_wanted

# How long the field is trusted over the measurements, in rows.
MEMORIES = (0, 1, 4, 16, 64, 1024)
# The last forecasts go this many crossings ahead, about forty turns, to find the trusted horizon.
HORIZON = 250.0
N_FORECASTS = 100
# A forecast is useful until it is this many spreads off, and trusted while three in four are.
USEFUL, TRUSTED_SHARE = 0.4, 0.75
# To be worth having, forecasts must at some lead have this share of a naive one's error.
SKILL = 0.75
# The returned field has seen more than the validated ones. Its error may be half as large again.
ALLOWANCE = 1.5**0.25


def judge(
    trials: Trials, best: Trial[Shot], finished: list[Shot]
) -> tuple[FieldState, Measurements, list[str]]:
    """The field, the recording in its coordinates, and warnings. `finished` go on from `best`."""
    shot, concerns = _returned(trials, best, finished)
    data, series, chain = shot.data, shot.data.series, shot.data.chain
    memory = _choose_memory(shot, trials.forecasts)
    history = rows_wanted(chain, memory, series.stride)
    least = 1 if chain.observer else chain.n_past + 1
    horizon = max(HORIZON * series.crossing, 400)
    forecasts = Forecasts.of(series, history, least, horizon, N_FORECASTS)
    predicted = forecasts.predict(shot, memory)
    ahead = series.times[forecasts.future] - series.times[forecasts.future[:, :1]]
    known = forecasts.used.any(0)
    leads = np.nanmedian(np.where(forecasts.used, ahead, np.nan)[:, known], 0)
    leads = np.maximum.accumulate(leads)

    # The report's errors are in the columns as they are, over the search's horizon.
    short = min(trials.forecasts.future.shape[1], len(leads))
    repeated = series.filled[forecasts.future[:, :1]]
    own, naive = (forecasts.squares(x, 1.0)[:, :short] for x in (predicted, repeated))
    trusted = _trusted(forecasts, predicted, leads)
    if (skill := _skill(forecasts, predicted, repeated)) > SKILL:
        trusted = 0.0
        concerns.append(
            "Held-out forecasts are no better than repeating the last row or the mean: at best "
            f"their error is {skill:.2g} times that. The recording may be noise or too short, or "
            "something that moves it is missing, or its time scales lie too far apart."
        )
    state, forecaster = assemble(shot.model), forecaster_for(shot, memory)
    state.terms.held = series.held
    errors = (predicted - forecasts.truth)[:, known]
    lost = np.isnan(predicted[:, known]) & np.isfinite(forecasts.truth[:, known])
    bands = error_quantiles(
        np.where(lost, np.inf, errors), forecasts.unseen[:, known], leads, series.filled
    )
    forecaster._assign(leads=torch.from_numpy(bands[0]), errors=torch.from_numpy(bands[1]))
    report = replace(
        state.report,
        rollout_error=float(forecasts.running(own)[:, 0].mean()),
        persistence_error=float(forecasts.running(naive)[:, 0].mean()),
        rollout_horizon=float(leads[short - 1]),
        refined=shot.refined,
        dead_time=chain.dead_rows * (series.step or 0.0) or None,
        state_dim=data.guesses.shape[1],
        history_rows=history,
        trusted_horizon=trusted,
    )
    return replace(state, report=report, forecaster=forecaster), data, concerns


def _returned(trials: Trials, best: Trial[Shot], finished: list[Shot]) -> tuple[Shot, list[str]]:
    """The first of the trials whose own forecasts are as good as those that validated it."""
    forecasts, shots = trials.forecasts, [(best.fitted, best)]
    for shot in finished:
        if trials.score(best.candidate, shot).loss < (1 + MARGIN / 2) * best.loss:
            shots.insert(0, (shot, best))
    others = sorted((x for x in trials.made if x is not best), key=lambda x: x.loss)
    shots += [(trial.fitted, trial) for trial in others[:3]]
    losses = []
    for shot, trial in shots:
        own = forecasts.losses(forecasts.predict(shot, trial_memory(shot), held_out=False))
        losses.append(float(own.mean()) if np.isfinite(own).all() else math.inf)
        if losses[-1] <= ALLOWANCE * trial.loss and losses[-1] == min(losses):
            return shot, []
    shot = shots[int(np.argmin(losses))][0]
    # Its own forecasts then stand in for the held-out ones, which would flatter it.
    own_only = replace(shot, left_out=shot.model.coefficients.expand_as(shot.left_out))
    return own_only, [
        "The fitted field forecasts worse than the trials that validated it, so the fit is "
        "fragile. The report gives its errors on the training rows. Record for longer."
    ]


def _choose_memory(shot: Shot, trials: Forecasts) -> int:
    series, chain = shot.data.series, shot.data.chain
    # A history comes without times, so it can be followed only if rows are evenly spaced.
    if shot.lost or series.step is None or shot.states.shape[1] > MAX_FILTERED:
        return 0
    history = rows_wanted(chain, max(MEMORIES), series.stride)
    horizon = trials.future.shape[1] * series.stride / 2
    forecasts = Forecasts.of(series, history, trials.past.shape[1], horizon, len(trials.past))
    losses: dict[int, float] = {}
    for memory in MEMORIES:
        losses[memory] = float(forecasts.losses(forecasts.predict(shot, memory)).mean())
        if min(list(losses.values())[-2:]) > (1 + MARGIN) * min(losses.values()):
            break
    # On a tie, a driven field is trusted for longer; any other needs the fewest rows.
    tied = [k for k, loss in losses.items() if not loss > (1 + MARGIN / 3) * min(losses.values())]
    return tied[0 if series.inputs is None else -1]


def _trusted(forecasts: Forecasts, predicted: np.ndarray, leads: np.ndarray) -> float:
    series = forecasts.series
    squares = np.nan_to_num(forecasts.squares(predicted, series.units))[:, : len(leads)]
    # A mean over half a crossing, so that noise and spikes in the truth end no forecast.
    width = max(round(series.crossing / series.stride / 2), 1)
    sums = np.pad(squares, ((0, 0), (width, 0))).cumsum(1)
    lost = np.maximum.accumulate((sums[:, width:] - sums[:, :-width]) / width > USEFUL**2, 1)
    shares = []
    for rows in (forecasts.used[:, : len(leads)], forecasts.unseen[:, : len(leads)]):
        shares.append((lost & rows).sum(0) / np.maximum(rows.sum(0), 10))
    failed = np.flatnonzero(np.max(shares, 0) > 1 - TRUSTED_SHARE)
    return float(leads[max(failed[0] - 1, 0)] if len(failed) else leads[-1])


def _skill(forecasts: Forecasts, predicted: np.ndarray, repeated: np.ndarray) -> float:
    """The least ratio of the error to that of the better naive forecast, on unseen rows."""
    units, mean = forecasts.series.units, forecasts.series.filled.mean(0)
    own, *naive = (
        forecasts.running(np.where(forecasts.unseen, forecasts.squares(x, units), np.nan)).mean(0)
        for x in (predicted, repeated, mean)
    )
    return float(np.min(own / (np.min(naive, 0) + 1e-300)))
