"""Forecasts from within a recording, by coefficients that did not see the rows ahead."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch

from torchsec.fitting.trajectories.costs import pass_cost
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.start import History, filtered_start
from torchsec.geometry.landmarks import Landmarks, nearest
from torchsec.recordings.series import Series

# In standard deviations: an error that is the integrator's own, and that of a lost orbit.
FLOOR, LOST = 1e-7, 3.0
MAX_LEADS = 1500
# A forecast's error is far larger than one row's, and so may its integrator's be.
SLACK = 30.0
# Nothing bounds a field whose output integrates, so it is tried with inputs this much stronger.
STRESS = 1.6
# An orbit that needs more steps than this for each row has left the data. Measured columns may be
# stiff; a state that was found from their rows cannot be much quicker than those.
STEPS_PER_ROW, HIDDEN_STEPS_PER_ROW = 60, 12


def trial_horizon(series: Series) -> float:
    """The rows that trials forecast: about eight periods."""
    return max(50 * series.time_scale, 100)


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
        if among is not None:  # half of them cover the states, so that rare ones count
            able = able[:: len(able) // 4000 + 1]
            points = torch.from_numpy(series.smooth_rows[able] / series.units)
            far = nearest(Landmarks(points).take(min(count // 2, 20)), points, 1)[1][:, 0].numpy()
            starts = np.union1d(starts[::2], able[far])
        starts = starts[series.fold[starts].argsort(kind="stable"), None]
        ends = starts + (last[starts] - starts) // stride * stride
        future = np.minimum(starts + stride * np.arange(n_leads + 1), ends)
        return cls(series, starts + np.arange(1 - n_past, 1), future)

    def fewer(self, estimate: Estimate, budget: float) -> "Forecasts":
        """As many as this field can make at that cost, but no fewer than a quarter."""
        rows = self.past.size / self.series.stride + self.future.size / 2
        cost = rows * pass_cost(estimate) / len(estimate.data.active)
        return self.shortened(min(int(cost / budget) + 1, 4), 1)

    def shortened(self, every: int, share: int) -> "Forecasts":
        """One in `every`, and only the first of `share` equal parts of their leads."""
        count = 1 - (1 - self.future.shape[1]) // share
        return Forecasts(self.series, self.past[::every], self.future[::every, :count])

    @cached_property
    def used(self) -> np.ndarray:
        return np.diff(self.future, axis=1, prepend=-1) > 0

    @cached_property
    def _segments(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Stretches within one block, in order of time: the fold, the forecasts, and their leads.

        A stretch begins at the last one's end, and a short one repeats its last lead.
        """
        block = self.series.block[self.future[:, 1:]]
        number, segments = (np.diff(block, axis=1, prepend=block[:, :1]) > 0).cumsum(1), []
        for k in range(number.max() + 1):
            own = np.flatnonzero(number[:, -1] >= k)
            first, last = (number[own] < k).sum(1), (number[own] <= k).sum(1)
            fold = self.series.fold[self.future[own, last]]
            for left_out in np.unique(fold):
                begin, end = (x[fold == left_out, None] for x in (first, last))
                leads = np.minimum(begin + np.arange((end - begin).max() + 1), end)
                segments.append((left_out, own[fold == left_out, None], leads))
        return segments

    @cached_property
    def truth(self) -> np.ndarray:
        """(S, T, m), NaN where there is none."""
        return np.where(self.used[:, :, None], self.series.rows[self.future], np.nan)

    def places_among(self, rows: np.ndarray) -> np.ndarray:
        """Where each forecast starts in these increasing rows of the series; at most the last."""
        return np.searchsorted(rows, self.future[:, 0]).clip(max=len(rows) - 1)

    def signal(self, dead_rows: int) -> Signal | None:
        """The inputs as they act."""
        inputs, acting = self.series.inputs, np.maximum(self.future - dead_rows, self.past[:, :1])
        return None if inputs is None else Signal(inputs[acting], self.series.held)

    def starts(self, estimate: Estimate, known: Forecaster) -> tuple[np.ndarray, np.ndarray]:
        """States (S, n) and their covariances, as a user's forecast finds them."""
        series, chain, found = self.series, estimate.data.chain, []
        fold = series.fold[self.future[:, 0]]
        for k in np.unique(fold):
            flow, past = estimate.integrator(k, bounded=True), self.past[fold == k]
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

    def predict(
        self, estimate: Estimate, starts: np.ndarray, held_out: bool = True, bounded: bool = True
    ) -> np.ndarray:
        """(S, T, m) in the recording's columns, NaN where an orbit was lost.

        If `held_out`, each block of time is crossed with the coefficients that did not see it.
        `bounded` is as for `Estimate.integrator`.
        """
        data, times = estimate.data, self.series.times[self.future]
        signal, states = (
            self.signal(data.chain.dead_rows),
            np.repeat(starts[:, None], times.shape[1], 1),
        )
        flows = cache(lambda fold: estimate.integrator(fold, bounded, SLACK))
        for fold, own, leads in self._segments:
            most = 100 + leads.shape[1] * (HIDDEN_STEPS_PER_ROW if data.hidden else STEPS_PER_ROW)
            part = signal and signal._replace(values=signal.values[own, leads])
            arguments = states[own[:, 0], leads[:, 0]], times[own, leads], part
            states[own, leads] = (
                flows(fold if held_out else None).follow(*arguments, most_steps=most).states
            )
        inputs = None if signal is None else torch.from_numpy(signal.values)
        return estimate.chain().inverse(torch.from_numpy(states), inputs).numpy()

    def withstands(self, estimate: Estimate, starts: np.ndarray) -> bool:
        """Whether stronger inputs make the motion no faster than twice in proportion."""
        signal, flow = self.signal(estimate.data.chain.dead_rows), estimate.integrator(slack=SLACK)
        assert signal is not None
        mean, times, speeds = signal.values.mean((0, 1)), self.series.times[self.future], []
        for gain in (1.0, STRESS, -STRESS):
            stronger = signal._replace(values=mean + gain * (signal.values - mean))
            most = 100 + times.shape[1] * STEPS_PER_ROW
            orbits = flow.follow(starts, times, stronger, most_steps=most).states
            speeds.append(np.abs(np.diff(orbits, axis=1) / estimate.data.units).max())
        return bool(np.max(speeds) <= 2 * STRESS * speeds[0])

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
        """One for each block of time, since the forecasts in one overlap.

        Fourth roots weigh early errors with late ones, and let no lost orbit decide.
        If nearly all stay within the `allowance`, in standard deviations, they count as exact.
        """
        errors = self.running(self.squares(predicted, self.series.units))
        errors *= np.quantile(errors[:, 0], 0.9) > allowance
        losses = np.mean((errors + FLOOR) ** 0.25, 1)
        block = np.unique(self.series.block[self.future[:, 0]], return_inverse=True)[1]
        return np.bincount(block, losses) / np.bincount(block)
