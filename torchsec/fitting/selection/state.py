"""Choose the state: the columns as they are, or a few variables from a window of their past."""

from torchsec.fitting.selection.forecasts import Forecasts
from torchsec.fitting.selection.orbits import Search
from torchsec.fitting.selection.selector import Trial
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.forecasting.start import rows_wanted

# Trials forecast this many crossings ahead: about ten turns.
HORIZON = 60.0
N_FORECASTS = 60


def choose_state(
    data: Measurements, settings: Settings, refine: bool, searching: bool
) -> tuple[Search, Trial[Shot]]:
    series, chain = data.series, data.chain
    horizon = max(HORIZON * series.crossing, 100)
    history = rows_wanted(chain, 4, series.stride)
    forecasts = Forecasts.of(series, history, chain.n_past + 1, horizon, N_FORECASTS)
    search = Search(data.selection(), forecasts, settings, refine)
    return search, search.choose()
