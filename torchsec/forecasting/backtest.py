"""Forecasts from many rows of a recording, scored against what followed."""

import copy
import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.forecasting.history import (
    at_fitted_rate,
    fewest_rows,
    most_rows,
    start_of,
    without_repeats,
)
from torchsec.forecasting.inputs import as_inputs, warn_if_far
from torchsec.forecasting.labels import meaningful, own_inputs, places_of
from torchsec.forecasting.prediction import Prediction
from torchsec.recordings.inputs import named_inputs
from torchsec.recordings.runs import Run, column_names, read_recording
from torchsec.support.errors import FitWarning, check_positive
from torchsec.support.progress import progress

# Independent forecasts this many give a root mean square to within about 5%.
N_FORECASTS = 200
LEVEL = 0.9
N_LINES = 12


@dataclass(frozen=True)
class Backtest:
    """Root mean square errors at each lead time. It prints as a table."""

    leads: Tensor  # (L,) the times ahead
    error: Tensor  # (L,) as a share of the recording's standard deviation
    persistence_error: Tensor  # (L,) that of repeating the last row
    column_errors: Tensor  # (L, d) in each column's own unit
    coverage: Tensor | None  # (L,) the share of values in the 90% band, if the field has bands
    n_forecasts: int

    def __repr__(self) -> str:
        columns = {"lead": self.leads, "error": self.error, "persistence": self.persistence_error}
        if self.coverage is not None:
            columns["in 90% band"] = self.coverage
        shown = np.unique(np.geomspace(1, len(self.leads), N_LINES).round().astype(int)) - 1
        lines = [list(columns), *([f"{x[k]:.4g}" for x in columns.values()] for k in shown)]
        table = "\n".join("".join(f"{x:>13}" for x in line) for line in lines)
        note = "Errors are shares of the recording's standard deviation."
        return f"{table}\n{self.n_forecasts} forecasts. {note}"


@torch.no_grad()
def backtest(
    field: Any, states: Any, times: Any, horizon: Any, inputs: Any, batch_first: bool
) -> Backtest:
    if field._like().device.type != "cpu":
        field = copy.deepcopy(field).cpu()
    runs = _read(field, states, times, inputs, batch_first)
    step = float(np.median(np.concatenate([np.diff(run.times) for run in runs])))
    horizon = _checked_horizon(field, horizon, runs, step)
    windows = _windows(field, runs, horizon, step)
    n_leads, width = round(horizon / step) + 2, runs[0].states.shape[1]
    counts, ahead_sum, own, naive, inside = np.zeros((5, n_leads, width))
    banded = bool(field.forecaster.leads.numel())
    for past, future in progress(windows, "backtest"):
        prediction = _predicted(field, past, future)
        ahead, truth = future.times[1:] - future.times[0], future.states[1:]
        misses, known = np.abs(prediction.rows.numpy()[1:] - truth), np.isfinite(truth)
        newest = len(past.times) - 1 - np.isfinite(past.states)[::-1].argmax(0)
        last = np.nan_to_num(past.states[newest, np.arange(width)])
        sums = [(counts, 1), (ahead_sum, ahead[:, None]), (own, misses**2)]
        sums.append((naive, (truth - last) ** 2))
        if banded:
            lower, upper = (edge.numpy()[1:] for edge in prediction.band(LEVEL))
            sums.append((inside, (lower <= truth) & (truth <= upper)))
        for total, values in sums:
            np.add.at(total, np.round(ahead / step).astype(int), np.where(known, values, 0))

    rows = counts.any(1)
    variance = np.nanvar(np.concatenate([run.states for run in runs]), 0).mean() or 1.0

    def mean(total: np.ndarray) -> Tensor:
        return torch.from_numpy(total[rows].sum(1) / counts[rows].sum(1))

    errors = ((mean(total) / variance).sqrt() for total in (own, naive))
    columns = (torch.from_numpy(own[rows]) / torch.from_numpy(counts[rows])).sqrt()
    coverage = mean(inside) if banded else None
    return Backtest(mean(ahead_sum), next(errors), next(errors), columns, coverage, len(windows))


def _read(field: Any, states: Any, times: Any, inputs: Any, batch_first: bool) -> list[Run]:
    """The runs, with their columns and inputs in the fit's order."""
    names, causes = field.coordinates.columns, field.terms.input_names
    listed = isinstance(states, list | tuple) and len(states) > 0
    table = states[0] if listed else getattr(states, "obj", states)
    if times is None and field.time_name in (column_names(table) or ()):
        times = field.time_name
    if inputs is None and own_inputs(field, table) is not None:
        inputs = causes
    if (inputs is None) == bool(field.terms.n_inputs):
        as_inputs(field, inputs, "inputs")  # raises
    if meaningful(names) and column_names(table) and (listed or table is states):
        kept = {*names, *named_inputs(inputs), *([times] if isinstance(times, str) else [])}
        states = [_only(x, kept) for x in states] if listed else _only(states, kept)
    if column_names(inputs) and meaningful(causes):
        inputs = _only(inputs, set(causes))
    recording = read_recording(states, times, batch_first, inputs)
    columns = places_of(recording.columns, names, "states")
    drives = places_of(recording.input_names, causes, "inputs")
    runs = [
        Run(run.times, run.states[:, columns], None if inputs is None else run.inputs[:, drives])  # type: ignore[index]
        for run in recording.runs
    ]
    width = field.coordinates.n_columns or len(field._like())
    if runs[0].states.shape[1] != width:
        raise ValueError(f"states has {runs[0].states.shape[1]} columns, but the fit had {width}.")
    if inputs is not None:
        values = np.concatenate([run.inputs for run in runs])
        warn_if_far(field, as_inputs(field, values, "inputs"), 5)
    for message in recording.warnings:
        warnings.warn(message, FitWarning, stacklevel=5)
    return runs


def _only(table: Any, names: set[str]) -> Any:
    """Without other columns, which may be text. With none of these, it is left for the error."""
    wanted = [name in names for name in column_names(table) or ()]
    return table.loc[:, wanted] if any(wanted) else table


def _least_history(field: Any) -> float:
    return (fewest_rows(field) - 1) * (field.forecaster.step or 0.0)


def _checked_horizon(field: Any, horizon: Any, runs: list[Run], step: float) -> float:
    room = max(np.ptp(run.times) for run in runs) - _least_history(field)
    if horizon is None:
        horizon = max(min(field.report.rollout_horizon or np.inf, room / 2), step)
    elif isinstance(horizon, datetime.timedelta | np.timedelta64):
        horizon = np.timedelta64(horizon) / np.timedelta64(1, "s")
    horizon = check_positive("horizon", horizon)
    if not 0.999 * step <= horizon <= room + step / 1000:
        raise ValueError(
            f"horizon is a time, and got {horizon:.4g}. It must be at least the step of states, "
            f"{step:.4g}, and at most what the longest run has after a history, {room:.4g}."
        )
    return horizon


def _windows(field: Any, runs: list[Run], horizon: float, step: float) -> list[tuple[Run, Run]]:
    """Evenly spaced histories, each with the rows from its last up to the horizon."""
    unit, slack = field.forecaster.step or step, step / 1000
    room = max(np.ptp(run.times) for run in runs) - horizon
    # The history that the field wants, unless that leaves too little to forecast.
    wanted = min(((field.report.history_rows or 1) - 1) * unit, room / 2)
    wanted, able = max(wanted, _least_history(field)), []
    for k, run in enumerate(runs):
        at, known = run.times - run.times[0], np.isfinite(run.states).sum(1)
        fits = (at >= wanted - slack) & (at + horizon <= at[-1] + slack)
        fits[: fewest_rows(field) - 1] = False
        rows = np.flatnonzero(fits & (known == known[fits].max(initial=1)))
        able.append(np.stack([np.full_like(rows, k), rows], 1))
    if not len(starts := np.concatenate(able)):
        raise ValueError(f"No row of states has a history and {horizon:.4g} ahead. Lower horizon.")
    windows = []
    for k, row in starts[np.unique(np.linspace(0, len(starts) - 1, N_FORECASTS).astype(int))]:
        run, count = runs[k], most_rows(field)
        reach = run.times[row] - count * unit + slack, run.times[row] + horizon + slack
        first, last = np.searchsorted(run.times, reach)
        first = max(min(first, row + 1 - count), 0)
        windows.append((run.part(slice(first, row + 1)), run.part(slice(row, last))))
    return windows


def _predicted(field: Any, past: Run, future: Run) -> Prediction:
    earlier, inputs = (None if x.inputs is None else torch.tensor(x.inputs) for x in (past, future))
    rows = without_repeats(field, torch.tensor(past.states))
    rows, earlier, times = at_fitted_rate(field, rows, earlier, past.times, "states")
    start = start_of(field, rows, earlier, times)
    return Prediction.of(field, start, future.times, inputs, earlier)
