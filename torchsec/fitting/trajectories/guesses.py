"""First guesses for the estimator, by regression: on slopes, on steps, or on a simpler field."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.regression.least_squares import VISIBLE, split_moments
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.settings import Settings
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.moments import Moments

# Rows cannot tell how a mode moves if it shrinks more, or turns further, from one to the next.
FASTEST_DECAY, FASTEST_TURN = 0.1, 0.8 * math.pi


def from_arrows(arrows: Validated, data: Measurements, settings: Settings) -> Estimate:
    """The arrows' own regression, without the modes that their noise hides."""
    features, prior = arrows.features, arrows.prior
    moments, basis = split_moments(arrows.moments)[0], arrows.basis(arrows.embedding)
    solved, hold = arrows.coefficients, arrows.samples.hold
    if features.n_modes > 1 and solved is None:
        visible = int((prior.gains(features.decays) * moments.count > VISIBLE / 100).sum())
        least = max(features.n_modes // 3, 2 * arrows.dimension + 1)
        wanted = getattr(settings.regression, "n_functions", None)
        features = features.truncated(wanted or max(visible, least))
    moments, thin = moments.truncated(features.size), bool(basis.tangents.shape[2])
    if solved is None:
        solved = solve_by_component(moments, features.gains(prior, moments)).arrows
    model = Model(basis, features, solved, moments, prior, arrows.error, thin, thin, hold=hold)
    # A flat space needs no pull: the field lies in it exactly.
    curved = arrows.dimension < linear_rank(basis.points[:256] / basis.scales)
    model = model.pulled(settings.attraction, curved * model.speed / basis.bandwidth)
    share = float(prior.gains(features.decays).sum()) * prior.noise / (model.speed**2 or 1.0)
    widths = 1.0, min(max(share * len(basis.centre), arrows.error / 10, 1e-20), 1e4)
    return Estimate.first(model, data, arrows.left_out[:, : features.size], widths)


def from_steps(guess: Estimate, ridge: float, lag: int) -> Estimate:
    """A linear trend as the logarithm of the regression of each state on that `lag` before.

    Slopes look both ways in time, so where noise moves the state they miss the damping.
    """
    data, model, series = guess.data, guess.model, guess.data.series
    terms, inputs = model.features.terms, data.inputs
    assert terms is not None
    pieces = np.split(data.active, data.rows.edges[1:-1])
    rows = np.concatenate([piece[:-lag] for piece in pieces])
    points = torch.from_numpy(data.encoded) / model.basis.scales
    now, then = (
        model.features(points[at], None if inputs is None else torch.from_numpy(inputs[at]))
        for at in (rows, rows + lag)
    )
    axes = terms.axes.numpy()
    n, before, after = axes.shape[1], now[:, :-1].numpy(), then[:, :-1].numpy()
    slopes = (after - before)[:, n + 1 :] * ~np.array(series.held, bool)
    causes = np.hstack([before, slopes])
    causes[:, n + 1 : before.shape[1]] += slopes / 2
    penalty = 1e-12 * np.eye(causes.shape[1])
    penalty[1 : n + 1, 1 : n + 1] += ridge * float(points.var(0).mean()) * axes.T @ axes

    def fitted(kept: np.ndarray) -> np.ndarray:
        x, y = causes[kept], after[kept, 1 : n + 1]
        weights = np.linalg.solve(x.T @ x + len(x) * penalty, x.T @ y)[: before.shape[1]]
        factors, modes = np.linalg.eig(weights[1 : n + 1])
        resolved = (abs(factors) > FASTEST_DECAY) & (abs(np.angle(factors)) < FASTEST_TURN)
        rates = np.log(np.where(resolved, factors, FASTEST_DECAY) + 0j) + 1e-300
        # A steady push moves a mode by (e^rate - 1) / rate in a step. This keeps its final level.
        gains = np.where(abs(rates) > 1e-6, rates / (factors - 1 + 1e-300), 1)
        weights[1 : n + 1] -= np.eye(n)
        return np.real(weights @ (modes * gains) @ np.linalg.pinv(modes)) @ np.linalg.pinv(axes)

    fold = series.fold[data.source[rows]]
    solved = np.stack([fitted(fold != k) for k in range(-1, series.n_folds)])
    both = torch.from_numpy(np.pad(solved, ((0, 0), (0, 1), (0, 0))))
    both /= series.interval * series.stride * lag
    return replace(guess, model=replace(model, coefficients=both[0]), left_out=both[1:])


def from_parent(guess: Estimate, parent: Estimate, states: np.ndarray) -> Estimate:
    """The parent's field at its `states`, on the guess's features, with its noises."""
    model, data = guess.model, guess.data
    points, scales = torch.from_numpy(states), model.basis.scales
    inputs = None if data.inputs is None else torch.from_numpy(data.inputs[data.active])
    # Its folds' fields come along, or the heir would be scored on rows that it has seen.
    free = replace(parent.model, hold=None)
    fields = (replace(free, coefficients=x) for x in (free.coefficients, *parent.left_out))
    arrows = torch.cat([x.flow().velocity(points, inputs) / scales for x in fields], 1)
    moments = Moments.of(model.features(points / scales, inputs), arrows)
    gains = model.features.gains(model.prior, model.moments)
    gains[: model.features.n_trend] = 1e12 / moments.count
    solved = solve_by_component(moments, gains).arrows.unflatten(1, (-1, len(scales))).movedim(1, 0)
    same_trend = model.features.n_trend == parent.model.features.n_trend
    widths = (parent if same_trend else guess).widths[0], guess.widths[1]
    model, left_out = replace(model, coefficients=solved[0]), solved[1:]
    return replace(parent, model=model, data=data, left_out=left_out, widths=widths, refined=False)
