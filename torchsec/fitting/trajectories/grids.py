"""Settings of a family that are chosen before its candidates enter, by their first guesses."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import scan
from torchsec.fitting.trajectories import families
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.laguerre import laguerre_guess
from torchsec.fitting.trajectories.measurements import SELECTION_ROWS, Measurements
from torchsec.fitting.trajectories.rounds import MAX_UNKNOWNS
from torchsec.fitting.trajectories.spaces import (
    Space,
    laguerre_observer,
    observed,
    subspace_observer,
)
from torchsec.fitting.trajectories.trials import Trials
from torchsec.recordings.dead_time import dead_rows

# A subspace's order, and its window in characteristic times.
ORDERS, SPANS = (1, 2, 3, 4, 5, 6, 8, 12), (0.3, 1.0, 3.0, 8.0, 20.0)
# Laguerre states' order and delay, and their kernel's width in standard deviations and landmarks.
FILTERS, DELAYS = (1, 2, 3, 5, 8, 12, 16), (0.15, 0.3, 0.6, 1.2, 2.4)
WIDTHS, SIZES = (0.25, 0.35, 0.5, 0.7, 1.0, 1.5), (256, 640, 1200)
# They are chosen on this many rows.
SCAN_ROWS = 2500
# For a linear field on many columns: ridges in units of their variance, and steps.
RIDGES, LAGS = (0.0, 1e-4, 1e-3), (0.0, 0.5, 1.5, 3.0, 6.0)


def _loss(trials: Trials, guess: Estimate | None, quick: bool = True) -> float:
    return math.inf if guess is None else float(trials.losses(guess, quick=quick).mean())


def linear(trials: Trials, space: Space) -> families.Row:
    """Many columns may be too many to refine. Longer steps do some of that work."""
    series = space.data.series
    if series.rows.shape[1] <= FEW_COLUMNS or space.driven or not series.step:
        return families.linear(space)
    lags = {max(int(x * series.time_scale / series.stride), 1) for x in LAGS}
    usable = sorted(x for x in lags if x == 1 or 4 * x < np.diff(space.data.rows.edges).max())

    def loss(ridge: float, lag: int) -> float:
        return _loss(trials, families.linear(space, ridge, lag)[1], quick=False)

    return families.linear(space, *scan(loss, (0.0, 1), (RIDGES, usable)))


def subspaces(trials: Trials, plain: Space) -> list[Space]:
    """Every order, at the window and the dead time that suit a middling one."""
    series, n_outputs = plain.data.series.even, plain.outputs.shape[1]
    seen: dict[tuple, Space | None] = {}

    def space_of(order: int, span: float, dead: int, direct: bool = False) -> Space | None:
        observer = subspace_observer(series, n_outputs, order, span, dead)
        if (key := (*observer._arguments().values(), direct)) not in seen:
            data = observed(plain.data, observer, direct)
            seen[key] = Space(data, plain.settings) if data else None
        return seen[key]

    def loss(span: float, dead: int) -> float:
        if (space := space_of(4 if plain.driven else 3, span, dead)) is None:
            return math.inf
        rows = [families.linear(space)]
        if not plain.driven and n_outputs < 3:  # a linear field can only ring down
            rows += families.polynomials(space, families.trends(space)[1:3], None)
        return _loss(trials, min((guess for _, guess in rows), key=lambda x: x.model.error))

    late = dead_rows(series, plain.outputs) if plain.driven else 0
    span, dead = scan(loss, (3.0, late), (SPANS, sorted({0, max(late - 1, 0), late})))
    # A linear field should have ten cells for each coefficient.
    orders = [x for x in ORDERS if 10 * x * x <= plain.outputs.size or x <= 4]
    listed = [space_of(order, span, dead) for order in orders if plain.driven or order > 1]
    # The regression's own dead time may show its worth only once the field is fitted.
    listed += [space_of(order, span, late) for order in ORDERS[:4] if dead != late]
    # Feed-through cannot be told from a controller that answers within the row.
    direct = plain.driven and not late and not trials.rounds.loop
    listed += [space_of(order, span, 0, True) for order in ORDERS[:3] if direct]
    return list(filter(None, listed))


def laguerre(trials: Trials, plain: Space) -> Iterator[families.Row]:
    """On ever more landmarks, at the order, the delay and the width that suit the fewest."""
    series, n_outputs = plain.data.series.even, plain.outputs.shape[1]

    @cache
    def data_of(order: int, delay: float) -> Measurements | None:
        observer = laguerre_observer(series, n_outputs, order, delay)
        return observed(plain.data, observer) if observer else None

    def guess_of(
        order: int, delay: float, width: float, size: int = SIZES[0], n_rows: int = SCAN_ROWS
    ) -> Estimate | None:
        data, most = data_of(order, delay), MAX_UNKNOWNS // n_outputs
        return (
            laguerre_guess(data.selection(n_rows), plain.settings, size, width, most)
            if data
            else None
        )

    def loss(width: float, order: int, delay: float) -> float:
        return _loss(trials, guess_of(order, delay, width))

    start = 0.7, 8 if n_outputs == 1 else 2, 0.6 if series.time_scale > 2 else 1.2
    width, order, delay = scan(loss, start, (WIDTHS, FILTERS, DELAYS, WIDTHS))
    error = math.inf
    for size in SIZES:
        if not (guess := guess_of(order, delay, width, size, SELECTION_ROWS)):
            return
        basis, features = guess.model.basis, guess.model.features
        yield Candidate(basis.manifold_dim, len(basis.points), basis.bandwidth), guess
        if guess.model.error > error and plain.data.noise_share > families.CLEAN:  # it fits noise
            return
        error = guess.model.error
        # More landmarks add modes only under a kernel that tells them apart.
        if features.n_modes < 0.9 * len(basis.points):
            width = WIDTHS[max(WIDTHS.index(width) - 1, 0)]
