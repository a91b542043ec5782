"""The winner's uncertainty: its two noises, and draws of its coefficients."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsec.filtering.kalman import Noise, matrix_root
from torchsec.filtering.noise import autocorrelations
from torchsec.fitting.trajectories.costs import equations_cost, pass_cost
from torchsec.fitting.trajectories.equations import linearise
from torchsec.fitting.trajectories.estimate import GAUGE, Estimate
from torchsec.fitting.trajectories.estimator import Estimator, with_less_noise
from torchsec.fitting.trajectories.rounds import MAX_UNKNOWNS, SHARES
from torchsec.fitting.trajectories.spaces import MAX_FILTERED
from torchsec.flow.compiled import Integrator, packed
from torchsec.flow.signal import Signal
from torchsec.forecasting.deviations import column_variances, sensor_covariance
from torchsec.forecasting.forecaster import Forecaster

# The coefficients' covariance is kept as at most this many draws.
N_DRAWS = 32
# The cost that each of the winner's noises, start and bands may take.
BUDGET = 0.5
# Process noise that moves the state by less than this many standard deviations in a
# characteristic time is the model's own error.
NEGLIGIBLE = 1e-3
# Innovations count as white if this many lags predict less than this share of their variance.
WHITE_LAGS, WHITE = 10, 0.05
# What the states leave out of a film is measured on about this many cells.
MAX_CELLS = 2**23


@dataclass(frozen=True)
class Noises:
    """The most likely ones, on rows as a forecast's history has them."""

    estimate: Estimate  # with them, on those rows
    states: np.ndarray  # at those rows
    filtered: bool = False  # whether the filter could follow them
    explained: bool = False  # whether the field says something, and leaves white innovations
    stochastic: bool = True  # whether the rows need any process noise

    @classmethod
    def of(cls, estimate: Estimate) -> "Noises":
        data = estimate.data.selection()
        estimate, n = replace(estimate, data=data), len(data.units)
        if n <= MAX_FILTERED:
            n_rows = max(min(BUDGET / (16 * pass_cost(estimate)), 1) * len(data.active), 700)
            start = replace(estimate, data=data.selection(n_rows).unsmoothed(), working=None)
            if math.isfinite((fit := Estimator(start).fit_noise(10)).loss):
                states, left = fit.filtered.states, autocorrelations(fit.filtered, WHITE_LAGS)
                white = np.square(left).sum(0).mean() < WHITE + 2 * WHITE_LAGS / len(states)
                # A likelihood ratio test, with the Bayesian information criterion's penalty.
                gain = with_less_noise(fit.estimate, SHARES[-2]).fit_noise(2).loss - fit.loss
                needed = gain > n * (n + 1) / 2 * math.log(fit.n_cells)
                return cls(fit.estimate, states, True, bool(white) and _beats_naive(fit), needed)
        return cls(replace(estimate, noise=_step_noise(estimate)), data.encoded[data.active])

    def process_noise(self) -> tuple[float, ...]:
        """For the report: each state's diffusion, or zeros."""
        data, diffusion = self.estimate.data, np.sqrt(self.estimate.noise.process.diagonal())
        moves = diffusion * math.sqrt(data.series.time_scale * data.series.interval) / data.units
        return tuple((diffusion * (self.stochastic and moves.max() > NEGLIGIBLE)).tolist())

    def sensor_noise(self) -> tuple[float, ...]:
        """For the report: in the recording's columns."""
        data, some = self.estimate.data, self.states[:: len(self.states) // 200 + 1]
        sensor = sensor_covariance(data.chain, np.sqrt(self.estimate.noise.sensor))
        sensed = column_variances(data.chain, some, np.tile(sensor, (len(some), 1, 1)), data.units)
        return tuple(np.sqrt(sensed.mean(0) + self.residual() ** 2).tolist())

    def residual(self) -> np.ndarray:
        """What the outputs leave out of each column: what remains once the state matches them."""
        data, readout = self.estimate.data, self.estimate.data.readout
        outputs = data.rows.outputs - data.direct_inputs @ self.estimate.direct
        left = np.nan_to_num(outputs - self.states @ readout[:-1] - readout[-1])
        some = slice(None, None, len(left) * data.series.rows.shape[1] // MAX_CELLS + 1)
        matched = torch.from_numpy(self.states + left @ np.linalg.pinv(readout[:-1]))[some]
        inputs = None if data.inputs is None else torch.from_numpy(data.inputs[data.active[some]])
        rows = data.series.rows[data.source[data.active[some]]]
        missed = np.nan_to_num(rows - data.chain.inverse(matched, inputs).numpy())
        return np.sqrt(np.square(missed).mean(0)) * bool(len(data.chain.steps))

    def align_encoder(self) -> np.ndarray:
        """Refit a subspace's encoder to the states. Returns an encoded state's error."""
        data, series, chain = (
            self.estimate.data,
            self.estimate.data.series,
            self.estimate.data.chain,
        )
        if not chain.observer:
            return np.sqrt(self.estimate.noise.sensor)
        encoded, at = data.encoded[data.active], data.source[data.active]
        if not data.delay and series.step and self.estimate.refined:
            rows = torch.from_numpy(series.filled)
            inputs = None if series.inputs is None else torch.from_numpy(series.inputs)
            chain.observer.align(rows, inputs, torch.from_numpy(at), torch.from_numpy(self.states))
            encoded = chain(rows, inputs).numpy()[at - chain.n_past]
        return np.maximum(np.sqrt(np.square(self.states - encoded).mean(0)), 1e-6 * data.units)


def _beats_naive(fit: Estimator) -> bool:
    """Whether it is likelier than both a random walk and white noise, by twice the BIC's penalty.

    A walk that is fitted seems to revert to its mean, so the usual penalty is too small.
    """
    estimate, outputs = fit.estimate, fit.estimate.data.rows.outputs
    still = replace(estimate.model, coefficients=0 * estimate.model.coefficients)
    walk = Estimator(replace(estimate, model=still)).fit_noise(6).loss
    variances = np.nanvar(outputs, 0) + estimate.noise.sensor * 1e-6
    scatter = np.isfinite(outputs).sum(0) @ (np.log(variances) + 1)
    return bool(min(walk, scatter) - fit.loss > 2 * len(estimate.unknowns) * math.log(fit.n_cells))


def _step_noise(estimate: Estimate) -> Noise:
    """For too many variables to filter: the encoded states' error over one row."""
    data, rows = estimate.data, estimate.data.rows
    late = np.setdiff1d(np.arange(len(data.active)), rows.edges)[:: len(data.active) // 500 + 1]
    pairs = data.active[np.stack([late - 1, late], 1)]
    signal = None if data.inputs is None else Signal(data.inputs[pairs], data.series.held)
    flow = Integrator(estimate.model.flow(), estimate.tolerance)
    moved = flow.follow(data.encoded[pairs[:, 0]], data.times[pairs], signal, most_steps=1e3).states
    misses = np.nan_to_num(data.encoded[pairs[:, 1]] - moved[:, 1]) / np.sqrt(
        np.diff(data.times[pairs])
    )
    return estimate.noise._replace(process=misses.T @ misses / len(misses))


def _draws(estimate: Estimate) -> tuple[Tensor, Tensor]:
    """Changes in the trend and the table, from Laplace's approximation of the posterior."""
    size, model = len(estimate.unknowns), estimate.model
    random = torch.from_numpy(np.random.default_rng(0).standard_normal((size, N_DRAWS)))
    random = torch.eye(size, dtype=random.dtype) if size <= N_DRAWS else random / math.sqrt(N_DRAWS)
    affordable = size <= 1.25 * MAX_UNKNOWNS and equations_cost(estimate) < 3 * BUDGET
    if estimate.refined and affordable and math.isfinite((filtered := estimate.filtered()).loss):
        equations = linearise(estimate, filtered, 0 * filtered.states)
        # A draw must not turn the hidden states' basis by more than the outputs' own error.
        allowed = estimate.misfit**2 * size * equations.temper / len(filtered.states)
        equations.gauge[0].mul_(max(GAUGE**2 / (allowed + 1e-20), 1.0))
        factor = equations.factor(estimate.prior()[0])
        changes = torch.linalg.solve_triangular(factor.mT, random, upper=True).T
        drawn = estimate.coefficients_after(changes)
    else:  # the jackknife
        count = len(estimate.left_out)
        deviations = (estimate.left_out - estimate.left_out.mean(0)) * math.sqrt(
            (count - 1) / count
        )
        drawn = model.coefficients + deviations
    flow, flows = model.flow(), [replace(model, coefficients=x).flow() for x in drawn]
    trends = torch.stack([x.trend - flow.trend for x in flows])  # type: ignore[operator]
    return trends, torch.stack([x.table - flow.table for x in flows])


def forecaster_for(estimate: Estimate, noises: Noises) -> Forecaster:
    """All but its start and its bands. `estimate` is the winner as it was fitted."""
    known, series, noise = Forecaster(), estimate.data.series, noises.estimate.noise
    if noises.filtered:
        trends, tables = _draws(estimate)
        known._assign(trend_draws=trends, table_draws=tables)
    arrays = {
        "noise": np.sqrt(noise.sensor),
        "diffusion": matrix_root(noise.process),
        "deviation": noises.align_encoder(),
        "residual": noises.residual(),
        "climate": [series.filled.mean(0), np.sqrt(series.variances), np.nanmin(series.rows, 0)],
    }
    known._assign(**{name: torch.from_numpy(packed(x)) for name, x in arrays.items()})
    known.step, known.stride, known.interval = series.step, series.stride, series.interval
    known.tolerance = min(estimate.tolerance / 3, 1e-7)
    known.longest_step = estimate.data.longest_step
    return known
