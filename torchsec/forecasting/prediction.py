"""One forecast: its start, its inputs and its rows, from which a band or samples follow."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.filtering.kalman import MAX_LINEARISATIONS
from torchsec.flow.compiled import packed
from torchsec.flow.flow import Flow
from torchsec.forecasting.bands import modelled_widths, tabulated_widths
from torchsec.forecasting.deviations import forecast_deviations
from torchsec.forecasting.integration import Schedule, integrate
from torchsec.forecasting.start import Start
from torchsec.support.errors import require_memory
from torchsec.tensors.arrays import CPU, plain_tensors


class Problem(NamedTuple):
    """A forecast for the compiled loops: on the CPU, in float64, with the batch flattened."""

    flow: Flow
    chain: Chain
    states: np.ndarray  # (B, n) the starts
    covariances: np.ndarray  # (B, n, n)
    schedule: Schedule  # with a signal (B, knots, k)


@dataclass(frozen=True)
class Prediction:
    field: Any
    start: Start
    times: np.ndarray  # (T,)
    schedule: Schedule
    rows: Tensor  # (..., T, m)

    @classmethod
    def of(
        cls, field: Any, start: Start, times: np.ndarray, inputs: Tensor | None, past: Tensor | None
    ) -> "Prediction":
        """Under `inputs` at `times`, and `past` ones at the fit's step."""
        schedule = Schedule.of(field, times, inputs, past)
        states = integrate(field, start.state, schedule.knots, schedule.signal)
        rows = field.coordinates.inverse(states[..., schedule.wanted, :], schedule.inputs)
        return cls(field, start, times, schedule, rows)

    @torch.no_grad()
    def problem(self) -> Problem:
        state, signal, chain = self.start.state, self.schedule.signal, self.field.coordinates
        flow = self.field._flow(torch.float64).to(torch.empty(0, dtype=torch.float64, device=CPU))
        chain = chain if state.is_cpu else copy.deepcopy(chain).cpu()
        states = packed(state).reshape(-1, state.shape[-1])
        covariances = np.broadcast_to(self.start.covariance, (*states.shape, states.shape[1]))
        if signal is not None:
            values = signal.values.detach().cpu().double().expand(*state.shape[:-1], -1, -1)
            signal = signal._replace(values=values.reshape(-1, *values.shape[-2:]))
        return Problem(flow, chain, states, covariances, self.schedule._replace(signal=signal))

    def deviations(self) -> np.ndarray:
        """The model's standard deviations, like `rows`."""
        known = self.field.forecaster
        with plain_tensors(CPU):
            flow, chain, states, covariances, schedule = self.problem()
            # The filter linearises only so often between two knots, however far apart they are.
            counts = np.ceil(np.diff(schedule.knots) / (MAX_LINEARISATIONS * known.longest_step))
            width = 4 * len(states) * (self.rows.shape[-1] + self.field.terms.n_inputs)
            knots, signal, wanted = schedule.subdivided(counts, width)
            times = np.broadcast_to(knots, (len(states), len(knots)))
            found = forecast_deviations(flow, chain, known, (states, covariances), times, signal)
        return found[:, wanted].reshape(self.rows.shape)

    def band(self, level: float) -> tuple[Tensor, Tensor]:
        """The lower and the upper edge, each like `rows`."""
        known, ahead, middle = self.field.forecaster, self.times - self.times[0], self.rows
        if known.table_draws.numel() and middle.numel():
            require_memory(8 * middle.numel(), "This band", "Ask for fewer times")
            above = below = modelled_widths(known, ahead, level, packed(middle), self.deviations())
        else:
            above = below = tabulated_widths(known, ahead, level, self.schedule.signal is not None)
        if known.climate.numel():  # a column that was never negative, such as a count, stays so
            positive = (packed(known.climate)[2] >= 0) & (packed(middle) >= 0)
            below = np.where(positive, np.minimum(below, packed(middle)), below)
        low, high = (torch.from_numpy(x).to(middle.dtype).to(middle.device) for x in (below, above))
        return middle - low, middle + high
