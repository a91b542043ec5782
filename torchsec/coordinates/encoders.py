"""Two ways to sum a window of the past into a state. Windows are (N, bins, signals)."""

import math

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.special import eval_laguerre
from torch import Tensor

# Smooth signals make the past's rows nearly dependent. This is in units of their variance.
RIDGE = 1e-3
# Points of quadrature in a bin.
FINE = 16


def subspace_encoder(past: Tensor, future: Tensor, n_outputs: int, n_states: int) -> Tensor:
    """(bins * signals, n): the few sums of the past that best predict the future.

    The future's outputs are regressed on the past and on the future's inputs; the leading singular
    vectors of the past's part are the state. This averages the noise and keeps few variables.
    """
    past = past.flatten(1)
    causes = torch.cat([past, future[:, :, n_outputs:].flatten(1)], 1)
    causes = causes - causes.mean(0)
    gram = causes.T @ causes / len(causes)
    gram.diagonal().add_(RIDGE)
    effects = causes.T @ future[:, :, :n_outputs].flatten(1) / len(causes)
    weights = torch.linalg.solve(gram, effects)[: past.shape[1]]
    _, sizes, axes = torch.linalg.svd(causes[:, : past.shape[1]] @ weights, full_matrices=False)
    sizes, axes = sizes[:n_states].clamp(min=1e-12 * sizes[0]), axes[:n_states]
    # Weak variables are raised toward the strong, but not to their size: they are noisier.
    return weights @ axes.T * (len(past) ** 0.5 / sizes * (sizes / sizes[0]) ** 0.25)


def laguerre_rows(order: int, delay: float) -> int:
    """The rows after which the last filter's response has died to about a thousandth."""
    return math.ceil((order + 5 + math.sqrt(order)) * delay) + 6


def laguerre_encoder(n_bins: int, lag: int, n_outputs: int, order: int, delay: float) -> Tensor:
    """(bins * outputs, n): the outputs, then their Laguerre filter states, `delay` rows apart.

    Unlike delays these obey a stable linear equation, `laguerre_rates` (Wahlberg, 1991),
    so only the outputs' rates are left to learn, and an orbit that strays forgets it.
    """
    span, pole = n_bins * lag, 2 / delay
    splines = make_interp_spline(lag * np.arange(n_bins) + (lag - 1) / 2, np.eye(n_bins), 5)
    means = splines(np.arange(span)).reshape(n_bins, lag, -1).mean(1)
    step = (span - 1) / (FINE * n_bins)
    ages, orders = step * (np.arange(FINE * n_bins) + 0.5), np.arange(order)[:, None]
    responses = (-1.0) ** orders * eval_laguerre(orders, 2 * pole * ages) * np.exp(-pole * ages)
    filters = pole * step * responses @ splines(ages)
    filters[:, -1] += 1 - filters.sum(1)  # what is older than the window is taken to be level
    weights = np.linalg.solve(means.T, np.vstack([splines(0.0), filters]).T)
    return torch.from_numpy(np.kron(weights[::-1], np.eye(n_outputs)))


def laguerre_rates(n_outputs: int, order: int, delay: float) -> np.ndarray:
    """(n - outputs, n): the filter states' rates, from the state. `delay` is a time."""
    pole, rates = 2 / delay, np.zeros((order, order + 1))
    for k, rate in enumerate(rates):
        rate[k : k + 2] = pole, -pole
        rate -= rates[k - 1] if k else 0
    return np.kron(rates, np.eye(n_outputs))
