"""Forecasts from within a recording, each made without the fold in which it starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchsec.fitting.shooting.descent import LOST, Shot
from torchsec.flow.compiled import Integrator, Orbits
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.start import History, fit_start
from torchsec.recordings.series import Series

# An error below this many spreads is the integrator's own.
FLOOR = 1e-7
MAX_LEADS = 1500


class _ByFold:
    """Integrators that act as one: each orbit takes that of its fold."""

    def __init__(self, flows: list[Integrator], fold: np.ndarray) -> None:
        self.shares = [(flow, fold == k) for k, flow in enumerate(flows) if (fold == k).any()]
        self.centre, self.units = flows[0].centre, flows[0].units

    def _each(self, method: Any, starts: Any, times: Any, signal: Any, **options: Any) -> Orbits:
        parts = []
        for flow, rows in self.shares:
            own = signal and Signal(signal.values[rows], signal.held)
            parts.append(method(flow, starts[rows], times[rows], own, **options))
        names = "states", "n_steps", "carried"
        return Orbits(*(np.concatenate([getattr(x, name) for x in parts]) for name in names))  # type: ignore[arg-type]

    def follow(self, *arguments: Any, **options: Any) -> Orbits:
        return self._each(Integrator.follow, *arguments, **options)

    def linearise(self, *arguments: Any, **options: Any) -> Orbits:
        return self._each(Integrator.linearise, *arguments, **options)


def forecaster_for(shot: Shot, memory: int) -> Forecaster:
    known, series = Forecaster(), shot.data.series
    noise, deviation = shot.noise, shot.deviation
    if shot.data.readout is None:
        if series.stride > 1 and not len(shot.data.chain.steps):  # thinned rows were smoothed
            noise = np.hypot(noise, np.nanstd(series.rows - series.smooth_rows, 0))
        deviation = noise
    known._assign(noise=torch.tensor(noise), deviation=torch.tensor(deviation))
    known.step, known.stride, known.memory = series.step, series.stride, memory
    known.tolerance = min(shot.tolerance / 3, 1e-7)
    return known


@dataclass(frozen=True)
class Forecasts:
    series: Series
    past: np.ndarray  # (S, H) the rows of each history, in the order of their folds
    future: np.ndarray  # (S, T) from the history's last row on; the run's last row repeats

    @classmethod
    def of(
        cls, series: Series, history: int, least_history: int, horizon: float, count: int
    ) -> "Forecasts":
        """Up to `count`, evenly spread. Short runs get less than `history` and `horizon` rows."""
        length, stride = series.typical_length, series.stride
        history = max(min(history, length // 4), least_history)
        n_leads = int(min(max(min(horizon, 0.6 * (length - history)) / stride, 1), MAX_LEADS))
        rows = np.arange(len(series.rows))
        first, last = series.edges[series.run], series.edges[series.run + 1] - 1
        room = np.minimum(n_leads * stride, last - first - history) // 4
        able = rows[(rows >= first + history - 1) & (rows < last - np.maximum(room, stride - 1))]
        starts = able[np.unique(np.linspace(0, len(able) - 1, count).astype(int))]
        starts = starts[series.fold[starts].argsort(kind="stable"), None]
        ends = starts + (last[starts] - starts) // stride * stride
        future = np.minimum(starts + stride * np.arange(n_leads + 1), ends)
        return cls(series, starts + np.arange(1 - history, 1), future)

    @property
    def used(self) -> np.ndarray:
        return np.diff(self.future, axis=1, prepend=-1) > 0

    @property
    def unseen(self) -> np.ndarray:
        """(S, T): which rows are still in the fold that was left out."""
        block = self.series.block[self.future]
        return self.used & (block == block[:, :1])

    @property
    def truth(self) -> np.ndarray:
        """(S, T, m), NaN where there is none."""
        return np.where(self.used[:, :, None], self.series.rows[self.future], np.nan)

    def predict(self, shot: Shot, memory: int, held_out: bool = True) -> np.ndarray:
        """(S, T, m) in the recording's columns, NaN where an orbit was lost."""
        series, chain = self.series, shot.data.chain
        if shot.lost:  # such orbits are the slowest to follow
            return np.full_like(self.truth, np.nan)
        flow: Any = Integrator(shot.model.flow(), shot.tolerance)
        if held_out:
            models = (replace(shot.model, coefficients=x) for x in shot.left_out)
            flows = [Integrator(model.flow(), shot.tolerance) for model in models]
            flow = _ByFold(flows, series.fold[self.future[:, 0]])
        inputs = signal = None
        if series.inputs is not None:
            inputs = torch.from_numpy(series.inputs[self.past])
            acting = np.maximum(self.future - chain.dead_rows, self.past[:, :1])
            signal = Signal(series.inputs[acting], series.held)
        rows = torch.from_numpy(series.filled[self.past])
        history = History(rows, series.times[self.past], inputs, series.held)
        starts = fit_start(flow, chain, forecaster_for(shot, memory), history, memory)
        most = shot.data.most_steps(self.future.shape[1])
        states = flow.follow(starts, series.times[self.future], signal, most_steps=most).states
        return chain.inverse(torch.from_numpy(states)).numpy()

    def squares(self, predicted: np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """(S, T): squared errors as a share of the rows' variance, NaN where there is no truth."""
        truth = self.truth
        known, limit = np.isfinite(truth), (LOST * self.series.units / units) ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.fmin(np.square((predicted - truth) / units), limit) * known
            mean = squares.sum(2) / known.sum(2)
        return mean / np.mean((self.series.filled / units).var(0))

    def running(self, squares: np.ndarray) -> np.ndarray:
        """(S, 5): root mean squares up to the last lead, a half of it, and so on."""
        leads = np.ceil((squares.shape[1] - 1) / 2 ** np.arange(5)).astype(int) - 1
        counts = np.maximum(np.isfinite(squares[:, 1:]).cumsum(1), 1)
        return np.sqrt(np.nancumsum(squares[:, 1:], 1) / counts)[:, leads]

    def losses(self, predicted: np.ndarray) -> np.ndarray:
        """(S,). Fourth roots weigh early errors with late ones, and let no lost orbit decide."""
        errors = self.running(self.squares(predicted, self.series.units))
        return np.mean((errors + FLOOR) ** 0.25, 1)
