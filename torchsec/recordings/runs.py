"""Recordings as users have them, to unbroken runs with their times."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.recordings.checks import MIN_ROWS, check_distinct, check_order
from torchsec.recordings.clocks import pauses
from torchsec.recordings.frames import clocks_among_states
from torchsec.recordings.inputs import held_inputs
from torchsec.recordings.layouts import (
    as_seconds,
    column_names,
    run_name,
)
from torchsec.recordings.logs import read_log
from torchsec.recordings.mending import mend, on_every_tick
from torchsec.recordings.records import Recording, Run

__all__ = [
    "MIN_ROWS",
    "Recording",
    "Run",
    "as_seconds",
    "column_names",
    "complete_runs",
    "encode_runs",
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
    """Check the input, set its flaws aside, bridge short gaps and split it at the others."""
    if inputs is None and hold is not None:
        raise ValueError(f"hold={hold!r} describes inputs, but there are none. Pass inputs too.")
    logged, labels = read_log(states, times, batch_first, inputs)
    mended = mend(logged.runs, logged.columns, labels)
    _require_runs(mended.runs, mended.concerns)
    causes = [run.inputs for run in mended.runs if run.inputs is not None]
    held = held_inputs(causes, hold) if causes else ()
    return replace(
        logged,
        runs=[on_every_tick(*pair, held) for pair in zip(mended.runs, mended.ticks, strict=True)],
        n_dropped_rows=_count_rows(logged.runs) - _count_rows(mended.runs),
        n_gaps=mended.n_gaps,
        held=held,
        set_aside=mended.counts,
        concerns=[*clocks_among_states(logged.runs, logged.columns), *mended.concerns],
    )


def complete_runs(states: Any, times: Any) -> list[Run]:
    """For losses that need every cell: the runs unmended, split at every NaN and pause."""
    (logged, labels), runs = read_log(states, times, True, None), []
    for run, label in zip(logged.runs, labels, strict=True):
        rows = np.flatnonzero(~np.isnan(run.states).any(1))
        at, values = run.times[rows], run.states[rows]
        check_order(at, rows, run_name(label))
        check_distinct(at, rows, run_name(label))
        cuts = np.flatnonzero((np.diff(rows) > 1) | pauses(at)) + 1
        spans = [(a, b) for a, b in pairwise([0, *cuts, len(rows)]) if b - a >= MIN_ROWS]
        runs += [Run(at[a:b] - at[a], values[a:b]) for a, b in spans]
    _require_runs(runs, [])
    return runs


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


def encode_runs(runs: list[Run], chain: Chain) -> list[Run]:
    """Those runs, in the chain's coordinates."""
    return [
        run.part(slice(chain.n_past, None))._replace(states=chain(torch.tensor(run.states)).numpy())
        for run in require_room(runs, chain)
    ]


def _count_rows(runs: list[Run]) -> int:
    return sum(len(run.times) for run in runs)


def _require_runs(runs: list[Run], concerns: list[str]) -> None:
    if not runs:
        problem = (
            f"Every run is too short once split at NaN and pauses: one needs {MIN_ROWS} values of "
            "each column with no long gap between them. Leave out columns that are mostly blank."
        )
        raise ValueError(" ".join([problem, *concerns]))
