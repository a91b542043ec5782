"""The search on many columns: a few ways to reduce them, each with a search of its own.

Their winners are judged by the same held-out forecasts, in the recording's columns.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchsec.coordinates import Chain, DiffusionMap
from torchsec.coordinates.chart import FEWEST, cover
from torchsec.coordinates.observer import FEW_COLUMNS, Observer
from torchsec.coordinates.projection import Projection, some_rows
from torchsec.fitting.regression.features import COUPLINGS, n_monomials
from torchsec.fitting.search import Trial
from torchsec.fitting.trajectories import families, grids
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.reduced import (
    Reduced,
    decodable,
    front_of,
    recorded,
    unsmoothed,
)
from torchsec.fitting.trajectories.result import in_words
from torchsec.fitting.trajectories.rounds import ROUNDS, Progress, leader_of
from torchsec.fitting.trajectories.shooting import by_shooting
from torchsec.fitting.trajectories.spaces import Space, observed
from torchsec.fitting.trajectories.table import choose
from torchsec.fitting.trajectories.trials import Trials
from torchsec.fitting.trajectories.validation import Forecasts, trial_horizon
from torchsec.recordings.series import Series
from torchsec.recordings.suspects import MANY_COLUMNS
from torchsec.report import CandidateScore, CandidateTable, FitReport

# "auto" tries reductions of more columns than this. The table's own quadratics end below it.
WIDE = 16
# In place of too many columns, the table gets at most this many principal components.
MAX_COMPONENTS = 48
# Quadratics are tried on the components that leave out these shares of the variance, up to so many.
SHARES_LEFT, MAX_QUADRATIC = (1e-2, 1e-3, 1e-4, 0.0), 24
# A manifold is tried if landmarks cover it to this share of the variance.
COVERED = 0.04
# Losses are fourth roots of errors. A linear field with twice the leader's error is far behind.
FAR = 2**0.25
# The best quadratics go on to shooting, if their losses are within this of the leader's.
N_SHOT, REACH = 2, 1.1
MORE_ORDERS = 16, 20, 24, 32
N_FORECASTS, HISTORY = 40, 50

# To an empty search: from a series, the user's coordinates or None, and whether to seek invariants.
Opener = Callable[[Series, Chain | None, bool], tuple[Trials, Space]]


def is_wide(series: Series, chain: Chain | None, searching: bool) -> bool:
    """Whether the search goes through a reduction: the user's, or any that "auto" may find."""
    if searching:
        return series.runs[0].states.shape[1] > WIDE
    return chain is not None and chain.n_reducing > 0


@dataclass(frozen=True)
class Search:
    trials: Trials
    winner: Trial[Progress]

    @property
    def series(self) -> Series:
        return self.winner.fitted.best.data.series

    def in_words(self, model: str) -> str:
        if not (steps := front_of(self.series).steps):
            return model
        count = steps[-1].n_components
        kind = "diffusion coordinate" if isinstance(steps[-1], DiffusionMap) else "component"
        return f"{model}, of {count} {kind}{'s' * (count > 1)}"


class Judge:
    """Held-out forecasts in the columns, from rows at which every reduction has a state."""

    def __init__(self, reductions: list[Series], loop: bool) -> None:
        series = recorded(max(reductions, key=lambda x: x.time_scale))
        within = np.arange(len(series.run)) - series.edges[series.run]
        # No window of hidden state is longer than a quarter of a run.
        settled = np.flatnonzero(within >= series.typical_length // 4)
        shared = settled[within[settled] % math.lcm(*(x.stride for x in reductions)) == 0]
        horizon, history = 1.0 if loop else trial_horizon(series), (1, HISTORY * series.stride)
        forecasts = Forecasts.of(series, history, horizon, N_FORECASTS, shared)
        self.forecasts = decodable(forecasts, series.rows.shape[1])
        self.priority = np.full(len(within), np.inf)
        self.priority[self.forecasts.past] = 0.0

    def __call__(self, search: Search) -> Trial[Search]:
        estimate, forecasts = search.winner.fitted.best, self.forecasts
        data = replace(estimate.data, priority=self.priority, most=1.0)
        starts = data.encoded[data.active]
        if estimate.filters:
            starts = replace(estimate, data=data).filtered(estimate.noise).states
        starts = np.nan_to_num(starts[forecasts.places_among(data.source[data.active])])
        predicted = torch.from_numpy(forecasts.predict(estimate, starts))
        rows = front_of(data.series).inverse(predicted).numpy()
        return Trial(search.winner.candidate, search, forecasts.losses(rows))


def _manifold(runs: list[torch.Tensor], projection: Projection) -> Iterator[Chain]:
    """Its coordinates, if there is one that winds through more components than it needs."""
    points = projection(some_rows(runs))
    points, step = points[points.isfinite().all(1)], DiffusionMap()
    if len(points) >= FEWEST:
        landmarks, gap = cover(points, projection.noise)
        if gap < COVERED * projection.signal and len(landmarks) > 1:
            step._fit_to(projection, points, landmarks)
            flat = float(projection.variances[:-2][step.n_components :].sum())
            if flat > COVERED * projection.signal:
                yield Chain(step)


def _quadratic_sizes(projection: Projection, n_rows: int) -> list[int]:
    variances, sizes = projection.variances[:-2].numpy(), set()
    left = (variances - projection.noise)[::-1].cumsum()[::-1] / projection.signal
    for share in SHARES_LEFT:
        size = max(int((left > share).sum()), 1)
        # A wave's two components are equal, and stay together.
        if size < len(variances):
            falls = variances / np.r_[variances[1:], projection.noise + 1e-300]
            size += int(falls[size] > falls[size - 1])
        sizes.add(size)
    return sorted(x for x in sizes if x <= MAX_QUADRATIC and 4 * n_monomials(x, 2) <= n_rows)


def _entered(trials: Trials, row: families.Row) -> Search:
    """A first guess as it is."""
    candidate, guess = row
    return Search(trials, Trial(candidate, Progress(guess, guess), trials.losses(guess)))


def _quadratics(opened: list[tuple[Trials, Space]], judge: Judge) -> Iterator[Trial[Search]]:
    for trials, space in opened:
        if space.settings.allows_trend_alone(space.rank) and space.settings.degree in (None, 2):
            (row,) = families.polynomials(space, [(2, COUPLINGS[0])], None)
            trials.made.append((search := _entered(trials, row)).winner)
            yield judge(search)


def _shot(trial: Trial[Search], judge: Judge) -> Trial[Search]:
    trials, guess = trial.fitted.trials, trial.fitted.winner.fitted.best
    if not trials.rounds.refine or guess.data.inputs is not None:
        return trial
    search = _entered(trials, (trial.candidate, by_shooting(guess)))
    if (better := judge(search)).loss >= trial.loss:
        return trial
    trials.made[:] = [search.winner]
    return better


def _searched(trials: Trials, space: Space, searching: bool = True) -> Search:
    """If the table's largest subspace wins, larger ones are tried: each wave takes two states."""
    winner = choose(trials, space, searching)
    found = winner.fitted.best.data.chain.observer if searching else None
    if found is None or found.delay or found.n_states < grids.ORDERS[-1]:
        return Search(trials, winner)
    for order in (x for x in MORE_ORDERS if x < found.n_bins * found.components.shape[1]):
        observer = Observer(order, found.n_bins, found.lag, None, found.dead_rows)
        if space.settings.degree in (None, 1) and (data := observed(space.data, observer)):
            row = grids.linear(trials, Space(data, space.settings))
            trials.made.append(trials.rounds.first(*row, None))
    if trials.leader() is not winner:
        trials.promote(trials.leader(), len(ROUNDS) - 1)
    return Search(trials, trials.winner())


def search_wide(columns: Series, chain: Chain | None, opener: Opener) -> list[Trial[Search]]:
    """Each reduction's search with its losses in the columns, the winner first."""
    runs = [torch.from_numpy(run.states) for run in columns.runs]
    if chain is not None:
        front, rest = chain.split()
        projection = Projection().fit(runs) if len(front.steps) > 1 else None
        front.fit(runs if projection is None else _filled(unsmoothed(columns, projection)))
        columns = unsmoothed(columns, projection or front.projection)
        search = _searched(*opener(Reduced.of(columns, front), rest, True), searching=False)
        return [Trial(search.winner.candidate, search, search.winner.losses)]

    projection = Projection().fit(runs)
    plain = columns
    if columns.rows.shape[1] > MANY_COLUMNS:
        columns = unsmoothed(columns, projection)
        plain = Reduced.of(columns, Chain(projection.leading(MAX_COMPONENTS)))
    many = projection.n_components > FEW_COLUMNS
    sizes = _quadratic_sizes(projection, len(columns.rows)) if many else []
    flat = [opener(Reduced.of(columns, Chain(projection.leading(x))), None, False) for x in sizes]
    curved = [opener(Reduced.of(columns, x), None, True) for x in _manifold(runs, projection)]
    trials, space = opener(plain, None, True)
    spaces = space, *(x for _, x in flat + curved)
    judge = Judge([x.data.series for x in spaces], trials.rounds.loop)

    manifolds = [judge(_searched(*x)) for x in curved]
    quadratics = sorted(_quadratics(flat, judge), key=lambda x: x.loss)
    # The whole table is slow on many components, and seldom gets far past its linear field there.
    linear = judge(_entered(trials, grids.linear(trials, space))).loss if many else 0.0
    least = min((x.loss for x in manifolds + quadratics), default=math.inf)
    for k, trial in enumerate(quadratics[:N_SHOT]):
        if trial.loss < min(REACH * least, linear):
            quadratics[k] = _shot(trial, judge)
    finalists = manifolds + sorted(quadratics, key=lambda x: x.loss)
    if not any(FAR * x.loss < linear for x in finalists):
        finalists.insert(0, judge(_searched(trials, space)))
    winner = leader_of(finalists)
    return sorted(finalists, key=lambda x: (x is not winner, x.loss))


def _filled(series: Series) -> list[torch.Tensor]:
    return [torch.from_numpy(rows) for rows in series.by_run(series.filled)]


def with_reductions(report: FitReport, searches: list[Trial[Search]]) -> FitReport:
    """Names the coordinates. Each search's scores are scaled to its winner's in the columns."""
    assert report.model
    assert report.candidates
    rows = []
    for judged in searches:
        search = judged.fitted
        listed = report.candidates if judged is searches[0] else _scores(search.trials)
        scale = judged.loss / search.winner.loss if 0 < search.winner.loss < math.inf else 1.0
        rows += [x._replace(model=search.in_words(x.model), score=scale * x.score) for x in listed]
    table = CandidateTable([rows[0], *sorted(rows[1:], key=lambda x: x.score)])
    return replace(report, model=searches[0].fitted.in_words(report.model), candidates=table)


def _scores(trials: Trials) -> Iterator[CandidateScore]:
    for x in trials.made:
        best: Estimate = x.fitted.best
        yield CandidateScore(in_words(best), len(best.unknowns), x.loss, x.fitted.rounds)
