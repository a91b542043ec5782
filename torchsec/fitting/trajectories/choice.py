"""The search on a recording: enter the table's candidates, then halve them round by round."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy.stats import chi2

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.filtering.noise import autocorrelations
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS
from torchsec.fitting.search import Trial, simplest
from torchsec.fitting.trajectories import table
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import Estimator
from torchsec.fitting.trajectories.laguerre import laguerre_guess
from torchsec.fitting.trajectories.spaces import Laguerre, Space, Subspace, observed
from torchsec.fitting.trajectories.trials import MARGIN, MAX_UNKNOWNS, Progress, Trials
from torchsec.fitting.trajectories.validation import FLOOR
from torchsec.geometry.dimension import estimate_dimension
from torchsec.recordings.dead_time import dead_rows

# The grids of a subspace: its order, and its window in characteristic times.
ORDERS, SPANS = (1, 2, 3, 4, 5, 6, 8, 12), (0.3, 1.0, 3.0, 8.0, 20.0)
# Of Laguerre states: their order, their delay, the kernel's width in deviations, and its size.
FILTERS, DELAYS = (1, 2, 3, 5, 8, 12, 16), (0.15, 0.3, 0.6, 1.2, 2.4)
WIDTHS, SIZES = (0.25, 0.35, 0.5, 0.7, 1.0, 1.5), (256, 640, 1200)
# Of a linear field on many columns: ridges in units of their variance, and steps.
RIDGES, LAGS = (0.0, 1e-4, 1e-3), (0.0, 0.5, 1.5, 3.0, 6.0)
# Modes are tried in this many of the best states.
N_STATES = 2
# A model leaves only noise if the Ljung-Box test on this many lags passes at this level, and the
# noise is less than this many standard deviations.
WHITE_LAGS, WHITE_LEVEL, MOST_NOISE = 30, 1e-3, 0.3


def _scan(
    loss: Callable[..., float], start: Sequence[Any], grids: Sequence[Sequence[Any]]
) -> tuple:
    """The best point of each grid in turn, with the other settings held."""
    best = tuple(start)
    for axis, grid in enumerate(grids):
        best = min(((*best[:axis], x, *best[axis + 1 :]) for x in grid), key=lambda x: loss(*x))
    return best


def _flat_in(trials: Trials, space: Space) -> list[Trial[Progress]]:
    """The fields in its flat space, simplest first."""
    own = (x for x in trials.in_order() if x.fitted.best.data.chain is space.data.chain)
    return [x for x in own if x.candidate.dimension == space.rank]


def _best_in(trials: Trials, space: Space) -> Trial[Progress] | None:
    return simplest(listed, MARGIN) if (listed := _flat_in(trials, space)) else None


def _enter(
    trials: Trials, space: Space, rows: Iterable[table.Row], like: Candidate | None = None
) -> None:
    """A driven system's hidden state is also fitted by its free run, or else as `like` was."""
    kinds = [False, True][: 1 + (space.driven and space.data.hidden and trials.refine)]
    for (candidate, guess), kind in product(rows, kinds if like is None else [like.deterministic]):
        alike = [x for x in _flat_in(trials, space) if x.candidate.deterministic == kind]
        simpler = [x for x in alike if _nested(x.candidate, candidate)]
        parent = simplest(simpler, MARGIN).fitted.best if simpler else None
        trials.enter(replace(candidate, deterministic=kind), guess, parent)
        if _is_exact(trials.made[-1].fitted.best):
            return


def _nested(simple: Candidate, rich: Candidate) -> bool:
    inputs = COUPLINGS.index(simple.coupling) <= COUPLINGS.index(rich.coupling)
    return (
        simple.dimension == rich.dimension
        and inputs
        and ((rich.kernel and rich.degree > 0) or 0 < simple.degree <= rich.degree)
    )


def _linear(trials: Trials, space: Space) -> table.Row:
    """Many columns may be too many to refine. Longer steps do some of that: they weigh slow modes."""
    series = space.data.series
    if series.rows.shape[1] <= FEW_COLUMNS or space.driven or not series.step:
        return table.linear(space)
    lags = {max(int(x * series.time_scale / series.stride), 1) for x in LAGS}
    usable = sorted(x for x in lags if x == 1 or 4 * x < np.diff(space.data.rows.edges).max())
    loss = cache(lambda *x: trials.guessed(table.linear(space, *x)[1]).loss)
    return table.linear(space, *_scan(loss, (0.0, 1), (RIDGES, usable)))


def _enter_linear(trials: Trials, space: Space) -> None:
    if space.settings.allows_trend_alone(space.rank) and space.settings.degree in (None, 1):
        _enter(trials, space, [_linear(trials, space)])


def _enter_polynomials(
    trials: Trials, space: Space, sample: bool = False, like: Candidate | None = None
) -> None:
    """Those that it has not yet had: all, or a `sample` that shows what the state is good for."""
    if space.settings.allows_trend_alone(space.rank):
        made = _flat_in(trials, space)
        forms = table.trends(space)
        if sample:
            forms = [x for x in forms if 1 < x[0] <= 3 and x[1] == COUPLINGS[0]][
                -1 if space.driven else 0 :
            ] or forms[:1]
        forms = [
            x
            for x in forms
            if x not in {(y.candidate.degree, y.candidate.coupling) for y in made}
            or (x == (1, COUPLINGS[0]) and len(made) <= 2)
        ]
        linear = [
            x for x in made if (x.candidate.degree, x.candidate.coupling) == (1, COUPLINGS[0])
        ]
        linear = min(linear, key=lambda x: x.loss).fitted.best if linear else None
        _enter(trials, space, table.polynomials(space, forms, linear), like)


def _ranked(trials: Trials, spaces: list[Space]) -> list[Space]:
    """The simplest of the best states first, and then the others by their losses."""
    bests = {id(x): space for space in spaces if (x := _best_in(trials, space))}
    listed = [x for x in trials.in_order() if id(x) in bests]
    leader = listed and simplest(listed, MARGIN)
    listed.sort(key=lambda x: (x is not leader, x.loss))
    return list(dict.fromkeys([*(bests[id(x)] for x in listed), *spaces]))


def _enter_modes(trials: Trials, space: Space) -> None:
    best = _best_in(trials, space)
    trend = best.candidate if best and best.candidate.degree else space.linear.candidate
    features = best and best.fitted.best.model.features
    if not (features and features.terms and features.terms.axes.shape[1] < space.rank):
        _enter(trials, space, table.modes(space, trend, trials.refine), trend)


def _subspaces(trials: Trials, plain: Space) -> list[Space]:
    """Every order, at the window and the dead time whose first guess forecasts best."""
    series, n_outputs, seen = plain.data.series.even, plain.outputs.shape[1], {}

    def space_of(*settings: Any) -> Space | None:
        subspace = Subspace(*settings)
        if not (observer := subspace.observer(series, n_outputs)):
            return None
        if (key := (*observer._arguments().values(), subspace.direct)) not in seen:
            data = observed(plain.data, observer, subspace.direct)
            seen[key] = data and Space(data, plain.settings)
        return seen[key]

    @cache
    def loss_of(space: Space | None) -> float:
        if space is None:
            return math.inf
        guesses = [table.linear(space)[1]]
        if not plain.driven and n_outputs < 3:  # a linear field can only ring down
            guesses += [
                guess for _, guess in table.polynomials(space, table.trends(space)[1:3], None)
            ]
        return trials.guessed(min(guesses, key=lambda x: x.model.error)).loss

    order = 4 if plain.driven else 3
    late = dead_rows(series, plain.outputs) if plain.driven else 0
    lates = sorted({0, max(late - 1, 0), late})
    _, span, dead = _scan(
        lambda *x: loss_of(space_of(*x)), (order, 3.0, late), ([order], SPANS, lates)
    )
    listed = [(x, span, dead, False) for x in ORDERS if plain.driven or x > 1]
    listed += [(x, span, 0, True) for x in ORDERS[:3] if plain.driven and not late]
    return list(dict.fromkeys(filter(None, (space_of(*x) for x in listed))))


def _enter_laguerre(trials: Trials, plain: Space) -> None:
    series, n_outputs = plain.data.series.even, plain.outputs.shape[1]

    @cache
    def data_of(order: int, delay: float) -> Any:
        observer = Laguerre(order, delay).observer(series, n_outputs)
        return observer and observed(plain.data, observer)

    @cache
    def trial_of(order: int, delay: float, width: float, size: int = SIZES[0]) -> Any:
        if not (data := data_of(order, delay)):
            return None
        guess = laguerre_guess(data, plain.settings, size, width, MAX_UNKNOWNS // n_outputs)
        basis = guess.model.basis
        return trials.guessed(
            guess, Candidate(basis.manifold_dim, len(basis.points), basis.bandwidth)
        )

    def loss(*settings: Any) -> float:
        return trial.loss if (trial := trial_of(*settings)) else math.inf

    start = 8 if n_outputs == 1 else 2, 0.6 if series.time_scale > 2 else 1.2, 0.5
    order, delay, width = _scan(loss, start, (FILTERS, DELAYS, WIDTHS))
    for size in SIZES:
        if not (trial := trial_of(order, delay, width, size)):
            return
        trials.made.append(trial)
        # More landmarks add modes only under a kernel that tells them apart.
        features = trial.fitted.best.model.features
        if features.n_modes < 0.9 * len(features.spectrum.points):
            width = WIDTHS[max(WIDTHS.index(width) - 1, 0)]


def _is_exact(estimate: Estimate) -> bool:
    return estimate.refined and estimate.misfit < FLOOR / 100


def _leaves_only_noise(estimate: Estimate) -> bool:
    """Whether orbits follow the rows for so long that no other model has anything to explain."""
    if _is_exact(estimate) or not estimate.filters:
        return _is_exact(estimate)
    noise = estimate.noise._replace(process=1e-4 * estimate.noise.process)
    data = estimate.data.selection().unsmoothed()
    estimator = Estimator(replace(estimate, data=data, working=noise)).fit_noise(4)
    if not math.isfinite(estimator.loss) or estimator.estimate.misfit > MOST_NOISE:
        return False
    correlations = autocorrelations(estimator.filtered, WHITE_LAGS)
    return (
        chi2.sf(len(data.active) * np.square(correlations).sum(), correlations.size) > WHITE_LEVEL
    )


def choose(trials: Trials, plain: Space, searching: bool) -> Trial[Progress]:
    """The winner. With `searching`, hidden state is tried beside the columns as they are.

    No candidate is left out because a simpler one did badly. The table ends early only when the
    leader leaves nothing but the sensor's noise.
    """

    def solved() -> bool:
        return bool(trials.made) and _leaves_only_noise(
            trials.promote(trials.leader(), 1).fitted.best
        )

    _enter_linear(trials, plain)
    _enter_polynomials(trials, plain)
    flat = plain.settings.basis.manifold_dim in (None, plain.rank)
    _enter(trials, plain, table.manifolds(plain, not flat))
    spaces, done = [plain], solved()
    if searching and not done:
        hidden = _subspaces(trials, plain)
        for space in hidden:
            _enter_linear(trials, space)
        # A nonlinear trend in every state, and then every trend in the best state.
        if hidden and not (done := solved()):
            for space in hidden:
                _enter_polynomials(trials, space, sample=True)
            first = _ranked(trials, hidden)[0]
            _enter_polynomials(
                trials, first, like=(best := _best_in(trials, first)) and best.candidate
            )
            spaces, done = spaces + hidden, solved()
    if (
        not done
        and not any(x.fitted.best.data.hidden for x in [trials.leader()])
        and estimate_dimension(plain.landmarks) < plain.rank
    ):
        # The user's units may mean something, as those of principal components do.
        own = (
            Space(plain.data, plain.settings, rescale=False)
            if (plain.samples.scales != 1).any()
            else plain
        )
        _enter(trials, own, table.modes_alone(own))
        _enter(trials, own, table.manifolds(own, False) if own is not plain else ())
    if not done:
        if searching and not plain.driven:
            _enter_laguerre(trials, plain)
        # Laguerre states have their modes already.
        for space in _ranked(trials, spaces)[
            : N_STATES - bool(trials.leader().fitted.best.data.delay)
        ]:
            _enter_modes(trials, space)
    trials.halve(done)
    return trials.winner()
