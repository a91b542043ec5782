"""Forecasts from within a recording, each made without the fold in which it starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.start import History, filtered_start
from torchsec.recordings.series import Series

# In standard deviations: an error that is the integrator's own, and that of a lost orbit.
FLOOR, LOST = 1e-7, 3.0
MAX_LEADS = 1500
# An orbit that needs more steps than this for each row has left the data. Measured columns may be
# stiff; a state that was found from their rows cannot be much quicker than those.
STEPS_PER_ROW, HIDDEN_STEPS_PER_ROW = 60, 12


@dataclass(frozen=True)
class Forecasts:
    series: Series
    past: np.ndarray  # (S, H) the rows of each history, in the order of their folds
    future: np.ndarray  # (S, T) from the history's last row on; the run's last row repeats

    @classmethod
    def of(
        cls,
        series: Series,
        history: tuple[int, int],
        horizon: float,
        count: int,
        among: np.ndarray | None = None,
    ) -> "Forecasts":
        """Up to `count`, evenly spread `among` some rows, with a (least, wanted) `history`.

        Short runs get less than that history, and than `horizon` rows.
        """
        length, stride = series.typical_length, series.stride
        n_past = max(min(history[1], length // 4), history[0])
        n_leads = int(min(max(min(horizon, 0.6 * (length - n_past)) / stride, 1), MAX_LEADS))
        first, last = series.edges[series.run], series.edges[series.run + 1] - 1
        rows = np.arange(len(series.rows))
        room = np.minimum(n_leads * stride, last - first - n_past) // 4
        fits = (rows >= first + n_past - 1) & (rows < last - np.maximum(room, stride - 1))
        able = among[fits[among]] if among is not None and fits[among].any() else rows[fits]
        starts = able[np.unique(np.linspace(0, len(able) - 1, count).astype(int))]
        starts = starts[series.fold[starts].argsort(kind="stable"), None]
        ends = starts + (last[starts] - starts) // stride * stride
        future = np.minimum(starts + stride * np.arange(n_leads + 1), ends)
        return cls(series, starts + np.arange(1 - n_past, 1), future)

    @cached_property
    def used(self) -> np.ndarray:
        return np.diff(self.future, axis=1, prepend=-1) > 0

    @cached_property
    def unseen(self) -> np.ndarray:
        """(S, T): which rows are still in the fold that was left out."""
        block = self.series.block[self.future]
        return self.used & (block == block[:, :1])

    @cached_property
    def truth(self) -> np.ndarray:
        """(S, T, m), NaN where there is none."""
        return np.where(self.used[:, :, None], self.series.rows[self.future], np.nan)

    def signal(self, dead_rows: int) -> Signal | None:
        """The inputs as they act."""
        inputs, acting = self.series.inputs, np.maximum(self.future - dead_rows, self.past[:, :1])
        return None if inputs is None else Signal(inputs[acting], self.series.held)

    def _folds(self, estimate: Estimate, held_out: bool) -> Iterator[tuple[np.ndarray, Integrator]]:
        fold, model = self.series.fold[self.future[:, 0]] * held_out, estimate.model
        for k in np.unique(fold):
            own = replace(model, coefficients=estimate.left_out[k]) if held_out else model
            yield fold == k, Integrator(own.flow(), estimate.tolerance)

    def starts(
        self, estimate: Estimate, known: Forecaster, held_out: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """States (S, n) and their covariances, as a user's forecast finds them."""
        series, chain, found = self.series, estimate.data.chain, []
        for own, flow in self._folds(estimate, held_out):
            past = self.past[own]
            inputs = None if series.inputs is None else torch.from_numpy(series.inputs[past])
            rows = series.filled[past]
            if (
                known.memory
                and not len(chain.steps)
                and np.isfinite(series.rows[past]).any(1).all()
            ):
                rows = series.rows[past]
            history = History(torch.from_numpy(rows), series.times[past], inputs, series.held)
            found.append(filtered_start(flow, chain, known, history, known.memory))
        return np.concatenate([x.state for x in found]), np.concatenate(
            [x.covariance for x in found]
        )

    def predict(self, estimate: Estimate, starts: np.ndarray, held_out: bool = True) -> np.ndarray:
        """(S, T, m) in the recording's columns, NaN where an orbit was lost."""
        data, parts, times = estimate.data, [], self.series.times[self.future]
        signal = self.signal(data.chain.dead_rows)
        most = 100 + times.shape[1] * (HIDDEN_STEPS_PER_ROW if data.hidden else STEPS_PER_ROW)
        for own, flow in self._folds(estimate, held_out):
            part = signal and signal._replace(values=signal.values[own])
            parts.append(flow.follow(starts[own], times[own], part, most_steps=most).states)
        inputs = None if signal is None else torch.from_numpy(signal.values)
        return estimate.chain().inverse(torch.from_numpy(np.concatenate(parts)), inputs).numpy()

    def squares(self, predicted: np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """(S, T): squared errors as a share of the rows' variance, NaN where there is no truth."""
        known, limit = np.isfinite(self.truth), (LOST * self.series.units / units) ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.fmin(np.square((predicted - self.truth) / units), limit) * known
            mean = squares.sum(2) / known.sum(2)
        return mean / np.mean(self.series.variances / units**2)

    def running(self, squares: np.ndarray) -> np.ndarray:
        """(S, L): root mean squares up to the last lead, a half of it, and so on to one row."""
        count = squares.shape[1] - 1
        leads = np.ceil(count / 2 ** np.arange((count - 1).bit_length() + 1)).astype(int) - 1
        counts = np.maximum(np.isfinite(squares[:, 1:]).cumsum(1), 1)
        return np.sqrt(np.nancumsum(squares[:, 1:], 1) / counts)[:, leads]

    def losses(self, predicted: np.ndarray, allowance: float = 0.0) -> np.ndarray:
        """(S,). Fourth roots weigh early errors with late ones, and let no lost orbit decide.

        Errors up to the `allowance`, in standard deviations, are free.
        """
        errors = self.running(self.squares(predicted, self.series.units))
        return np.mean((np.maximum(errors - allowance, 0) + FLOOR) ** 0.25, 1)
