"""The two kinds of hidden state. Each finds a first trial quickly, and can then be finished."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.coordinates.encoders import echo_rows
from torchsec.coordinates.observer import ECHOED_COMPONENTS, Observer, standard_outputs
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import Trial
from torchsec.fitting.selection.orbits import HALF, Search
from torchsec.fitting.selection.trials import MARGIN, MAX_UNKNOWNS, beats, window_lengths
from torchsec.fitting.shooting.descent import Shot, measured
from torchsec.fitting.shooting.echoes import echo_shot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.recordings.dead_time import dead_rows
from torchsec.recordings.series import Series

# Subspaces are compared on this many rows.
FIRST_ROWS = 2500
# A window has at most this many numbers for each signal; longer ones are means of several rows.
MAX_BINS = 32
# The ladders of a subspace: its variables, and its window in crossings.
STATES, SPANS = (1, 2, 3, 4, 5, 6, 8, 12), (0.3, 1.0, 3.0, 8.0, 20.0)
# And of echoes: their number, the delay between them in crossings, the kernel's width in spreads.
ECHOES, DELAYS = (1, 2, 3, 5, 8, 12, 16), (0.15, 0.3, 0.6, 1.2, 2.4)
WIDTHS, SIZES = (0.25, 0.35, 0.5, 0.7, 1.0, 1.5), (256, 640, 1200)
# The integrator's derivatives are cubic in the variables.
MAX_ECHO_STATES = 32
# In rows. Closer echoes would make the field stiff, and add nothing.
MIN_DELAY = 0.7

Place = tuple[int, ...]  # a rung of each ladder


def _climb(
    score: Callable[[Place], Trial[Shot] | None],
    start: Place,
    ladders: Sequence[Sequence[float]],
    order: Sequence[int] = (),
) -> tuple[Place, Trial[Shot] | None]:
    """Along each ladder in turn. Going down, to a simpler field, needs no clear gain."""
    place, best = start, score(start)
    for axis in order or range(len(ladders)):
        origin, ladder = place, ladders[axis]
        # Variables often help only in pairs, as an oscillation's do.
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


def _observed(series: Series, observer: Observer) -> Measurements | None:
    """None if the runs are too short for its window."""
    if 4 * (observer.n_past + 1) > series.typical_length:
        return None
    columns = np.hstack([series.filled, *([] if series.inputs is None else [series.inputs])])
    runs = [torch.from_numpy(rows) for rows in series.by_run(columns)]
    observer.fit(runs, columns.shape[1] - series.rows.shape[1])
    return Measurements.of(series, Chain.observing(observer))


def _outputs(series: Series) -> np.ndarray:
    rows = torch.from_numpy(series.filled)
    mean, scale, components = standard_outputs(rows, rows.shape[1], ECHOED_COMPONENTS)
    return ((rows - mean) / scale @ components).numpy()


class Subspaces:
    """A few sums of the past: for noisy, driven or nearly linear motion."""

    def __init__(self, plain: Search) -> None:
        self.plain, self.series, self.begun = plain, plain.data.series, cache(self._begun)
        self.n_outputs = (outputs := _outputs(self.series)).shape[1]
        start = (1 if plain.driven or self.n_outputs == 1 else 3, 2, 0)
        self.place, self.first = _climb(self._first, start, (STATES, SPANS))
        if not plain.driven and self.first:
            self._drop_spare_variables(self.first)
        # More variables only mimic a dead time. Its rung is the rows themselves.
        if plain.driven and (most := dead_rows(self.series, outputs)):
            ladders = STATES, SPANS, range(most + 1)
            place, late = _climb(self._first, (*start[:2], most), ladders, order=(2, 0, 1))
            if late and beats(late, self.first):
                self.place, self.first = place, late

    def _drop_spare_variables(self, best: Trial[Shot]) -> None:
        """Those that a longer window makes up for. Shooting would fit noise with them."""
        n_states, span, dead = self.place
        for rung in range(n_states - 1, 0, -1):
            places = ((rung, k, dead) for k in range(span, len(SPANS)))
            found = ((trial, place) for place in places if (trial := self._first(place)))
            tied = next((x for x in found if x[0].loss < (1 + 2 * MARGIN) * best.loss), None)
            if tied is None:
                return
            self.first, self.place = tied

    def _begun(self, n_states: int, span: int, dead: int) -> tuple[Search, Trial[Shot]] | None:
        lag = -(-span // MAX_BINS)
        if not (data := _observed(self.series, Observer(n_states, span // lag, lag, None, dead))):
            return None
        search = replace(self.plain, data=data.selection(FIRST_ROWS))
        return search, search.first_trial()

    def _at(self, place: Place) -> tuple[Search, Trial[Shot]] | None:
        n_states, span = STATES[place[0]], round(SPANS[place[1]] * self.series.crossing)
        if n_states == 1 and not self.plain.driven:
            return None
        span = min(span, self.series.typical_length // 8)
        span = max(span, math.ceil(2 * n_states / self.n_outputs), 2)
        return self.begun(n_states, span, place[2])

    def _first(self, place: Place) -> Trial[Shot] | None:
        begun = self._at(place)
        return begun[1] if begun else None

    def _widened(self, place: Place) -> tuple[Search, Trial[Shot]] | None:
        """On all the rows that settings are chosen on."""
        if not (begun := self._at(place)):
            return None
        search, first = begun
        if len((data := search.data.whole().selection()).active) == len(search.data.active):
            return begun
        return replace(search, data=data), replace(first, fitted=replace(first.fitted, data=data))

    def finish(self) -> Trial[Shot]:
        begun = self._widened(self.place)
        assert begun is not None
        search, first = begun
        if not search.allows_trend:
            return search.choose()
        best = search.polynomials(first)
        # What a linear field cannot tell apart, a nonlinear one may.
        if search.driven and search.drift is None and not best.fitted.is_linear:
            has_time, own = search.trials.stage(), best.fitted.data
            # It may also bear out a risky way in for the inputs, which so far has won too little.
            closest = min(
                (x for x in search.trials.made if x.fitted.data is own), key=lambda x: x.loss
            )
            trend = (closest if beats(closest, best, HALF / 2) else best).candidate
            for rung in range(self.place[0] + 1, len(STATES))[:2]:
                larger = self._widened((rung, *self.place[1:])) if has_time() else None
                if larger and (arrows := larger[0].polynomial(trend.degree, trend.coupling)):
                    trial = larger[0].fit(arrows, larger[1])
                    if beats(
                        trial, best, MARGIN if trend.coupling == best.candidate.coupling else HALF
                    ):
                        search, best = larger[0], trial
        return search.beyond_trend(best)


class Echoes:
    """The outputs and their echoes: for chaos and other strongly nonlinear motion."""

    def __init__(self, plain: Search) -> None:
        self.plain, self.series, self.observed = plain, plain.data.series, cache(self._observed)
        self.n_outputs = _outputs(self.series).shape[1]
        start = (4 if self.n_outputs == 1 else 1, 2 if self.series.crossing > 2 else 3, 2)
        self.place, self.first = _climb(self._score, start, (ECHOES, DELAYS, WIDTHS))

    def _observed(self, n_echoes: int, delay: float) -> Measurements | None:
        n_states, lag = self.n_outputs * (1 + n_echoes), max(int(delay / 4), 1)
        if n_states > MAX_ECHO_STATES or delay < MIN_DELAY:
            return None
        n_bins = max(-(-echo_rows(n_echoes, delay) // lag), 6)
        data = _observed(self.series, Observer(n_states, n_bins, lag, delay))
        return data.selection() if data else None

    def _score(self, place: Place, size: int = SIZES[0]) -> Trial[Shot] | None:
        if not (data := self.observed(ECHOES[place[0]], DELAYS[place[1]] * self.series.crossing)):
            return None
        most = MAX_UNKNOWNS // self.n_outputs
        shot = echo_shot(data, self.plain.settings, size, WIDTHS[place[2]], most)
        basis = shot.model.basis
        candidate = Candidate(basis.manifold_dim, len(basis.points), basis.bandwidth)
        return self.plain.trials.score(candidate, shot)

    def finish(self) -> Trial[Shot]:
        best, width = self.first, self.place[2]
        assert best is not None
        for size in SIZES[1:]:
            features = best.fitted.model.features
            # More landmarks add modes only under a kernel that tells them apart.
            width = max(width - (features.n_modes < 0.9 * len(features.spectrum.points)), 0)
            larger = self._score((*self.place[:2], width), size)
            if not (larger and beats(larger, best)):
                break
            best = larger
        shot = self._shot(best)
        # Slopes too rough to gain by more landmarks leave that gain to shooting.
        if best.candidate.n_landmarks == SIZES[0] and shot.fitted.refined:
            longer = min(self.place[0] + 1, len(ECHOES) - 1), *self.place[1:]
            if larger := self._score(longer, SIZES[1]) or self._score(self.place, SIZES[1]):
                shot = min(shot, self._shot(larger), key=lambda trial: trial.loss)
        return min(best, shot, key=lambda trial: trial.loss)

    def _shot(self, trial: Trial[Shot]) -> Trial[Shot]:
        trials, length = self.plain.trials, window_lengths(trial.fitted.data)[:2][-1]
        if not trials.can_shoot(trial.fitted):
            return trial
        return trials.shoot(trial.candidate, measured(trial.fitted, length), length)
