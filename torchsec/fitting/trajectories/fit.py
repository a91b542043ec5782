"""From runs to a field: list the candidates, estimate each, choose, fit all the rows, calibrate."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import count

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.fitting.arrows.fit import fit_arrows
from torchsec.fitting.geometry import Geometry
from torchsec.fitting.result import FieldState
from torchsec.fitting.settings import Galerkin, Settings
from torchsec.fitting.trajectories.diagnosis import warnings_about
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import Estimator
from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.fitting.trajectories.reduced import Reduced, front_of, recorded
from torchsec.fitting.trajectories.result import N_FORECASTS as N_LAST
from torchsec.fitting.trajectories.result import validated_field
from torchsec.fitting.trajectories.rounds import PLENTY, ROUNDS
from torchsec.fitting.trajectories.spaces import Space
from torchsec.fitting.trajectories.table import choose
from torchsec.fitting.trajectories.trials import Trials
from torchsec.fitting.trajectories.validation import Forecasts, trial_horizon
from torchsec.fitting.trajectories.wide import is_wide, search_wide, with_reductions
from torchsec.forecasting.novelty import unexcited
from torchsec.geometry.invariants.search import MIN_RUNS
from torchsec.recordings.feedback import has_feedback
from torchsec.recordings.records import Recording, Run
from torchsec.recordings.runs import require_room
from torchsec.recordings.series import Series
from torchsec.support.errors import require_memory
from torchsec.support.group import ALONE, Group
from torchsec.support.progress import progress
from torchsec.tensors.arrays import require_spread

MIN_TOTAL_ROWS = 30
# Ranks pool about this many rows, on which the first of them chooses the model. Of a longer
# recording, each rank then fits it to as many from all over.
POOLED_ROWS = FINAL_ROWS = 24_000
# Trials make this many long forecasts, or this many of one row.
N_FORECASTS, N_ONE_ROW = 40, 1000

Outcome = tuple[FieldState, Measurements, list[str], bool]


def fit_recording(
    recording: Recording, chain: Chain | None, settings: Settings, refine: bool, group: Group
) -> tuple[FieldState, Chain, list[str]]:
    """The field, its coordinates, and warnings. Without a `chain` the state is searched for."""
    pooled, held = _pooled(recording, group)
    own, outcome = Series(recording.runs, held), None
    # Given invariants are functions of the columns, which are then the state.
    searching = chain is None and isinstance(settings.invariants, bool)
    series = own if group.size == 1 else Series(pooled, held)
    if is_wide(series, chain, searching) and not isinstance(settings.regression, Galerkin):
        result = _by_reduction(series, own, chain, settings, refine, group)
    else:
        with group.raising_together():
            data = _measured(series, chain or Chain(), settings)
        if isinstance(settings.regression, Galerkin):
            result = _by_galerkin(data, settings, group)
        else:
            result = _by_likelihood(data, own, settings, refine, searching, group)
    if result:
        state, data, warnings, explained = result
        _note_excitation(state, data, searching)
        outcome = (
            state,
            front_of(data.series).then(data.chain),
            [*warnings_about(data, state.report, searching or explained), *warnings],
        )
    outcome = group.agree(outcome)
    assert outcome is not None
    state, chain, warnings = outcome

    chain.n_columns, chain.columns = own.rows.shape[1], recording.columns
    state.forecaster.slow_columns = tuple(
        sorted(set().union(*group.collect(recording.slow_columns)))
    )
    if own.inputs is not None:
        low, high = -group.max(-own.inputs.min(0)), group.max(own.inputs.max(0))
        state.terms._assign(input_range=torch.from_numpy(np.stack([low, high])))
    report = replace(state.report, **_counts(recording, own, chain, group))
    found = (warning for said in group.collect(recording.warnings) for warning in said)
    return replace(state, report=report), chain, [*dict.fromkeys(found), *warnings]


def _by_galerkin(data: Measurements, settings: Settings, group: Group) -> Outcome:
    if group.size > 1:
        raise ValueError("Galerkin takes no process_group. Use LeastSquares.")
    samples = data.samples(rescale=False)
    state, said = fit_arrows(samples.points, samples.velocities, data.inputs, settings, None, ALONE)
    return state, data, said, False


def _by_likelihood(
    data: Measurements, own: Series, settings: Settings, refine: bool, searching: bool, group: Group
) -> Outcome | None:
    """On the first rank. The others only add their rows to the winner's last steps."""
    winner = None
    with group.raising_together(), closing(iter(progress(count(), "trying fields"))) as ticks:  # type: ignore[type-var]
        if group.rank == 0:
            trials = _trials(data, _geometry(data, settings), ticks, refine, searching)
            winner = choose(trials, Space(data, settings), searching)
    estimate = group.agree(winner.fitted.best if winner else None)
    assert estimate is not None
    finished = _on_all_rows(estimate, own, group)
    with group.raising_together():
        return validated_field(trials, winner, finished) if winner else None


def _by_reduction(
    series: Series, own: Series, chain: Chain | None, settings: Settings, refine: bool, group: Group
) -> Outcome | None:
    """As `_by_likelihood`, with a search in each of a few reductions of many columns."""
    best = None
    with group.raising_together(), closing(iter(progress(count(), "trying fields"))) as ticks:  # type: ignore[type-var]

        def opener(narrow: Series, rest: Chain | None, held: bool) -> tuple[Trials, Space]:
            data = _measured(narrow, rest or Chain(), settings)
            free = Geometry.none(len(data.units), "a quadratic of many components is not held")
            geometry = _geometry(data, settings) if held else free
            return _trials(data, geometry, ticks, refine, rest is None), Space(data, settings)

        if group.rank == 0:
            require_spread(series.rows, MIN_TOTAL_ROWS)
            searches = search_wide(series, chain, opener)
            best = searches[0].fitted
    estimate = group.agree(best.winner.fitted.best if best else None)
    assert estimate is not None
    chosen = estimate.data.series
    if isinstance(chosen, Reduced):
        with group.raising_together():
            own = chosen if group.size == 1 else Reduced.of(own, chosen.front)
    finished = _on_all_rows(estimate, own, group)
    with group.raising_together():
        if best is None:
            return None
        state, data, warnings, explained = validated_field(best.trials, best.winner, finished)
        warnings += chosen.warnings() if isinstance(chosen, Reduced) else []
        report = with_reductions(state.report, searches)
        return replace(state, report=report), data, warnings, explained


def _trials(
    data: Measurements, geometry: Geometry, ticks: Iterator[int], refine: bool, searching: bool
) -> Trials:
    loop = has_feedback(data.series)
    given = _held_out_forecasts(data, searching, loop), geometry, ticks
    return Trials(*given, refine=refine, from_rows=not searching, loop=loop)


def _geometry(data: Measurements, settings: Settings) -> Geometry:
    """From the complete rows, unsmoothed: the tests of an invariant need independent noise."""
    series, rows = data.series, data.unsmoothed().outputs
    complete = np.isfinite(rows).all(1)
    lengths = np.unique(series.run[data.source[complete]], return_counts=True)[1]
    # A parameter would pass for a level that each run keeps.
    lengths = lengths if series.inputs is None else lengths.sum(keepdims=True)
    probes = torch.from_numpy(data.guesses[:: len(rows) // 2000 + 1])
    found = Geometry.of(rows[complete], torch.from_numpy(lengths), probes, settings, ALONE)
    # So few runs cannot tell a constraint from a conserved quantity, so nothing pulls to theirs.
    if found.hold and not found.given and series.inputs is None and len(lengths) < MIN_RUNS:
        return replace(found, hold=found.hold._replace(rate=0.0))
    return found


def _held_out_forecasts(data: Measurements, searching: bool, loop: bool) -> Forecasts:
    """From rows that every candidate has a state at.

    In a closed `loop` the inputs ahead give the disturbances away, and a model that inverts the
    controller would seem best. Only forecasts of one row are fair there.
    """
    series, data = data.series, data.selection()
    horizon, least = trial_horizon(series), data.chain.n_past + 1
    rows = data.active
    if searching:  # and the filter of a hidden state must have settled
        rows = np.concatenate(
            [x[min(len(x) // 4, 50) :] for x in np.split(rows, data.rows.edges[1:-1])]
        )
    history = least, round(horizon / 3) * searching
    ahead, count = (1.0, N_ONE_ROW) if loop else (horizon, N_FORECASTS)
    return Forecasts.of(series, history, ahead, count, data.source[rows])


def _on_all_rows(estimate: Estimate, own: Series, group: Group) -> Estimate | None:
    """With each rank's `own` rows, if the search left some out. Folds keep their differences."""
    if not estimate.refined:
        return None
    start = replace(estimate, data=estimate.data.selection(FINAL_ROWS))
    if group.size > 1:
        with group.raising_together():
            data = replace(Measurements.of(own, estimate.data.chain), group=group)
        start = replace(estimate, data=data.selection(FINAL_ROWS), starts=data.guesses)
    elif len(start.data.active) == len(estimate.data.active):
        return None
    estimator = Estimator(start)
    budget = ROUNDS[-1].budget * min(group.max(len(own.rows) / own.stride) / PLENTY, 3)
    estimator.run(budget, budget)
    found = estimator.estimate
    left_out = estimate.left_out + found.model.coefficients - estimate.model.coefficients
    return replace(found, data=estimate.data, starts=estimate.starts, left_out=left_out)


def _note_excitation(state: FieldState, data: Measurements, searching: bool) -> None:
    if data.series.inputs is not None:
        with_past = searching or data.chain.n_past > 0
        state.forecaster.lags, axes = unexcited(recorded(data.series), with_past)
        state.forecaster._assign(unexcited=torch.from_numpy(axes))


def _measured(series: Series, chain: Chain, settings: Settings) -> Measurements:
    if not len(chain.steps):  # each of the last forecasts starts with a covariance of the columns
        size = N_LAST * series.rows.shape[1] ** 2
        require_memory(size, "A field on all these columns", 'Pass coordinates="auto"')
    require_spread(np.nan_to_num(series.rows), MIN_TOTAL_ROWS)
    require_spread(series.filled)
    chain.fit([torch.from_numpy(rows) for rows in series.by_run(series.filled)])
    require_room(series.runs, chain)
    data = Measurements.of(series, chain)
    require_spread(data.guesses, MIN_TOTAL_ROWS)
    settings.basis.check(*data.guesses.shape)
    return data


def _pooled(recording: Recording, group: Group) -> tuple[list[Run], tuple]:
    """Every rank's share of runs, and the inputs that all of them hold."""
    runs = recording.runs
    shapes = group.collect((runs[0].states.shape[1], len(recording.held), recording.columns))
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"The ranks' columns, inputs or column names differ: {shapes}.")
    share = POOLED_ROWS // group.size
    some = runs[:: -(-sum(min(len(run.times), share) for run in runs) // share)]
    parts = group.collect([run.part(slice(share)) for run in some])
    held = tuple(map(all, zip(*group.collect(recording.held), strict=True)))
    return [run for part in parts for run in part], held


def _counts(recording: Recording, own: Series, chain: Chain, group: Group) -> dict:
    """The report's entries about the rows, over all the ranks."""
    lengths = own.usable_lengths(chain.n_past)
    read = recording.n_dropped_rows + sum(len(run.times) for run in recording.runs)
    counts = {
        "n_samples": sum(lengths) - len(lengths) * chain.n_past,
        "n_runs": len(lengths),
        "n_dropped_rows": read - sum(lengths),
        "n_gaps": recording.n_gaps,
        **recording.set_aside,
    }
    ranks = group.collect(counts)
    return {name: sum(x.get(name, 0) for x in ranks) for rank in ranks for name in rank}
