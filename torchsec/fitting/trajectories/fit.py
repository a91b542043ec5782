"""From runs to a field: choose the state and the model, fit all the rows, and check the result."""

from dataclasses import replace

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.fitting.arrows.fit import fit_arrows
from torchsec.fitting.trajectories.diagnosis import concerns_about
from torchsec.fitting.result import FieldState
from torchsec.fitting.selection.state import choose_state
from torchsec.fitting.settings import Galerkin, Settings
from torchsec.fitting.shooting.last_steps import last_steps
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.fitting.verdict import judge
from torchsec.recordings.records import Recording, Run
from torchsec.recordings.runs import require_room
from torchsec.recordings.series import Series
from torchsec.support.group import ALONE, Group
from torchsec.tensors.arrays import require_spread

MIN_TOTAL_ROWS = 30
# Ranks pool about this many rows, on which the first of them chooses the settings.
POOLED_ROWS = 24_000


def fit_recording(
    recording: Recording, chain: Chain | None, settings: Settings, refine: bool, group: Group
) -> tuple[FieldState, Chain, list[str]]:
    """The field, its coordinates, and warnings. Without a `chain` the state is searched for."""
    runs = recording.runs
    pooled, held = _pooled(recording, runs, group)
    own = Series(runs, held)
    series = own if group.size == 1 else Series(pooled, held)
    chosen = result = None
    with group.raising_together():
        data = _measured(series, chain or Chain(), settings)
        if isinstance(settings.regression, Galerkin):
            if group.size > 1:
                raise ValueError("Galerkin takes no process_group. Use LeastSquares.")
            samples = data.samples(rescale=False)
            arrows = samples.points, samples.velocities, data.inputs
            result = fit_arrows(*arrows, settings, None, ALONE), data, list[str]()
        elif group.rank == 0:
            trials, chosen = choose_state(data, settings, refine, chain is None)
    if result is None:
        best = group.agree(chosen)
        assert best is not None
        finished = last_steps(best.fitted, best.candidate.window, own, group)
        with group.raising_together():
            result = judge(trials, best, finished) if group.rank == 0 else None
    outcome = None
    if result:
        state, data, concerns = result
        outcome = state, data.chain, [*concerns_about(data, state.report, chain is None), *concerns]
    outcome = group.agree(outcome)
    assert outcome is not None
    state, chain, concerns = outcome
    chain.n_columns, chain.columns = own.rows.shape[1], recording.columns
    report = replace(state.report, **_counts(recording, own, chain, group))
    found = (concern for said in group.collect(recording.warnings) for concern in said)
    if own.inputs is not None:
        low, high = -group.max(-own.inputs.min(0)), group.max(own.inputs.max(0))
        state.terms._assign(input_range=torch.from_numpy(np.stack([low, high])))
    return replace(state, report=report), chain, [*dict.fromkeys(found), *concerns]


def _measured(series: Series, chain: Chain, settings: Settings) -> Measurements:
    require_spread(np.nan_to_num(series.rows), MIN_TOTAL_ROWS)
    require_spread(series.filled)
    chain.fit([torch.from_numpy(rows) for rows in series.by_run(series.filled)])
    require_room(series.runs, chain)
    data = Measurements.of(series, chain)
    require_spread(data.guesses, MIN_TOTAL_ROWS)
    settings.basis.check(*data.guesses.shape)
    return data


def _pooled(recording: Recording, runs: list[Run], group: Group) -> tuple[list[Run], tuple]:
    """Every rank's share of runs, and the inputs that all of them hold."""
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
