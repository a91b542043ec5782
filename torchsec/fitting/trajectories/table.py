"""The table of what may be tried on a recording, and the search through it."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from torchsec.filtering.noise import autocorrelations
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS
from torchsec.fitting.search import Trial
from torchsec.fitting.trajectories import families, grids
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.estimator import Estimator
from torchsec.fitting.trajectories.families import LINEAR
from torchsec.fitting.trajectories.rounds import ROUNDS, SHARES, Progress, leader_of
from torchsec.fitting.trajectories.spaces import Space
from torchsec.fitting.trajectories.trials import Trials

# Modes are tried in this many of the best states.
N_STATES = 2
# And every way in for the inputs in this many.
N_RIVALS = 4
# A model leaves only noise if the Ljung-Box test on this many lags passes at this level, and the
# noise is less than this many standard deviations.
WHITE_LAGS, WHITE_LEVEL, MOST_NOISE = 30, 1e-3, 0.3


class Table:
    """Each method of `ROWS` enters one family's candidates for the first round.

    Args:
        trials: Where they go.
        plain: The recording in the user's coordinates.
        searching: Whether hidden state is tried too.
    """

    def __init__(self, trials: Trials, plain: Space, searching: bool) -> None:
        self.trials, self.plain, self.searching = trials, plain, searching
        self.hidden: list[Space] = []
        hold, self.free = trials.geometry.hold, not trials.geometry.given
        held = [Space(plain.data, plain.settings, hold=hold)] if hold else []
        self.measured = held + [plain] * self.free

    def trends_and_manifolds(self) -> None:
        for space in self.measured:
            self._enter_linear(space)
            self._enter_trends(space, families.trends(space))
        self._enter(self.plain, families.manifolds(self.plain) if self.free else ())

    def linear_subspaces(self) -> None:
        self.hidden = grids.subspaces(self.trials, self.plain) if self.searching else []
        for space in self.hidden:
            self._enter_linear(space)

    def nonlinear_subspaces(self) -> None:
        """A cubic in every state that has room for one; then every trend in the best one."""
        for space in self.hidden:
            forms = [x for x in families.trends(space) if x[1] == COUPLINGS[0]]
            cubic = [x for x in forms if x[0] == 3 or x[0] == space.settings.degree]
            self._enter_trends(space, cubic or forms[-1:] * (space.n_variables <= 6))
        self._finish_simpler(1)
        for space in self._ranked(self.hidden)[:1]:
            self._enter_trends(space, families.trends(space))
        # Inputs that enter in a richer way may need more states, or fewer.
        for space in self._ranked(self.hidden)[1 : N_RIVALS if self.plain.driven else 0]:
            if best := min(self._flat_in(space), key=lambda x: x.loss, default=None):
                leader = min(self.trials.made, key=lambda x: x.loss).candidate
                forms = [
                    x
                    for x in families.trends(space)
                    if x[0] in (best.candidate.degree, leader.degree)
                ]
                self._enter_trends(space, forms, best.candidate)

    def modes_alone(self) -> None:
        """In the user's units, which may mean something, as those of principal components do."""
        plain = self.plain
        if self.free and plain.dimension < plain.rank and not self._leads_hidden():
            scaled = bool((plain.samples.scales != 1).any())
            own = Space(plain.data, plain.settings, rescale=False) if scaled else plain
            self._enter(own, families.modes_alone(own))
            self._enter(own, families.manifolds(own) if scaled else ())

    def laguerre_states(self) -> None:
        if self.searching and not self.plain.driven:
            for candidate, guess in grids.laguerre(self.trials, self.plain):
                trial = Trial(candidate, Progress(guess, guess), self.trials.losses(guess))
                self.trials.made.append(trial)

    def modes_beside_trends(self) -> None:
        """In the best states. Laguerre states count as one, and have their modes already."""
        self._finish_simpler(2)
        count = N_STATES - any(x.fitted.best.data.delay for x in self.trials.made)
        for space in self._ranked([*self.measured, *self.hidden])[:count]:
            best = self._best_in(space)
            if best and best.loss > 2 * self.trials.leader().loss:  # another state is far better
                continue
            if not (best and best.fitted.best.integrates):  # modes would depend on its level
                trend = best.candidate if best and best.candidate.degree else space.linear.candidate
                self._enter(space, families.modes(space, trend, self.trials.rounds.refine), trend)

    ROWS = (
        trends_and_manifolds,
        linear_subspaces,
        nonlinear_subspaces,
        modes_alone,
        laguerre_states,
        modes_beside_trends,
    )

    def _finish_simpler(self, n_rounds: int) -> None:
        """A free run's fit is slow, and a richer field must not win by finishing that work."""
        if self.plain.driven and self.hidden:
            self.trials.halve(False, n_rounds)

    def _leads_hidden(self) -> bool:
        return bool(self.trials.made) and self.trials.leader().fitted.best.data.hidden

    def _flat_in(self, space: Space) -> list[Trial[Progress]]:
        """The fields in its flat space, simplest first."""
        own = (x for x in self.trials.in_order() if x.fitted.best.data.chain is space.data.chain)
        alike = (x for x in own if x.fitted.best.model.hold is space.hold)
        return [x for x in alike if x.candidate.dimension == space.rank]

    def _best_in(self, space: Space) -> Trial[Progress] | None:
        return leader_of(listed) if (listed := self._flat_in(space)) else None

    def _ranked(self, spaces: list[Space]) -> list[Space]:
        """The simplest of the best states first, and then the others by their losses."""
        homes = {id(best): space for space in spaces if (best := self._best_in(space))}
        bests = [x for x in self.trials.in_order() if id(x) in homes]
        leader = leader_of(bests) if bests else None
        bests.sort(key=lambda x: (x is not leader, x.loss))
        return list(dict.fromkeys([*(homes[id(x)] for x in bests), *spaces]))

    def _enter(
        self, space: Space, rows: Iterable[families.Row], like: Candidate | None = None
    ) -> None:
        """A driven system's hidden state is fitted by its free run too, or else as `like` was."""
        rounds = self.trials.rounds
        both = space.driven and space.data.hidden and rounds.refine and not rounds.loop
        for row, guess in rows:
            for deterministic in [like.deterministic] if like else [False, True][: 1 + both]:
                candidate = replace(row, deterministic=deterministic)
                simpler = [x for x in self._flat_in(space) if candidate.extends(x.candidate)]
                parent = leader_of(simpler).fitted.best if simpler else None
                self.trials.made.append(trial := rounds.first(candidate, guess, parent))
                if trial.fitted.best.is_exact:
                    return

    def _enter_linear(self, space: Space) -> None:
        if space.settings.allows_trend_alone(space.rank) and space.settings.degree in (None, 1):
            self._enter(space, [grids.linear(self.trials, space)])

    def _enter_trends(
        self, space: Space, forms: list[tuple[int, str]], like: Candidate | None = None
    ) -> None:
        """Those of these degrees and couplings that it has not had."""
        made = {
            (x.candidate.degree, x.candidate.coupling): x.fitted.best
            for x in sorted(self._flat_in(space), key=lambda x: -x.loss)
        }
        if space.settings.allows_trend_alone(space.rank) and not any(
            x.is_exact for x in made.values()
        ):
            wanted = [x for x in forms if x not in made or list(made) == [LINEAR]]
            self._enter(space, families.polynomials(space, wanted, made.get(LINEAR)), like)


def _leaves_only_noise(estimate: Estimate) -> bool:
    """Whether orbits follow the rows for so long that no other model has anything to explain."""
    if estimate.is_exact or not estimate.filters:
        return estimate.is_exact
    noise = estimate.noise._replace(process=SHARES[-2] * estimate.noise.process)
    data = estimate.data.selection().unsmoothed()
    fit = Estimator(replace(estimate, data=data, working=noise)).fit_noise(4)
    if not math.isfinite(fit.loss) or fit.estimate.misfit > MOST_NOISE:
        return False
    correlations = autocorrelations(fit.filtered, WHITE_LAGS)
    statistic = len(data.active) * np.square(correlations).sum()
    return chi2.sf(statistic, correlations.size) > WHITE_LEVEL


def choose(trials: Trials, plain: Space, searching: bool) -> Trial[Progress]:
    """Enter the table's candidates, halve them round by round, and return the winner.

    Every order and every degree is tried, but not every pair: the richer trends and the modes
    enter only in the best states. The table ends early only when the leader leaves nothing but
    the sensor's noise.
    """
    table, checked, solved = Table(trials, plain, searching), None, False
    for enter in Table.ROWS:
        if trials.made and (leader := trials.leader()) is not checked:
            checked = trials.promote(leader)
            if solved := _leaves_only_noise(checked.fitted.best):
                break
        enter(table)
    trials.halve(solved)
    # Laguerre states skip the first round, and a large kernel there is too costly for the next.
    waiting = [x for x in trials.made if x.fitted.best.data.delay and not x.fitted.latest.refined]
    best = min(waiting, key=lambda x: x.loss, default=None)
    if best and best.loss < ROUNDS[-2].reach * trials.leader().loss:
        trials.promote(best, len(ROUNDS) - 1)
    return trials.winner()
