"""Choose the state: the columns as they are, or a few variables from a window of their past."""

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.coordinates.observer import Observer
from torchsec.fitting.selection.forecasts import Forecasts
from torchsec.fitting.selection.orbits import Search
from torchsec.fitting.selection.selector import Trial
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.forecasting.start import rows_wanted
from torchsec.recordings.series import Series

# Trials forecast this many crossings ahead: about ten turns.
HORIZON = 60.0
N_FORECASTS = 60
MAX_BINS = 32
import os

def observed(series: Series, n_states: int, span: int) -> Measurements:
    lag = -(-span // MAX_BINS)
    columns = [series.filled] + ([] if series.inputs is None else [series.inputs])
    runs = [torch.from_numpy(x) for x in series.by_run(np.hstack(columns))]
    observer = Observer(n_states, span // lag, lag).fit(runs, runs[0].shape[1] - series.rows.shape[1])
    return Measurements.of(series, Chain.observing(observer))


def choose_state(
    data: Measurements, settings: Settings, refine: bool, searching: bool
) -> tuple[Search, Trial[Shot]]:
    series, chain = data.series, data.chain
    horizon = max(HORIZON * series.crossing, 100)
    history = rows_wanted(chain, 4, series.stride)
    if searching:
        n, span = map(int, os.environ["STATE"].split(","))
        data, history = observed(series, n, span), 100
    forecasts = Forecasts.of(series, history, chain.n_past + 1, horizon, N_FORECASTS)
    search = Search(data.selection(), forecasts, settings, refine)
    return search, search.choose()
