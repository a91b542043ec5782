"""Multiple shooting: Levenberg-Marquardt steps on a robust loss, with the starts as unknowns."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.fitting.regression.features import TREND_DEVIATION
from torchsec.fitting.regression.model import Model
from torchsec.fitting.shooting.equations import Equations, follow, linearise
from torchsec.fitting.shooting.measurements import Measurements, Windows
from torchsec.flow.compiled import Integrator, Orbits

# Cauchy's loss halves the weight of a misfit at this many deviations.
ROBUST = 3.0
# In spreads: the misfit of an orbit that is lost, and the least that the integrator can resolve.
LOST, EXACT = 3.0, 1e-11
# One column may count this many times more than another. An exact one would drown the rest.
MAX_PRECISION = 30.0
MAX_ITERATIONS = 40
# The multiplications that one fit to windows of one length may take: about two seconds'.
BUDGET = 4e10
# The windows on which a fold's step is tried.
PROBES = 32
# A multiplication in the integrator takes as long as this many in a product of matrices.
LOOP_COST = 10


@dataclass(frozen=True)
class Shot:
    """A model, and its orbits through the measurements."""

    model: Model
    data: Measurements
    left_out: Tensor  # (K, F, d) the coefficients as they would be without each fold
    states: np.ndarray  # (N, n)
    noise: np.ndarray  # (m,) the outputs' deviations from the orbits
    deviation: np.ndarray  # (n,) that of the guessed states
    widths: tuple[float, float]  # the prior variances of the nonlinear trend and of the modes
    refined: bool = False
    spent: float = 0.0  # the multiplications that its last fit took

    @property
    def misfit(self) -> float:
        """In spreads."""
        return float(np.sqrt(np.mean(np.square(self.noise / self.data.output_units))))

    @property
    def is_linear(self) -> bool:
        features = self.model.features
        return features.n_modes == features.blocks == features.degree == 1

    @property
    def lost(self) -> bool:
        """Whether orbits leave the data, or stall, within a window."""
        return self.misfit > LOST / 2

    @property
    def tolerance(self) -> float:
        return min(max(0.02 * self.misfit, EXACT / 30), 1e-3)

    @property
    def unknowns(self) -> Tensor:
        """(P,) the coefficients that shooting moves."""
        return self.model.coefficients.T[: self.data.n_learned].flatten()

    def moved(self, change: Tensor) -> Tensor:
        """The coefficients, (..., F, n), after changes (..., P) in the unknowns."""
        now, count = self.model.coefficients, self.data.n_learned
        return now + pad(change.unflatten(-1, (count, -1)).mT, (0, now.shape[1] - count))

    def with_noise(self, noise: np.ndarray) -> "Shot":
        """Echoes are sums of the outputs, and as sure as those."""
        if not self.data.delay:
            return replace(self, noise=noise)
        return replace(self, noise=noise, deviation=np.resize(noise, len(self.deviation)))


def _precision(shot: Shot, widths: tuple[float, float]) -> Tensor:
    """The prior's, (P,). Variances are in units of each column's squared speed."""
    features, moments = shot.model.features, shot.model.moments
    shape = shot.model.prior.gains(features.decays)
    variances = (widths[1] * shape / shape.sum()).repeat_interleave(features.blocks)
    if terms := features.terms:
        q = terms.factors.shape[1]
        trend = torch.full((features.n_trend,), widths[0], dtype=shape.dtype)
        trend[: min(1 + terms.axes.shape[1], q)] = TREND_DEVIATION**2
        trend[q :: terms.n_driven or 1][: terms.n_inputs] = TREND_DEVIATION**2
        sizes = (moments.gram.diagonal()[: len(trend)] / moments.count).clamp(min=1e-6)
        # A trend would lean on the slight differences between echoes, and make orbits unstable.
        variances = torch.cat([trend / sizes * (1e-30 if shot.data.delay else 1), variances])
    speeds = moments.energy[: shot.data.n_learned] / moments.count
    speeds = speeds + 1e-4 * speeds.mean() + 1e-300
    return 1 / (speeds[:, None] * variances).clamp(min=1e-200).flatten()


def _tuned(
    equations: Equations, shot: Shot, widths: tuple[float, float], n_trials: int
) -> tuple[float, float]:
    """The widths that cross-validate best, by factors of ten."""
    at, features = shot.unknowns, shot.model.features
    axes = [(1.0, 10.0)] * (features.n_modes > 1)
    axes += [(10.0, 1.0)] * (features.degree > 1 or features.blocks > 1)
    best = equations.held_out(at, _precision(shot, widths)) if axes else 0.0
    for factors in axes:
        start = widths
        for sign in (-1, 1):
            while n_trials > 0:
                n_trials -= 1
                trial = widths[0] * factors[0] ** sign, widths[1] * factors[1] ** sign
                loss = equations.held_out(at, _precision(shot, trial))
                # Away from the prior only for a gain that is more than rounding.
                if not loss < best - 1e-3:
                    break
                best, widths = loss, trial
            if widths != start:
                break
    return widths


class _Attempt:
    """Orbits from some starts, and their misfits."""

    def __init__(self, shot: Shot, windows: Windows, starts: np.ndarray) -> None:
        data, self.shot, self.windows, self.starts = shot.data, shot, windows, starts
        self.flow = Integrator(shot.model.flow(), shot.tolerance)
        self.orbits: Orbits = follow(self.flow, data, windows, starts)
        predicted, truth = self.orbits.states, data.outputs[windows.rows]
        if data.readout is not None:
            predicted = predicted @ data.readout[:-1] + data.readout[-1]
        self.seen = np.isfinite(truth) & windows.used[:, :, None]
        limit, misfits = LOST * data.output_units, np.where(self.seen, predicted - truth, 0)
        self.followed = np.isfinite(self.orbits.states[:, -1]).all(1)
        self.misfits = np.where(np.abs(misfits) <= limit, misfits, limit)
        self.near = self.seen & (np.abs(misfits) <= limit) & self.followed[:, None, None]

    def noise(self) -> np.ndarray:
        """Each output's deviation. Two reweightings keep a few wild rows from setting it."""
        group = self.shot.data.group
        units, total = group.agree(self.shot.data.output_units), group.sum
        count = np.maximum(total(self.seen.sum((0, 1))), 1)
        squares = np.square(self.misfits / units)
        variance = total(squares.sum((0, 1))) / count + EXACT**2
        for _ in range(2):
            variance = total((10 * squares / (ROBUST**2 + squares / variance)).sum((0, 1))) / count
            variance += EXACT**2
        # On a short window the start can make any one column look exact.
        most = min(MAX_PRECISION, group.max(self.seen.shape[1]) - 1)
        return np.sqrt(np.maximum(variance, variance.max() / most**2)) * units

    def _start_misfits(self) -> np.ndarray:
        return (self.starts - self.shot.data.guesses[self.windows.rows[:, 0]]) / self.shot.deviation

    def loss(self, noise: np.ndarray, precision: Tensor | None = None) -> float:
        rows = np.log1p(np.square(self.misfits / (ROBUST * noise))).sum() * ROBUST**2
        prior = 0.0 if precision is None else float(precision @ self.shot.unknowns.square())
        return (
            self.shot.data.group.sum(float(rows + np.square(self._start_misfits()).sum())) + prior
        )

    def weights(self, noise: np.ndarray) -> np.ndarray:
        rows = self.near / np.sqrt(noise**2 + np.square(self.misfits / ROBUST))
        starts = np.broadcast_to(1 / self.shot.deviation, self.starts.shape)
        return np.concatenate([rows.reshape(len(rows), -1), starts], 1)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        rows = self.misfits.reshape(len(weights), -1)
        return np.concatenate([rows * weights[:, : rows.shape[1]], self._start_misfits()], 1)


def _left_out(
    now: _Attempt, equations: Equations, weights: np.ndarray, precision: Tensor, at: Tensor
) -> Tensor:
    """(K, F, n): the coefficients after a step toward the fit without each fold.

    Where the rows say little the step is long, and its linear model fails. It is damped until
    orbits in the other folds still fit.
    """
    shot, windows, noise, changes = now.shot, now.windows, now.noise(), []
    whole = cache(lambda damping: equations.solve(at, precision, None, damping))
    for fold in range(len(equations.energies)):
        some = np.flatnonzero(windows.fold != fold)
        some = some[:: max(len(some) // PROBES, 1)]
        before = _Attempt(shot, windows[some], now.starts[some]).loss(noise)
        for damping in (0.0, 1e-7, 1e-5, 1e-3, 1e-1):
            change = equations.solve(at, precision, fold, damping) - whole(damping)
            moved = replace(shot, model=replace(shot.model, coefficients=shot.moved(change)))
            starts = now.starts + equations.start_change(0 * weights, change)
            if _Attempt(moved, windows[some], starts[some]).loss(noise) <= 1.2 * before:
                break
        changes.append(change)
    return shot.moved(torch.stack(changes))


def measured(shot: Shot, length: int) -> Shot:
    """With the noise that its orbits leave as they are."""
    windows = shot.data.windows(length)
    return shot.with_noise(_Attempt(shot, windows, shot.states[windows.rows[:, 0]]).noise())


def iteration_cost(shot: Shot) -> float:
    """About the multiplications of one step, without the integrator's."""
    data, size = shot.data, len(shot.unknowns)
    n, m = data.guesses.shape[1], data.outputs.shape[1]
    return len(data.active) * (m * size**2 + 100 * n * size + 1e5) + 10 * size**3


def shoot(shot: Shot, length: int, budget: float, validated: bool = True) -> Shot:
    """Fit the orbits of windows of `length` steps, in about `budget` multiplications.

    Unless `validated`, the prior and the folds' coefficients stay as they are.
    """
    data, windows, damping = shot.data, shot.data.windows(length), 0.0
    now = _Attempt(shot, windows, shot.states[windows.rows[:, 0]])
    size, widths, last, spent = len(shot.unknowns), shot.widths, None, 0.0
    steep, agree = True, data.group.agree
    for iteration in range(MAX_ITERATIONS):
        # A descent that is still steep may overdraw, as may the step that mends the first.
        if agree(now.followed.mean() < 0.5 or spent > budget * (2.5 if steep else 1)):
            break
        noise, model = now.noise(), now.shot.model
        now.shot = now.shot.with_noise(noise)
        if now.shot.tolerance < now.flow.tolerance / 3:
            now = _Attempt(now.shot, windows, now.starts)
            noise = now.noise()
        weights = now.weights(noise)
        misfits = now.weighted(weights)
        equations = linearise(model, now.flow, data, windows, now.orbits, weights, misfits)
        spent += iteration_cost(shot) + LOOP_COST * now.flow.spent
        if not equations.hessians.sum().isfinite():
            break
        # A trial of the widths costs five factorisations.
        n_trials = int(min(3e9 / size**3 + 2, 8)) if validated and iteration % 3 == 0 else 0
        widths = _tuned(equations, now.shot, widths, n_trials) if n_trials else widths
        at, precision = now.shot.unknowns, _precision(now.shot, widths)
        before = now.loss(noise, precision)
        last = now, equations, weights, precision
        for share in 0.5 ** np.arange(6):
            change = agree(equations.solve(at, precision, damping=damping))
            tried = replace(now.shot, model=replace(model, coefficients=now.shot.moved(change)))
            starts = now.starts + equations.start_change(share * misfits, change)
            trial = _Attempt(tried, windows, starts)
            # Starts feel the curvature most, so they may need a second step of their own.
            left = trial.weighted(weights)
            if agree(equations.start_share(left) > 0.1):
                again = _Attempt(tried, windows, starts + equations.start_change(left))
                trial = min(trial, again, key=lambda attempt: attempt.loss(noise, precision))
            if (after := trial.loss(noise, precision)) < before:
                break
            damping, spent = max(30 * damping, 1e-8), spent + 2 * LOOP_COST * trial.flow.spent
        else:
            break
        now, damping = trial, damping / 30 if damping > 1e-8 else 0.0
        steep = iteration == 0 or after < 0.75 * before
        # A gain below the noise in the coefficients, or the loss's last thousandths, is no gain.
        if before - after < 0.1 * size + 2e-3 * after * (1 + size / 100):
            break
    if last is None:
        return shot
    states, kept = shot.states.copy(), windows.used & now.followed[:, None]
    states[windows.rows[kept]] = now.orbits.states[kept]
    deviation = shot.deviation
    if data.readout is not None:
        strays = np.abs(states - data.guesses)[data.active]
        deviation = np.maximum(1.25 * strays.mean(0), 1e-3 * data.spread)
    # Free starts take up some of the noise.
    free = min(now.starts.size / max(now.seen.sum(), 1), 0.75) * (data.readout is None)
    left_out = _left_out(now, *last[1:], last[0].shot.unknowns) if validated else shot.left_out
    shot = Shot(now.shot.model, data, left_out, states, shot.noise, deviation, widths, True, spent)
    return shot.with_noise(now.noise() / math.sqrt(1 - free))
