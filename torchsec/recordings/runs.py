"""Recordings as users have them, to unbroken runs with their times."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsec.coordinates import Chain
from torchsec.recordings.assembly import Hold, as_logged
from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.cleaning import cleaned
from torchsec.recordings.frames import clocks_among_states
from torchsec.recordings.layouts import (
    as_seconds,
    column_names,
)
from torchsec.recordings.logs import read_log
from torchsec.recordings.records import Recording, Run

__all__ = [
    "MIN_ROWS",
    "Recording",
    "Run",
    "as_seconds",
    "column_names",
    "read_recording",
    "require_room",
]


def read_recording(
    states: Any,
    times: Any,
    batch_first: bool,
    inputs: Any = None,
    hold: Hold = None,
    *,
    clean: bool = True,
    drop_rests: bool = False,
) -> Recording:
    """Check the arguments of `fit_trajectories`, and give unbroken runs from time 0.

    Args:
        states: (T, d), (B, T, d), a list of (T, d), or DataFrames. NaN is a missing cell.
        times: A step, time stamps or a column's name. With None they are a DataFrame's index, or
            if that only numbers the rows, the columns' roles are inferred.
        batch_first: False reads (T, B, d).
        inputs: Samples, constants for each run, or columns' names.
        hold: Which inputs have a zero-order hold. None finds the staircases.
        clean: Whether to set artefacts aside.
        drop_rests: Whether cleaning also drops the rows in which nothing moves. A fit learns
            nothing from them, while a score of forecasts should count them.

    Returns:
        The runs in float64, with counts and warnings of what was set aside.

    Raises:
        ValueError: The shapes disagree, times go backward, or no run is long enough.
        TypeError: `clean` is no bool, or `states` is sparse.
    """
    if inputs is None and hold is not None:
        raise ValueError(f"hold={hold!r} describes inputs, but there are none. Pass inputs too.")
    if not isinstance(clean, bool | np.bool_):
        raise TypeError(f"clean must be True or False, got {clean!r}.")
    logged, labels = read_log(states, times, batch_first, inputs)
    if clean:
        recording = cleaned(logged, labels, hold, drop_rests)
    else:
        recording = as_logged(logged, labels, hold)
    clocks = clocks_among_states(logged.runs, logged.columns)
    return replace(recording, warnings=[*clocks, *recording.warnings])


def require_room(runs: list[Run], chain: Chain) -> list[Run]:
    """The runs that are long enough for a fitted chain."""
    if chain.n_past:
        steps = np.concatenate([np.diff(run.times) for run in runs])
        if np.ptp(steps) > 0.2 * np.median(steps):
            raise ValueError(
                f"Delay needs evenly spaced times, but the steps run from {steps.min():.4g} to "
                f"{steps.max():.4g}. Resample the recording, with NaN where rows are missing."
            )
    needed = chain.n_past + MIN_ROWS
    long = [run for run in runs if len(run.times) >= needed]
    if not long:
        raise ValueError(f"Every run is too short for these delays: one needs {needed} rows.")
    return long
