"""The states in which fields are sought: the user's coordinates, or sums over the past."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.coordinates.encoders import laguerre_rows
from torchsec.coordinates.observer import FILTERED_COMPONENTS, Observer, standard_outputs
from torchsec.fitting.arrows.shape import landmarks_for
from torchsec.fitting.arrows.trend import linear_trial
from torchsec.fitting.settings import Settings
from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.flow.hold import Hold
from torchsec.geometry.dimension import estimate_dimension
from torchsec.recordings.series import Series

# A window has at most this many numbers for each signal; longer ones are means of several rows.
MAX_BINS = 32
# The filter is cubic in the state's variables, and runs on at most this many.
MAX_FILTERED = 32
# In rows. Closer Laguerre states would make the field stiff, and add nothing.
MIN_DELAY = 0.7
# Hidden state is tried many times over, and a trend needs only these few landmarks.
FEW_LANDMARKS = 32


class Space:
    """A recording in one choice of coordinates, with what its regressions share.

    With a `hold`, its fields are projected on the invariants.
    """

    def __init__(
        self, data: Measurements, settings: Settings, rescale: bool = True, hold: Hold | None = None
    ) -> None:
        settings = settings.in_flat_space() if hold else settings
        self.data, self.settings, fixed = data.selection(), settings, settings.basis
        self.hold = hold
        self.samples = self.data.samples(rescale and fixed.bandwidth is None).held(hold)
        self.landmarks = landmarks_for(self.samples, settings)
        if data.hidden and not (fixed.n_landmarks or fixed.n_eigenpairs):
            settings = replace(settings, basis=replace(fixed, n_landmarks=FEW_LANDMARKS))
        self.linear = linear_trial(self.samples, self.landmarks, settings)
        self.rank, self.driven = self.linear.candidate.dimension, bool(self.samples.drive)
        self.n_variables = data.guesses.shape[1]

    @cached_property
    def dimension(self) -> int:
        """The manifold's."""
        return self.settings.basis.manifold_dim or estimate_dimension(self.landmarks)

    @cached_property
    def outputs(self) -> np.ndarray:
        """The columns as an observer sees them."""
        rows: Tensor = torch.from_numpy(self.data.series.even.filled)
        mean, scale, components = standard_outputs(rows, rows.shape[1], FILTERED_COMPONENTS)
        return ((rows - mean) / scale @ components).numpy()


def subspace_observer(
    series: Series, n_outputs: int, order: int, span: float, dead_rows: int
) -> Observer:
    """The few sums of the past that best predict the future. `span` is in characteristic times."""
    rows = min(round(span * series.time_scale), series.typical_length // 8)
    rows = max(rows, math.ceil(2 * order / n_outputs), 2)
    lag = -(-rows // MAX_BINS)
    return Observer(order, rows // lag, lag, None, dead_rows)


def laguerre_observer(series: Series, n_outputs: int, order: int, delay: float) -> Observer | None:
    """The outputs and their Laguerre filter states, `delay` characteristic times apart."""
    rows, n_states = delay * series.time_scale, n_outputs * (1 + order)
    if n_states > MAX_FILTERED or rows < MIN_DELAY:
        return None
    lag = max(int(rows / 4), 1)
    return Observer(n_states, max(-(-laguerre_rows(order, rows) // lag), 6), lag, rows)


def observed(plain: Measurements, observer: Observer, direct: bool = False) -> Measurements | None:
    """The recording through an observer, or None if the runs are too short for its window."""
    series = plain.series.even
    if not series.runs or 4 * (observer.n_past + 1) > series.typical_length:
        return None
    columns = np.hstack([series.filled, *([] if series.inputs is None else [series.inputs])])
    runs = [torch.from_numpy(rows) for rows in series.by_run(columns)]
    observer.fit(runs, columns.shape[1] - series.rows.shape[1], direct)
    return Measurements.of(plain.series, Chain.observing(observer), plain.priority).selection()
