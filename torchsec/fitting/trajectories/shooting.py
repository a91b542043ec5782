"""Multiple shooting by L-BFGS, for a quadratic with too many coefficients for the estimator."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import pad

from torchsec.fitting.trajectories.estimate import Estimate

# Windows last this many characteristic times, and get this many steps. Short ones converge faster;
# long ones average out the noise of their starts.
STAGES = (0.5, 15), (2.0, 25)
# Runge-Kutta steps in a characteristic time, if rows are further apart than that.
STEPS = 4
MIN_WINDOW, MAX_ROWS = 4, 12_000
# In standard deviations. An orbit that gets there is lost, and must not overflow.
BOUND = 20.0


def _windows(estimate: Estimate, span: float) -> np.ndarray:
    """(W, rows + 1) entries of the measurements, each window within one block of time."""
    data, series = estimate.data.selection(MAX_ROWS), estimate.data.series
    rows = min(span * series.time_scale, series.typical_length / 3)
    length = max(round(rows / series.stride), MIN_WINDOW)
    blocks = np.flatnonzero(np.diff(series.block[data.source[data.active]])) + 1
    pieces = np.split(data.active, np.union1d(data.rows.edges[1:-1], blocks))
    firsts = np.concatenate([piece[:-length:length] for piece in pieces])
    return firsts[:, None] + np.arange(length + 1)


def _orbits(form: Tensor, y: Tensor, steps: Tensor, count: int) -> Tensor:
    """(T, n, W) from starts (n, W), with `count` Runge-Kutta steps for each of `steps`, (T, W).

    The rates are the quadratic forms (n, n + 1, n + 1) of a one and the state.
    """

    def rate(y: Tensor) -> Tensor:
        y = pad(y.clamp(-BOUND, BOUND), (0, 0, 1, 0), value=1.0)
        return ((form.flatten(0, 1) @ y).view(*form.shape[:2], -1) * y).sum(1)

    orbit = []
    for h in steps / count:
        for _ in range(count):
            a = rate(y)
            b = rate(y + h / 2 * a)
            c = rate(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * (b + c) + rate(y + h * c))
        orbit.append(y)
    return torch.stack(orbit)


def _minimised(loss: Callable[[Tensor], Tensor], shape: tuple[int, ...], n_steps: int) -> Tensor:
    """From zeros, in float32. Its square root at the start is the scale of the steps."""
    first = float(loss(torch.zeros(shape, dtype=torch.float32))) + 1e-30

    @torch.enable_grad()
    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        change = torch.tensor(x, dtype=torch.float32, requires_grad=True)
        value = loss(math.sqrt(first) * change.view(shape)) / first
        return value.item(), torch.autograd.grad(value, change)[0].double().numpy()

    start, options = np.zeros(math.prod(shape)), {"maxfun": n_steps}
    found = minimize(with_gradient, start, jac=True, method="L-BFGS-B", options=options)
    return math.sqrt(first) * torch.from_numpy(found.x if found.fun < 1 else start).view(shape)


def by_shooting(guess: Estimate) -> Estimate:
    """An undriven quadratic, moved so that short orbits from the smoothed states follow the rows.

    Each fold's field goes on from its own first guess, and never sees that fold. Their mean is
    the fit to all the rows, to first order.
    """
    for span, n_steps in STAGES:
        guess = _stage(guess, span, n_steps)
    return guess


def _stage(guess: Estimate, span: float, n_steps: int) -> Estimate:
    data, model, series, windows = guess.data, guess.model, guess.data.series, _windows(guess, span)
    terms, scales = model.features.terms, model.basis.scales
    assert terms is not None
    axes, (first, second), q = terms.axes, terms.factors, model.features.n_trend
    back, unit = torch.linalg.pinv(axes), span * series.time_scale * series.interval

    def variables(states: np.ndarray) -> Tensor:
        return (torch.from_numpy(states) / scales - model.features.spectrum.centre) @ axes

    # Monomials that are orthonormal over the rows make the problem nearly round.
    gram = model.moments.gram[:q, :q] / model.moments.count
    whiten = torch.linalg.inv(torch.linalg.cholesky(gram + 1e-6 * torch.diag(gram.diagonal()))).T
    starts = variables(data.guesses[windows[:, 0]]).T.float()
    targets = variables(data.encoded[windows[:, 1:]]).permute(1, 2, 0).float()
    steps = torch.from_numpy(np.diff(data.times[windows]).T / unit).float()
    # Errors count in the columns' own unit, in which the rows' noise is even.
    sizes = (back * scales).float() / float(data.units.max())
    count = math.ceil(STEPS * series.stride / series.time_scale)

    def without(fold: int, coefficients: Tensor) -> Tensor:
        seen = torch.from_numpy(series.fold[data.source[windows[:, 0]]] != fold)
        given, wanted, times = (x[..., seen].contiguous() for x in (starts, targets, steps))
        trend = coefficients[:q].clone()
        trend[0] += coefficients[q]  # the constant mode
        trend, moves, sized = (unit * trend @ axes).float(), whiten.float(), sizes.T.contiguous()

        def loss(change: Tensor) -> Tensor:
            form = trend.new_zeros(axes.shape[1], *[axes.shape[1] + 1] * 2)
            form[:, first, second] = (trend + moves @ change).T
            return (sized @ (_orbits(form, given, times, count) - wanted)).square().mean()

        change = whiten @ _minimised(loss, trend.shape, n_steps) @ back / unit
        return coefficients + pad(change, (0, 0, 0, 1))

    if len(np.unique(series.fold[data.source[windows[:, 0]]])) < 2:
        return guess
    left_out = torch.stack([without(*pair) for pair in enumerate(guess.left_out)])
    return replace(guess, model=replace(model, coefficients=left_out.mean(0)), left_out=left_out)
