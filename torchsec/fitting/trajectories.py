"""From runs to a field: choose the state and the model, fit all the rows, and check the result."""

from dataclasses import replace

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.fitting.arrows import fit_arrows
from torchsec.fitting.concerns import concerns_about
from torchsec.fitting.result import FieldState
from torchsec.fitting.selection.state import choose_state
from torchsec.fitting.settings import Galerkin, Settings
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.fitting.verdict import judge
from torchsec.recordings.rests import without_rests
from torchsec.recordings.runs import Recording, require_room
from torchsec.recordings.series import Series
from torchsec.support.group import ALONE
from torchsec.tensors.arrays import require_spread

MIN_TOTAL_ROWS = 30


def fit_recording(
    recording: Recording, chain: Chain | None, settings: Settings, refine: bool
) -> tuple[FieldState, Chain, list[str]]:
    """The field, its coordinates, and warnings. Without a `chain` the state is searched for."""
    series = Series([x for run in recording.runs for x in without_rests(run)], recording.held)
    require_spread(np.nan_to_num(series.rows), MIN_TOTAL_ROWS)
    require_spread(series.filled)
    searching, chain = chain is None, chain or Chain()
    chain.fit([torch.from_numpy(rows) for rows in series.by_run(series.filled)])
    require_room(series.runs, chain)
    data = Measurements.of(series, chain)
    require_spread(data.guesses, MIN_TOTAL_ROWS)
    settings.basis.check(*data.guesses.shape)
    if isinstance(settings.regression, Galerkin):
        samples = data.samples(rescale=False)
        state = fit_arrows(samples.points, samples.velocities, data.inputs, settings, None, ALONE)
        concerns = []
    else:
        state, data, concerns = judge(*choose_state(data, settings, refine, searching))
    chain = data.chain
    chain.n_columns, chain.columns = series.rows.shape[1], recording.columns
    n_samples = sum(map(len, data.smoothed.tracks))
    n_runs = len(data.smoothed.tracks)
    report = replace(
        state.report,
        n_samples=n_samples,
        n_runs=n_runs,
        n_dropped_rows=recording.n_dropped_rows
        + sum(len(run.times) for run in recording.runs)
        - n_samples
        - n_runs * chain.n_past,
        n_gaps=recording.n_gaps,
        **recording.set_aside,
    )
    concerns = [*recording.concerns, *concerns_about(data, report), *concerns]
    return replace(state, report=report), chain, concerns
