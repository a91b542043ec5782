"""The prediction-error method (Ljung, 1999): maximise the likelihood of the innovations.

Steps in the noises alternate with Gauss-Newton steps in the coefficients, under a Gaussian prior
whose widths follow the evidence (MacKay, 1992). With much process noise this is a regression on
one row's change. With none it is shooting.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsec.filtering.kalman import Filtered, Noise, Scores
from torchsec.filtering.noise import improved, shares
from torchsec.fitting.trajectories.costs import equations_cost, pass_cost
from torchsec.fitting.trajectories.equations import Equations, linearise
from torchsec.fitting.trajectories.estimate import EXACT, Estimate

# A gain in -2 log likelihood below this for each cell is convergence.
GAIN = 1e-3
# A descent that gains this much for each cell is steep, and far from its end.
STEEP = 0.2
# Marquardt's damping after a failed step is at least the first, and grows by the second.
DAMPING, DAMPING_GROWTH = 1e-7, 30.0
# A sensor's noise stays above this share of its innovations, from where it can grow again.
LEAST_SENSOR = 0.02
MAX_ITERATIONS, MAX_TRIES = 60, 5


class Estimator:
    """An estimate, and its pass of the filter. Every rank takes the same steps."""

    def __init__(self, estimate: Estimate) -> None:
        self.group, self.spent = estimate.data.group, 0.0
        self.power, self.damping = 1.0, 0.0
        self.estimate, (self.filtered, self.loss) = estimate, self._tried(estimate)
        self.n_cells = self.group.sum(int(np.isfinite(estimate.data.rows.outputs).sum()))
        self.equations: Equations | None = None
        self.anchor: np.ndarray | None = None

    def _tried(self, estimate: Estimate) -> tuple[Filtered, float]:
        filtered = estimate.filtered()
        self.spent += pass_cost(estimate, filtered.n_tries)
        return filtered, self.group.sum(filtered.loss)

    def _sizes(self, filtered: Filtered) -> np.ndarray:
        """Each output's usual innovation: a median, since a piece's first rows have the start's."""
        sizes = np.abs(filtered.innovations)
        return np.array([1.48 * np.median(x[x > 0]) if x.any() else 0.0 for x in sizes.T])

    def _accept(self, estimate: Estimate, filtered: Filtered, loss: float) -> None:
        squares = np.square(self._sizes(filtered) / estimate.data.output_units)
        misfit = self.group.max(math.sqrt(squares.mean()))
        effort = self.group.max(filtered.n_tries / max(len(filtered.nodes), 1))
        self.estimate = replace(estimate, misfit=misfit, effort=effort)
        self.filtered, self.loss = filtered, loss

    def _strays(self, filtered: Filtered) -> np.ndarray:
        """From where the states were before the first step in the coefficients."""
        if self.anchor is None:
            self.anchor = filtered.states
        return (filtered.states - self.anchor) / self.estimate.data.units

    def scores(self) -> Scores:
        scores = self.filtered.scores()
        self.spent += pass_cost(self.estimate, 0) / 2
        return scores._replace(
            process=self.group.sum(scores.process), sensor=self.group.sum(scores.sensor)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def step_noise(self) -> float:
        """Move the noises and the pieces' starts. Returns the gain."""
        now, before, scores = self.estimate, self.loss, self.scores()
        if not (math.isfinite(before) and np.isfinite(scores.process).all()):
            return 0.0
        data, noise, starts = now.data, now.working or now.noise, now.starts.copy()
        first = data.rows.edges[:-1]
        starts[data.active[first]] += scores.adjoints[first] @ noise.start
        floor = (
            np.maximum(EXACT * data.output_units, LEAST_SENSOR * self._sizes(self.filtered)) ** 2
        )
        units, floor = self.group.agree((data.units, floor))
        for power, moved in ((self.power, starts), (1.0, now.starts)):
            new = improved(noise, scores, units, power, now.working is None)
            new = self.group.agree(new._replace(sensor=np.maximum(new.sensor, floor)))
            tried = replace(now, starts=moved, **{"working" if now.working else "noise": new})  # type: ignore[arg-type]
            if (outcome := self._tried(tried))[1] < before:
                self._accept(tried, *outcome)
                self.power = min(2 * power, 16.0) if moved is starts else 1.0
                return before - self.loss
        self.power = 1.0
        return 0.0

    def fit_noise(self, most: int) -> "Estimator":
        """In at most that many steps."""
        for _ in range(most):
            if self.step_noise() < GAIN * self.n_cells and self.power != 2:
                break
        return self

    def _follow_evidence(self, equations: Equations) -> None:
        """Each width times its coefficients' sum of squares over their degrees of freedom."""
        now, at = self.estimate, self.estimate.unknowns
        for _ in range(3 if len(at) < 400 else 1):
            precision, kinds = now.prior()
            if (kinds < 0).all():
                return
            factor = equations.factor(precision)
            squares = precision * (at + equations.step(factor, precision * at)).square()
            resolved = 1 - precision * torch.cholesky_inverse(factor).diagonal()
            ratios = (
                (squares[kinds == k].sum() + 1e-9) / (resolved[kinds == k].sum().abs() + 1e-9)
                for k in (0, 1)
            )
            trend, modes = (
                min(max(width * float(ratio.clamp(1 / 30, 30)), 1e-20), 1e4)
                for width, ratio in zip(now.widths, ratios, strict=True)
            )
            now = replace(now, widths=self.group.agree((trend, modes)))
        self.estimate = now

    @np.errstate(over="ignore", invalid="ignore")  # a step that overflows is refused
    def step_coefficients(self) -> float:
        """One damped Gauss-Newton step. Returns the gain."""
        equations = linearise(self.estimate, self.filtered, self._strays(self.filtered))
        self.spent += equations_cost(self.estimate)
        if not equations.hessian.sum().isfinite():
            return 0.0
        self._follow_evidence(equations)
        now, self.equations = self.estimate, equations
        at, precision = now.unknowns, now.prior()[0]

        def merit(filtered: Filtered, loss: float, unknowns: Tensor) -> float:
            strays = self._strays(filtered)
            total, count = self.group.sum(np.array([np.square(strays).sum(), strays.size]))
            prior = float(precision @ unknowns.square()) + now.gauge * total / count
            return loss + equations.temper * prior

        before = merit(self.filtered, self.loss, at)
        for share in 0.5 ** np.arange(MAX_TRIES):
            change = equations.step(equations.factor(precision, self.damping), precision * at)
            change = self.group.agree(share * change)
            outcome = self._tried(tried := now.moved(change))
            if (gain := before - merit(*outcome, at + change)) > 0:
                self._accept(replace(tried, refined=True, temper=equations.temper), *outcome)
                self.damping = self.damping / DAMPING_GROWTH if self.damping > DAMPING else 0.0
                return gain
            self.damping = max(DAMPING_GROWTH * self.damping, DAMPING)
        self.damping = 0.0
        return 0.0

    def run(self, budget: float, steep_budget: float) -> bool:
        """Iterate until the cost passes a budget. Returns whether it converged."""
        enough, n_small = GAIN * self.n_cells + 0.05 * len(self.estimate.unknowns), 0
        for _ in range(MAX_ITERATIONS):
            if not math.isfinite(self.loss):
                return True
            before, gain = self.spent, self.step_coefficients() + self.step_noise()
            # One small gain may be a bend in a valley.
            n_small = n_small + 1 if gain < enough else 0
            if n_small > 1 or gain < enough / 10 or self.estimate.misfit < EXACT:
                return True
            allowed = steep_budget if gain > STEEP * self.n_cells else budget
            if self.group.max(self.spent + (self.spent - before) / 2) > allowed:
                return False
        return True

    def uses_process_noise(self) -> bool:
        """Whether it takes up enough of the rows for less of it to change the fit."""
        now = self.estimate
        if not (now.share and math.isfinite(self.loss)) or now.misfit < 1e4 * EXACT:
            return False
        return shares(now.working or now.noise, self.scores()).process > GAIN * self.n_cells

    def validated(self) -> Estimate:
        """The estimate, and its coefficients after one step toward the fit without each fold."""
        now, equations = self.estimate, self.equations
        if equations is None or not now.refined:
            return now
        precision = now.prior()[0]
        pull, folds = precision * now.unknowns, [None, *range(len(equations.gradients))]
        steps = [equations.step(equations.factor(precision, DAMPING, k), pull, k) for k in folds]
        return replace(now, left_out=now.coefficients_after(torch.stack(steps[1:]) - steps[0]))


def with_less_noise(estimate: Estimate, share: float) -> Estimator:
    """Under that share of the process noise, which weighs longer forecasts.

    The sensor takes over the rest. Its noise comes down from a size at which no row is an outlier.
    """
    most = estimate.data.output_units**2 / 10
    sensor = np.minimum(most, estimate.misfit**2 * 1e3 * most if share else most)
    working = Noise(share * estimate.noise.process, sensor, estimate.noise.start)
    return Estimator(replace(estimate, share=share, working=working, filters=True)).fit_noise(2)


def with_likely_noise(estimate: Estimate, n_steps: int) -> Estimate:
    """With `noise` fitted to the coefficients as they are."""
    found = Estimator(replace(estimate, working=None, filters=True)).fit_noise(n_steps).estimate
    return replace(estimate, noise=found.noise) if estimate.working else found
