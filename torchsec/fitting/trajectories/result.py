"""From the search's winner to the field, with a report of what the user will get."""

from dataclasses import replace

from torchsec.fitting.candidates import describe
from torchsec.fitting.result import FieldState, assemble
from torchsec.fitting.search import Trial
from torchsec.fitting.trajectories.calibration import calibrate_bands, choose_start
from torchsec.fitting.trajectories.drift import leaves_constraints
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.fitting.trajectories.posterior import BUDGET, Noises, forecaster_for
from torchsec.fitting.trajectories.reduced import in_columns
from torchsec.fitting.trajectories.rounds import MARGIN, Progress
from torchsec.fitting.trajectories.skill import (
    SKILL,
    USEFUL,
    lead_times,
    relative_error,
    trusted_horizon,
)
from torchsec.fitting.trajectories.trials import Trials
from torchsec.fitting.trajectories.validation import Forecasts, trial_horizon
from torchsec.report import CandidateScore, CandidateTable

# The last forecasts go this many characteristic times ahead, about forty periods.
HORIZON, N_FORECASTS = 250.0, 100
# The returned field has seen more than the validated ones. Its error may be half as large again.
ALLOWANCE = 1.5**0.25


def in_words(estimate: Estimate) -> str:
    features, observer = estimate.model.features, estimate.data.chain.observer
    words = describe(features, estimate.model.basis.manifold_dim, estimate.model.hold)
    if observer is None:
        return words
    if observer.delay:
        return f"{features.n_modes} modes, in {observer.n_states} Laguerre filter states"
    words += f", in {observer.n_states} hidden state{'s' * (observer.n_states > 1)}"
    words += f", with a dead time of {observer.dead_rows} rows" * bool(observer.dead_rows)
    return words + ", with direct feed-through" * bool(estimate.direct.size)


def _table(trials: Trials, winner: Trial[Progress]) -> CandidateTable:
    ranked = sorted(trials.made, key=lambda trial: (trial is not winner, trial.loss))
    return CandidateTable(
        CandidateScore(
            in_words(x.fitted.best),
            len(x.fitted.best.unknowns),
            x.loss,
            x.fitted.rounds,
        )
        for x in ranked
    )


def _returned(
    trials: Trials, best: Trial[Progress], finished: Estimate | None
) -> tuple[Estimate, Trial[Progress], list[str]]:
    """The first of the trials whose own forecasts are as good as those that validated it."""
    others = sorted((x for x in trials.made if x is not best), key=lambda x: x.loss)
    sound = (
        x for x in others[:3] if not x.fitted.best.integrates or trials.withstands(x.fitted.best)
    )
    listed, losses = [(x.fitted.best, x) for x in (best, *sound)], []
    if finished and trials.losses(finished).mean() < (1 + MARGIN / 2) * best.loss:
        listed.insert(0, (finished, best))
    for estimate, trial in listed:
        own, validated = (
            trials.losses(estimate, held_out=x, quick=True).mean() for x in (False, True)
        )
        losses.append(own)
        if own <= ALLOWANCE * validated and losses[-1] == min(losses):
            return estimate, trial, []
    estimate, trial = listed[losses.index(min(losses))]
    # Its own forecasts then stand in for the held-out ones, which would flatter it.
    own = estimate.model.coefficients.expand_as(estimate.left_out)
    return (
        replace(estimate, left_out=own),
        trial,
        [
            "The fitted field forecasts worse than the trials that validated it, so the fit is "
            "fragile. The report gives its errors on the training rows. Record for longer."
        ],
    )


def validated_field(
    trials: Trials, best: Trial[Progress], finished: Estimate | None
) -> tuple[FieldState, Measurements, list[str], bool]:
    """The field, the recording in its coordinates, warnings, and whether it leaves only noise.

    `finished` goes on from `best`."""
    estimate, winner, warnings = _returned(trials, best, finished)
    estimate = replace(estimate, data=replace(estimate.data, chain=estimate.chain()))
    noises = Noises.of(estimate)
    known = forecaster_for(estimate, noises)
    choose_start(estimate, noises, known, trials.forecasts)
    data, series, chain = estimate.data, estimate.data.series, estimate.data.chain
    history = chain.n_past + 1 + series.stride * known.memory
    least, horizon = (
        1 if chain.observer else chain.n_past + 1,
        max(HORIZON * series.time_scale, 400),
    )
    forecasts = Forecasts.of(series, (least, history), horizon, N_FORECASTS).fewer(estimate, BUDGET)
    narrow = estimate
    estimate, noises, forecasts, starts = in_columns(estimate, noises, known, forecasts)
    leads = lead_times(forecasts)
    predicted = forecasts.predict(estimate, starts[0])
    calibrate_bands(estimate, known, forecasts, starts, predicted, leads)

    trusted = trusted_horizon(forecasts, predicted, leads, noises.explained)
    ratio = relative_error(forecasts, predicted)
    if ratio > SKILL and not noises.explained:
        trusted = 0.0
        warnings.append(
            "Held-out forecasts are no better than repeating the last row or the mean: at best "
            f"their error is {ratio:.2g} times that. The recording may be noise or too short, or "
            "something that moves it is missing, or its time scales lie too far apart."
        )
    elif not trusted:
        warnings.append(
            "No forecast can be trusted: one row ahead, more than a quarter of the held-out ones "
            f"are off by {USEFUL} standard deviations, and their errors follow a pattern. "
            "Something that moves the recording is missing, or the sampling is too coarse."
        )
    # The report's errors are in the columns as they are, over the search's horizon.
    short = min(int(trial_horizon(series) / series.stride) + 1, len(leads))
    own, naive = (
        float(forecasts.running(forecasts.squares(x, 1.0)[:, :short])[:, 0].mean())
        for x in (predicted, forecasts.series.filled[forecasts.future[:, :1]])
    )
    kept = trials.keeps(estimate)
    if not kept:
        warnings += leaves_constraints(trials.geometry, narrow, starts[0], predicted)
    state = trials.geometry.recorded(assemble(estimate.model), kept)
    state.terms.held = series.held
    report = replace(
        state.report,
        rollout_error=own,
        persistence_error=naive,
        rollout_horizon=float(leads[short - 1]),
        refined=estimate.refined,
        dead_time=chain.dead_rows * series.interval or None,
        state_dim=data.guesses.shape[1],
        history_rows=history,
        trusted_horizon=trusted,
        model=in_words(estimate),
        candidates=_table(trials, winner),
        sensor_noise=noises.sensor_noise(),
        process_noise=noises.process_noise(),
    )
    return replace(state, report=report, forecaster=known), data, warnings, noises.explained
