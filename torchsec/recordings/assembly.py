"""Logged rows to unbroken runs on their clocks: what every recording needs, cleaned or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsec.recordings.checks import MIN_ROWS, check_distinct, check_inputs, check_order
from torchsec.recordings.clocks import Clock, read_clock
from torchsec.recordings.column import Column, stretches
from torchsec.recordings.gaps import count_ticks, longest_bridge
from torchsec.recordings.inputs import held_inputs, inputs_at
from torchsec.recordings.layouts import name_columns, run_name
from torchsec.recordings.records import Recording, Run
from torchsec.recordings.timekeeping import between_ticks

Hold = bool | Sequence[bool] | None
# An unbroken stretch of a run, and the tick of its clock at each of its rows.
Piece = tuple[Run, np.ndarray]

NO_VALUES = "states has no values: every cell is NaN."


def as_logged(logged: Recording, labels: list[str | None], hold: Hold) -> Recording:
    """Every value at its own time stamp. A run is split only where nothing was measured."""
    pieces: list[Piece] = []
    n_gaps = 0
    for whole, label in zip(logged.runs, labels, strict=True):
        rows = np.flatnonzero(~np.isnan(whole.states).all(1))
        if not len(rows):
            continue
        run, clock = timed(whole, rows, label, trust_stamps=True)
        counts, begins = count_ticks(clock)
        ticks = counts.cumsum()
        spans = _unbroken(run, ticks, begins)
        for span in spans:
            _require_values(run.states[span], rows[0] + span.start, label, logged.columns)
            pieces.append((run.part(span), ticks[span]))
        n_gaps += len(spans) - 1
    if not pieces:
        raise ValueError(NO_VALUES)
    n_missing = sum(int(np.isnan(run.states).sum()) for run, _ in pieces)
    set_aside = {"n_blank_cells": n_missing} if n_missing else {}
    return replace(assemble(logged, pieces, hold), n_gaps=n_gaps, set_aside=set_aside)


def timed(
    run: Run, rows: np.ndarray, label: str | None, trust_stamps: bool = False
) -> tuple[Run, Clock]:
    """The run from the first of its measured `rows` to the last, at the times of measurement."""
    name = run_name(label)
    check_order(run.times[rows], rows, name)
    if run.inputs is not None:
        check_inputs(run.inputs, rows, run_name(label, "inputs"))
    known, run = rows - rows[0], run.part(slice(rows[0], rows[-1] + 1))
    if (events := _events(run, known)).any():
        known, run = (np.cumsum(~events) - 1)[known], run.part(~events)
    times = run.times
    if len(known) < len(times) and not (np.diff(times) > 0).all():
        # Empty rows need not have times.
        times = np.interp(np.arange(len(times)), known, times[known])
    clock = read_clock(times, run.states)
    if trust_stamps and clock.shift:
        clock = Clock(times)
    check_distinct(clock.times[known], rows, name)
    return run._replace(times=clock.times), clock


def _events(run: Run, known: np.ndarray) -> np.ndarray:
    """(T,) the rows that would make the clock uneven, and hold no state and no new input."""
    empty = np.ones(len(run.times), bool)
    empty[known] = False
    if run.inputs is not None:
        empty[1:] &= ~(np.abs(np.diff(run.inputs, axis=0)) > 0).any(1)
    return between_ticks(run.times, empty)


def assemble(logged: Recording, pieces: list[Piece], hold: Hold) -> Recording:
    """The recording whose runs are these pieces of the logged ones."""
    inputs = [run.inputs for run, _ in pieces if run.inputs is not None]
    held = held_inputs(inputs, hold) if inputs else ()
    n_kept = sum(len(ticks) for _, ticks in pieces)
    return replace(
        logged,
        runs=[_on_every_tick(run, (ticks - ticks[0]).astype(int), held) for run, ticks in pieces],
        n_dropped_rows=count_rows(logged.runs) - n_kept,
        held=held,
    )


def count_rows(runs: list[Run]) -> int:
    return sum(len(run.times) for run in runs)


def _on_every_tick(run: Run, ticks: np.ndarray, held: tuple[bool, ...]) -> Run:
    """The run from time 0, with a row of NaN at each tick that had none."""
    states = np.full((ticks[-1] + 1, run.states.shape[1]), np.nan)
    states[ticks] = run.states
    times = np.interp(np.arange(len(states)), ticks, run.times - run.times[0])
    return Run(times, states, None if run.inputs is None else inputs_at(ticks, run.inputs, held))


def _unbroken(run: Run, ticks: np.ndarray, begins: np.ndarray) -> list[slice]:
    """The rows between pauses, unknown inputs, and gaps that no column can bridge."""
    known = ~np.isnan(run.states)
    rows = np.flatnonzero(known.any(1))
    if run.inputs is not None:
        begins = begins | ~np.isfinite(run.inputs).all(1)
    breaks, widths = np.diff(begins.cumsum()[rows]) > 0, np.diff(ticks[rows])
    if (widths > 1).any():
        count = len(ticks)
        clock = np.arange(count), run.times, np.zeros(count, int), np.full(count, np.inf)
        columns = (Column(x, *clock)[~np.isnan(x)] for x in run.states.T)
        breaks |= widths > max((longest_bridge(x, ticks) for x in columns if len(x) > 1), default=1)
    first, last = stretches(np.ones(len(rows), bool), np.r_[0, breaks.cumsum()])
    return [slice(start, end + 1) for start, end in zip(rows[first], rows[last], strict=True)]


def _require_values(
    states: np.ndarray, first: int, label: str | None, names: list[str] | None
) -> None:
    empty = np.flatnonzero(np.isnan(states).all(0))
    if len(states) >= MIN_ROWS and not len(empty):
        return
    problem = f"no values in {name_columns(empty, names)}" if len(empty) else "too few rows"
    raise ValueError(
        f"{run_name(label)} has {problem} in the unbroken stretch that begins at "
        f"row {first}. A stretch needs {MIN_ROWS} rows and a value of every column, and "
        "without cleaning none is dropped. Remove those rows, or leave cleaning on."
    )
