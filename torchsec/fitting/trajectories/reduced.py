"""A wide recording in few coordinates, and the way from a fit there back to its columns."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.coordinates.projection import Projection, some_rows
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.posterior import Noises
from torchsec.fitting.trajectories.validation import Forecasts
from torchsec.forecasting.bands import MIN_FORECASTS
from torchsec.forecasting.forecaster import Forecaster
from torchsec.recordings.runs import MIN_ROWS
from torchsec.recordings.series import Series
from torchsec.tensors.arrays import row_chunks

# Held-out forecasts are decoded to about this many cells, 130 MB.
MAX_CELLS = 2**24
# Coordinates that lose this share of the variance beyond the noise are worth a warning. It is
# measured on this many rows.
MUCH_LOST, N_PROBES = 0.1, 1000


@dataclass(frozen=True)
class Reduced(Series):
    """The same rows as `columns`, through a `front` that needs no earlier row."""

    front: Chain = field(default_factory=Chain)
    columns: Series = field(default_factory=lambda: Series([]))

    @classmethod
    def of(cls, columns: Series, front: Chain) -> "Reduced":
        rows = torch.from_numpy(columns.rows)
        front.n_columns = rows.shape[1]
        encoded = torch.cat([front(rows[part]) for part in row_chunks(*rows.shape)])
        states = columns.by_run(encoded.numpy())
        if any(np.isfinite(x[:, 0]).sum() < min(len(x), MIN_ROWS) for x in states):
            raise ValueError(
                f"A run has too few cells in its rows to find {states[0].shape[1]} coordinates "
                "from. Fill in more of them, or leave that run out."
            )
        runs = [run._replace(states=x) for run, x in zip(columns.runs, states, strict=True)]
        return cls(runs, columns.held, front, columns)

    @cached_property
    def lost(self) -> float:
        """The share of the columns' variance, beyond the noise, that the front leaves out."""
        front, projection = self.front, self.front.projection
        given = some_rows([torch.from_numpy(self.columns.rows)], N_PROBES)
        before, width = front.part(0, len(front.steps) - 1), len(projection.mean)
        errors = (before(front.inverse(front(given))) - before(given)) / projection.scale
        noise = projection.noise * (width - self.rows.shape[1])
        return (width * float(errors.square().nanmean()) - noise) / projection.signal

    def warnings(self) -> list[str]:
        if self.lost < MUCH_LOST:
            return []
        return [
            f"The coordinates leave out {min(self.lost, 1):.0%} of the columns' variance, beyond "
            "their noise, and no forecast can have that part. Ask for more components, record for "
            "longer, or fit a part of the columns."
        ]


def _with(series: Series, **known: object) -> Series:
    """A copy that shares what the series has computed, and takes these in place of the rest."""
    other = copy.copy(series)
    vars(other).update(known)
    return other


def unsmoothed(columns: Series, projection: Projection) -> Series:
    """For too many columns to smooth. Missing cells come from the others, and all share a unit."""
    filled = rows = columns.rows
    if np.isnan(rows).any():
        filled = rows.copy()
        for part in row_chunks(*rows.shape):
            guess = projection.inverse(projection(torch.from_numpy(rows[part])).nan_to_num(0.0))
            filled[part] = np.where(np.isnan(rows[part]), guess.numpy(), rows[part])
    variances, scale = filled.var(0), projection.scale.numpy()
    units = scale * np.sqrt(variances / scale**2).max()
    return _with(columns, filled=filled, smooth_rows=filled, variances=variances, units=units)


def recorded(series: Series) -> Series:
    """In the recording's columns, with the time scale that the coordinates show."""
    if not isinstance(series, Reduced):
        return series
    return _with(series.columns, time_scale=series.time_scale, stride=series.stride)


def front_of(series: Series) -> Chain:
    return series.front if isinstance(series, Reduced) else Chain()


def decodable(forecasts: Forecasts, width: int) -> Forecasts:
    """Few enough to hold in that many columns: fewer of them, and then shorter ones."""
    excess = math.ceil(forecasts.future.size * width / MAX_CELLS)
    every = max(min(excess, len(forecasts.future) // (2 * MIN_FORECASTS)), 1)
    return forecasts.shortened(every, math.ceil(excess / every))


def in_columns(
    estimate: Estimate, noises: Noises, known: Forecaster, forecasts: Forecasts
) -> tuple[Estimate, Noises, Forecasts, tuple[np.ndarray, np.ndarray]]:
    """These three, and the forecasts' starts, so that errors and bands are those of the columns."""
    series = forecasts.series
    if not isinstance(series, Reduced):
        return estimate, noises, forecasts, forecasts.starts(estimate, known)
    columns, chain = recorded(series), series.front.then(estimate.data.chain)
    forecasts = decodable(forecasts, columns.rows.shape[1])
    starts = forecasts.starts(estimate, known)

    def widened(x: Estimate) -> Estimate:
        return replace(x, data=replace(x.data, series=columns, chain=chain))

    explained = noises.explained and series.lost < MUCH_LOST
    noises = replace(noises, estimate=widened(noises.estimate), explained=explained)
    climate = [columns.filled.mean(0), np.sqrt(columns.variances), np.nanmin(columns.rows, 0)]
    residual = noises.residual()
    known._assign(residual=torch.from_numpy(residual), climate=torch.from_numpy(np.array(climate)))
    return widened(estimate), noises, replace(forecasts, series=columns), starts
