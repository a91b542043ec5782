"""One forecast: its start, its inputs and its rows, from which a band or samples follow."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.flow.compiled import packed
from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.forecasting.bands import modelled_widths, tabulated_widths
from torchsec.forecasting.deviations import forecast_deviations
from torchsec.forecasting.integration import Schedule, integrate
from torchsec.forecasting.start import Start
from torchsec.tensors.arrays import CPU, plain_tensors


@dataclass(frozen=True)
class Prediction:
    field: Any
    start: Start
    times: np.ndarray  # (T,)
    inputs: Tensor | None  # (..., T, k)
    schedule: Schedule
    rows: Tensor  # (..., T, m)

    @classmethod
    def of(
        cls, field: Any, start: Start, times: np.ndarray, inputs: Tensor | None, past: Tensor | None
    ) -> "Prediction":
        """Under `inputs` at `times`, and `past` ones at the fit's step."""
        knots, signal, wanted = schedule = Schedule.of(field, times, inputs, past)
        states = integrate(field, start.state, knots, signal)[..., wanted, :]
        return cls(field, start, times, inputs, schedule, field.coordinates.inverse(states, inputs))

    def on_cpu(self) -> tuple[Flow, Chain, tuple[np.ndarray, np.ndarray], Signal | None]:
        """In float64 with the batch flattened: the starts and their covariances, and the signal."""
        state, signal, chain = self.start.state, self.schedule.signal, self.field.coordinates
        with torch.no_grad():
            flow = self.field._flow(torch.float64).to(
                torch.empty(0, dtype=torch.float64, device=CPU)
            )
        states = packed(state).reshape(-1, state.shape[-1])
        covariances = np.broadcast_to(self.start.covariance, (*states.shape, states.shape[1]))
        if signal is not None:
            values = packed(signal.values.expand(*state.shape[:-1], -1, -1))
            signal = signal._replace(values=values.reshape(-1, *values.shape[-2:]))
        return (
            flow,
            chain if state.is_cpu else copy.deepcopy(chain).cpu(),
            (states, covariances),
            signal,
        )

    def band(self, level: float) -> tuple[Tensor, Tensor]:
        """The lower and the upper edge, each like `rows`."""
        known, ahead, middle = self.field.forecaster, self.times - self.times[0], self.rows
        if not known.table_draws.numel():
            above = below = tabulated_widths(known, ahead, level, self.inputs is not None)
        else:
            with torch.no_grad(), plain_tensors(CPU):
                flow, chain, start, signal = self.on_cpu()
                knots = np.tile(self.schedule.knots, (len(start[0]), 1))
                deviations = forecast_deviations(flow, chain, known, start, knots, signal)
            deviations = deviations[:, self.schedule.wanted].reshape(middle.shape)
            above = below = modelled_widths(known, ahead, level, packed(middle), deviations)
        if known.climate.numel():  # a column that was never negative, such as a count, stays so
            positive = (packed(known.climate)[2] >= 0) & (packed(middle) >= 0)
            below = np.where(positive, np.minimum(below, packed(middle)), below)
        low, high = (torch.from_numpy(x).to(middle.dtype).to(middle.device) for x in (below, above))
        return middle - low, middle + high
