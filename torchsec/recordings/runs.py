"""Recordings as users have them, to unbroken runs with their times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchsec.coordinates import Chain
from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.cleaning import clean_runs, on_every_tick
from torchsec.recordings.frames import clocks_among_states
from torchsec.recordings.inputs import held_inputs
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
    hold: bool | Sequence[bool] | None = None,
) -> Recording:
    """Check the input, set its artefacts aside, bridge short gaps and split it at the others."""
    if inputs is None and hold is not None:
        raise ValueError(f"hold={hold!r} describes inputs, but there are none. Pass inputs too.")
    logged, labels = read_log(states, times, batch_first, inputs)
    cleaned = clean_runs(logged.runs, logged.columns, labels)
    _require_runs(cleaned.runs, cleaned.warnings)
    causes = [run.inputs for run in cleaned.runs if run.inputs is not None]
    held = held_inputs(causes, hold) if causes else ()
    return replace(
        logged,
        runs=[on_every_tick(*pair, held) for pair in zip(cleaned.runs, cleaned.ticks, strict=True)],
        n_dropped_rows=_count_rows(logged.runs) - _count_rows(cleaned.runs),
        n_gaps=cleaned.n_gaps,
        held=held,
        set_aside=cleaned.counts,
        warnings=[*clocks_among_states(logged.runs, logged.columns), *cleaned.warnings],
    )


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


def _count_rows(runs: list[Run]) -> int:
    return sum(len(run.times) for run in runs)


def _require_runs(runs: list[Run], warnings: list[str]) -> None:
    if not runs:
        problem = (
            f"Every run is too short once split at NaN and pauses: one needs {MIN_ROWS} values of "
            "each column with no long gap between them. Leave out columns that are mostly missing."
        )
        raise ValueError(" ".join([problem, *warnings]))
