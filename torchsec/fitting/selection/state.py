"""Choose the state: the columns as they are, or sums over a window of their past."""

from contextlib import closing
from itertools import count

import numpy as np

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.fitting.search import Trial
from torchsec.fitting.selection.forecasts import Forecasts
from torchsec.fitting.selection.hidden import Echoes, Subspaces
from torchsec.fitting.selection.orbits import Search
from torchsec.fitting.selection.trials import Trials, beats, window_lengths
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot, measured
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.forecasting.start import rows_wanted
from torchsec.support.progress import progress

# Trials forecast this many crossings ahead, about ten turns, from a third as long a history.
HORIZON = 60.0
N_FORECASTS = 50
# Columns whose arrows a polynomial fits to this NMSE may be the state, and are searched first.
DETERMINED = 0.3
# In fourth roots: hidden state must take a quarter off the error of the columns as they are.
CLEAR_GAIN = 0.07
# A kind of state is taken further while its error is within three times the best one's.
IN_REACH = 3**0.25


def choose_state(
    data: Measurements, settings: Settings, refine: bool, searching: bool
) -> tuple[Trials, Trial[Shot]]:
    series, chain = data.series, data.chain
    horizon, history = max(HORIZON * series.crossing, 100), rows_wanted(chain, 4, series.stride)
    # A window of rows means nothing unless they are evenly spaced.
    searching = searching and series.step is not None
    if searching:
        history = max(history, round(horizon / 3))
    forecasts = Forecasts.of(series, history, chain.n_past + 1, horizon, N_FORECASTS)
    with closing(iter(progress(count(), "trying fields"))) as ticks:  # type: ignore[type-var]
        trials = Trials(forecasts, refine, ticks)
        search = Search(data.selection(), settings, trials)
        return trials, _with_any_state(search) if searching else search.choose()


def _with_any_state(search: Search) -> Trial[Shot]:
    first, plain = search.first_trial(), None
    if first.fitted.model.error < DETERMINED and search.n_variables <= FEW_COLUMNS:
        first = plain = search.choose(first)
        if _leaves_only_noise(plain.fitted):
            return plain
    hidden = _best_hidden(search, first)
    if plain is None and (hidden is None or first.loss < IN_REACH**0.5 * hidden.loss):
        plain = search.choose(first)
    return hidden if hidden and beats(hidden, plain, CLEAR_GAIN) else plain or first


def _best_hidden(search: Search, plain: Trial[Shot]) -> Trial[Shot] | None:
    """A first trial of each kind, and then the rest of the search on the promising ones."""
    kinds: list[Subspaces | Echoes] = [Subspaces(search)]
    kinds += [] if search.driven else [Echoes(search)]
    begun = sorted(((kind.first.loss, kind) for kind in kinds if kind.first), key=lambda x: x[0])
    # A driven system's first trial is linear, and may yet gain much on the columns' best.
    best, bar = None, plain.loss * (IN_REACH if search.driven else 1.0)
    for loss, kind in begun:
        if loss < bar:
            trial = kind.finish()
            best = trial if best is None or trial.loss < best.loss else best
            bar = min(bar, IN_REACH * (loss * best.loss) ** 0.5)
    return best


def _leaves_only_noise(shot: Shot) -> bool:
    """Whether orbits follow the rows for a turn, so that there is nothing left to explain."""
    series = shot.data.series
    if series.inputs is not None:  # smoothing takes the answer to a quick input for noise
        return False
    left = measured(shot, window_lengths(shot.data)[:2][-1]).noise
    noise = np.nanstd(series.rows - series.smooth_rows, 0)
    return bool(np.all(left <= np.minimum(1.1 * noise, 0.3 * series.units) + 2e-3 * series.units))
