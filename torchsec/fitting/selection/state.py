"""Choose the state: the columns as they are, or sums over a window of their past."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from itertools import count

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.coordinates.encoders import echo_rows
from torchsec.coordinates.observer import ECHOED_COMPONENTS, FEW_COLUMNS, Observer, standard_outputs
from torchsec.fitting.selection.echoes import echo_shot
from torchsec.fitting.selection.forecasts import Forecasts
from torchsec.fitting.selection.orbits import Search
from torchsec.fitting.selection.selector import Candidate, Trial
from torchsec.fitting.selection.trials import MAX_UNKNOWNS, Trials, beats, window_lengths
from torchsec.fitting.settings import Settings
from torchsec.fitting.shooting.descent import Shot, measured
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.forecasting.start import rows_wanted
from torchsec.recordings.series import Series
from torchsec.support.progress import progress

# Trials forecast this many crossings ahead, about ten turns, from a third as long a history.
HORIZON = 60.0
N_FORECASTS = 50
# Subspaces are compared on this many rows.
FIRST_ROWS = 2500
# A window has at most this many numbers for each signal; longer ones are means of several rows.
MAX_BINS = 32
# The ladders of a subspace: its variables, and its window in crossings.
STATES, SPANS = (1, 2, 3, 4, 5, 6, 8, 12), (0.3, 1.0, 3.0, 8.0, 20.0)
# And of echoes: their number, the delay between them in crossings, the kernel's width in spreads.
ECHOES, DELAYS = (1, 2, 3, 5, 8, 12, 16), (0.15, 0.3, 0.6, 1.2, 2.4)
WIDTHS, SIZES = (0.25, 0.35, 0.5, 0.7, 1.0, 1.5), (256, 640, 1200)
MAX_ECHO_STATES = 32
# Columns whose arrows a polynomial fits to this NMSE may be the state, and are searched first.
DETERMINED = 0.3
# In fourth roots: hidden state must take a quarter off the error of the columns as they are.
CLEAR_GAIN = 0.07
# A kind of state is taken further while its error is within three times the best one's.
IN_REACH = 3**0.25

Place = tuple[int, ...]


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
    series = search.data.series
    first, plain = search.first_trial(), None
    if first.fitted.model.error < DETERMINED and series.rows.shape[1] <= FEW_COLUMNS:
        first = plain = search.choose(first)
        if _leaves_only_noise(plain):
            return plain
    hidden = _Hidden(series, search.settings, search.trials).choose(first)
    if plain is None and (hidden is None or first.loss < IN_REACH**0.5 * hidden.loss):
        plain = search.choose(first)
    if hidden and beats(hidden, plain, CLEAR_GAIN):
        return hidden
    return plain or first


def _leaves_only_noise(trial: Trial[Shot]) -> bool:
    """Whether orbits follow the rows for a turn, so that there is nothing left to explain."""
    shot, series = trial.fitted, trial.fitted.data.series
    if series.inputs is not None:  # smoothing takes the answer to a quick input for noise
        return False
    lengths = window_lengths(shot.data)
    left = measured(shot, lengths[min(1, len(lengths) - 1)]).noise
    noise = np.nanstd(series.rows - series.smooth_rows, 0)
    return bool(np.all(left <= np.minimum(1.1 * noise, 0.3 * series.units) + 2e-3 * series.units))


def _climb(
    score: Callable[[Place], Trial[Shot] | None], start: Place, ladders: Sequence[Sequence[float]]
) -> tuple[Place, Trial[Shot] | None]:
    """Along each ladder in turn. Going down, to a simpler field, needs no clear gain."""
    place, best = start, score(start)
    for axis, ladder in enumerate(ladders):
        origin = place
        for step, patience in ((1, 1 + (axis == 0)), (-1, 1)):
            lost = 0
            for rung in range(origin[axis] + step, len(ladder) if step > 0 else -1, step):
                other = (*origin[:axis], rung, *origin[axis + 1 :])
                trial = score(other)
                if trial and (beats(trial, best) or (step < 0 and best and trial.loss < best.loss)):
                    place, best, lost = other, trial, 0
                elif (lost := lost + bool(best)) >= patience:
                    break
            if place != origin:
                break
    return place, best


def _widened(search: Search, first: Trial[Shot]) -> tuple[Search, Trial[Shot]]:
    """On all the rows that settings are chosen on."""
    data = search.data.whole().selection()
    if len(data.active) == len(search.data.active):
        return search, first
    shot = replace(first.fitted, data=data)
    return Search(data, search.settings, search.trials), replace(first, fitted=shot)


@dataclass(frozen=True)
class _Hidden:
    series: Series
    settings: Settings
    trials: Trials

    def choose(self, plain: Trial[Shot]) -> Trial[Shot] | None:
        """A first trial of each kind of state, and then the rest of the search on the promising."""
        started = [self._subspace(), *([self._echoes()] if self.series.inputs is None else [])]
        kinds = sorted(((x, go_on) for x, go_on in started if x), key=lambda kind: kind[0].loss)
        # A driven system's first trial is linear, and may yet gain much on the columns' best.
        best, bar = None, plain.loss * (1.0 if self.series.inputs is None else IN_REACH)
        for trial, go_on in kinds:
            if trial.loss < min(bar, IN_REACH * (kinds[0][0].loss * (best or trial).loss) ** 0.5):
                finished = go_on()
                best = finished if best is None or finished.loss < best.loss else best
        return best

    def _observed(self, observer: Observer) -> Measurements | None:
        series = self.series
        if 4 * (observer.n_past + 1) > series.typical_length:
            return None
        columns = np.hstack([series.filled, *([] if series.inputs is None else [series.inputs])])
        runs = [torch.from_numpy(rows) for rows in series.by_run(columns)]
        observer.fit(runs, columns.shape[1] - series.rows.shape[1])
        return Measurements.of(series, Chain.observing(observer))

    @property
    def _n_outputs(self) -> int:
        rows = torch.from_numpy(self.series.filled)
        return standard_outputs(rows, rows.shape[1], ECHOED_COMPONENTS)[2].shape[1]

    def _subspace(self) -> tuple[Trial[Shot] | None, Callable[[], Trial[Shot]]]:
        series, n_outputs, driven = self.series, self._n_outputs, self.series.inputs is not None

        @cache
        def begun(n_states: int, span: int) -> tuple[Search, Trial[Shot]] | None:
            lag = -(-span // MAX_BINS)
            if not (data := self._observed(Observer(n_states, span // lag, lag))):
                return None
            search = Search(data.selection(FIRST_ROWS), self.settings, self.trials)
            return search, search.first_trial()

        def at(place: Place) -> tuple[Search, Trial[Shot]] | None:
            n_states, span = STATES[place[0]], round(SPANS[place[1]] * series.crossing)
            if n_states == 1 and not driven:
                return None
            span = min(span, series.typical_length // 8)
            return begun(n_states, max(span, math.ceil(2 * n_states / n_outputs), 2))

        start = (1 if driven or n_outputs == 1 else 3, 2)
        place, best = _climb(lambda x: (at(x) or [None])[-1], start, (STATES, SPANS))

        def go_on() -> Trial[Shot]:
            search, first = _widened(*at(place))
            trial = search.polynomials(first) if search.allows_trend else None
            has_time, drifts = self.trials.stage(), search.drift is not None
            # What a linear field cannot tell apart, a nonlinear one may.
            for rung in range(place[0] + 1, len(STATES))[:2] if driven and trial else ():
                nonlinear = trial.fitted.model.features.size > first.fitted.model.features.size
                if nonlinear and not drifts and has_time() and (larger := at((rung, place[1]))):
                    other, parent = _widened(*larger)
                    if arrows := other.polynomial(trial.candidate.degree, trial.candidate.coupling):
                        rival = other.fit(arrows, parent)
                        search, trial = (other, rival) if beats(rival, trial) else (search, trial)
            return search.beyond_trend(trial)

        return best, go_on

    def _echoes(self) -> tuple[Trial[Shot] | None, Callable[[], Trial[Shot]]]:
        series, n_outputs = self.series, self._n_outputs

        @cache
        def observed(n_echoes: int, delay: float) -> Measurements | None:
            n_states, lag = n_outputs * (1 + n_echoes), max(int(delay / 4), 1)
            n_bins = max(-(-echo_rows(n_echoes, delay) // lag), 6)
            # Echoes much closer than a row would make the field stiff, and add nothing.
            if n_states > MAX_ECHO_STATES or delay < 0.7:
                return None
            data = self._observed(Observer(n_states, n_bins, lag, delay))
            return data and data.selection()

        def score(place: Place, size: int = SIZES[0]) -> Trial[Shot] | None:
            if not (data := observed(ECHOES[place[0]], DELAYS[place[1]] * series.crossing)):
                return None
            shot = echo_shot(data, self.settings, size, WIDTHS[place[2]], MAX_UNKNOWNS // n_outputs)
            basis = shot.model.basis
            candidate = Candidate(basis.manifold_dim, len(basis.points), basis.bandwidth)
            return self.trials.score(candidate, shot)

        start = (4 if n_outputs == 1 else 1, 2 if series.crossing > 2 else 3, 2)
        place, best = _climb(score, start, (ECHOES, DELAYS, WIDTHS))

        def go_on() -> Trial[Shot]:
            trial, width = best, place[2]
            for size in SIZES[1:]:
                features = trial.fitted.model.features
                # More landmarks add modes only under a kernel that tells them apart.
                width = max(width - (features.n_modes < 0.9 * len(features.spectrum.points)), 0)
                larger = score((*place[:2], width), size)
                if not beats(larger, trial):
                    break
                trial = larger
            if not self.trials.can_shoot(trial.fitted):
                return trial
            lengths = window_lengths(trial.fitted.data)
            length = lengths[min(1, len(lengths) - 1)]
            shot = self.trials.shoot(trial.candidate, measured(trial.fitted, length), length)
            return shot if shot.loss < trial.loss else trial

        return best, go_on
