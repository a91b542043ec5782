"""`torchsec forecast`: from a model and a history to a table of the rows that follow."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from torchsec.cli.logs import Log, continued, elapsed, read_log, usual_step
from torchsec.cli.messages import collected_warnings, counted, duration
from torchsec.cli.outputs import check_outputs
from torchsec.cli.roles import FLAGS, column, given_clock, numeric_columns, open_table, time_column
from torchsec.recordings.roles import Roles, find_clock, listed
from torchsec.recordings.tables import Table, find_column, write
from torchsec.recordings.tables.clocks import join_split_clocks
from torchsec.recordings.tables.table import distinct_names
from torchsec.support.errors import require_memory

CELL_COST = 16  # floats of memory for each number that is written as text
# Steps this many times longer or shorter than the model's are more likely in another unit.
OTHER_UNIT = 50
SAME_STEP = 1.2


def run(options: Namespace) -> None:
    """Predict each run and write the table. The summary and the warnings go to standard error."""
    check_outputs({"-o": options.output}, [options.file, options.model])
    if options.output is not None:
        write.check_format(options.output)
    if options.model.lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".parquet")):
        raise ValueError(f"{options.model} is a table. Name the model first, then the table.")
    table = open_table(options)

    from torchsec.cli import models
    from torchsec.storage.files import write_atomically

    field, run_column = models.load(options.model)
    log = read_log(table, _roles(table, options, field, run_column))
    step = _step(log, field, options)
    n_cells = len(log.runs) * (options.steps or 0) * (1 + 3 * len(log.roles.states))
    require_memory(CELL_COST * n_cells, "This forecast", "Lower --steps")
    pairs = [pair for rows in log.runs if (pair := _divide(rows, log, options, step))]
    if not pairs:
        raise ValueError(_nothing_to_predict(log, options))
    with collected_warnings() as warned:
        predicted = [models.predict(field, log, *pair, options.bands) for pair in pairs]
    parts = [np.concatenate(part) for part in zip(*predicted, strict=True)]
    future = pd.concat([future for _, future in pairs], ignore_index=True)
    result = _labelled(future, parts, log)
    if options.output is None:
        sys.stdout.write(write.table_text(result))
    else:
        write_atomically(options.output, write.table_bytes(result, options.output))
    times = future[log.time]
    runs = f" in {len(pairs)} of {counted(len(log.runs), 'run')}" if log.roles.run else ""
    lines = [
        f"Wrote {counted(len(result), 'row')}{runs}, from {times.min()} to {times.max()}"
        + (f", to {options.output}." if options.output else "."),
        *(f"Set aside: {note}." for note in log.notes),
        *table.notes,
        *_scores(future, parts[0], log),
        *_warnings(pairs, log, field, step),
        *warned,
    ]
    print(*lines, sep="\n", file=sys.stderr)


def _roles(table: Table, options: Namespace, field: Any, run: str | None) -> Roles:
    """The model's own columns, unless flags name others in their place."""
    groups = []
    for flag, given, known, count in (
        ("--states", options.states, field.coordinates.columns, _n_states(field)),
        ("--inputs", options.inputs, field.terms.input_names, field.terms.n_inputs),
    ):
        if count and not (given or known):
            raise ValueError(f"The model has no names for its columns. Name {count} with {flag}.")
        asker = flag if given else f"The model (or {flag})"
        names = numeric_columns(table, given or known or [], asker)
        if len(names) != count:
            raise ValueError(
                f"{flag} names {counted(len(names), 'column')}, but the model has {count}"
                + (f": {listed(known)}." if known else ".")
            )
        own = [find_column(name, names) for name in known or []]
        groups.append([x for x in own if x] if set(own) == set(names) else names)
    if options.run is not None:
        run = column(table, options.run, "--run")
    elif run is not None:
        run = find_column(run, table.frame.columns)
    roles = Roles(*given_clock(table, options), run or table.run, groups[0], groups[1])
    join_split_clocks(table, [run, *roles.states, *roles.inputs])
    if roles.time is None and field.time_name:
        roles.time = find_column(field.time_name, table.frame.columns)
    default = None if field.time_name else field.forecaster.step
    roles.time, roles.step = find_clock(table, roles, FLAGS, default)
    if roles.time is not None:
        time_column(table, roles.time, "The time")
    return roles.checked()


def _n_states(field: Any) -> int:
    return field.coordinates.n_columns or len(field.basis.centre)


def _step(log: Log, field: Any, options: Namespace) -> float:
    own, learned = log.roles.step or usual_step(log.steps()), field.forecaster.step
    # A clock that neither the model nor the user has named is believed only if it agrees.
    guessed = not field.time_name and options.time is None and options.step is None
    limit = SAME_STEP if guessed else OTHER_UNIT
    if own and learned and not 1 / limit < own / learned < limit:
        raise ValueError(
            f"The file's rows are {duration(own, log.dated)} apart, but the model learned from "
            f"a step of {learned:.6g}. Pass --time with times in the same unit, or --step."
        )
    if not (own or learned):
        raise ValueError("One row does not show the time between rows. Pass --step.")
    return own or learned


def _divide(
    run: pd.DataFrame, log: Log, options: Namespace, step: float
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """A run's history, and the rows to predict with their times and inputs, if it has both."""
    known = np.flatnonzero(log.measured(run)[: options.history])
    if not len(known):
        return None
    past, future = log.history(run.iloc[: known[-1] + 1]), run.iloc[known[-1] + 1 :]
    needs = log.roles.inputs or [log.time]
    asked = np.flatnonzero(future[needs].notna().any(axis=1))
    future = future.iloc[: asked.max(initial=-1) + 1].iloc[: options.steps]
    count = options.steps or len(future)
    if log.roles.inputs and 0 < len(future) < count:
        raise ValueError(
            f"--steps is {count}, but only {counted(len(future), 'row')} after the history "
            "have inputs. Add rows, or leave --steps out."
        )
    if not count or (log.roles.inputs and future.empty):
        return None
    times = future[log.time].dropna()
    if len(times) and not times.index.equals(future.index[: len(times)]):
        missing = future.index[future[log.time].isna()]
        log.refuse(missing, f"{log.time!r} has no value", "Fill it in.")
    given = pd.concat([past[log.time].iloc[-1:], times])
    log.refuse(given.index[given.duplicated()], f"{log.time!r} repeats", "Times must increase.")
    if count > len(times):
        later = continued(pd.concat([past[log.time], times]), count - len(times), step)
        if count > len(future):
            future = future.reset_index(drop=True).reindex(range(count))
        future = future.assign(**{log.time: pd.concat([times, later]).array})
    if log.roles.run is not None:
        future = future.assign(**{log.roles.run: past[log.roles.run].iloc[0]})
    return past, future


def _nothing_to_predict(log: Log, options: Namespace) -> str:
    if options.history is not None:
        return f"--history {options.history} leaves no history, or no rows to predict."
    if log.roles.inputs:
        return (
            f"The model needs future values of {listed(log.roles.inputs)}. Add rows with inputs "
            "and no states at the file's end, or pass --history N to predict those after row N."
        )
    return "How far ahead? Pass --steps, as in --steps 200."


def _labelled(future: pd.DataFrame, parts: list[np.ndarray], log: Log) -> pd.DataFrame:
    labels = future[[name for name in (log.roles.run, log.time) if name is not None]]
    if log.roles.run is not None and labels[log.roles.run].dtype.kind == "f":
        labels = labels.assign(**{log.roles.run: labels[log.roles.run].convert_dtypes()})
    ends = ("", "_lower", "_upper")[: len(parts)]
    names = [*labels, *(name + end for end in ends for name in log.roles.states)]
    result = pd.concat([labels, pd.DataFrame(np.hstack(parts))], axis=1)
    return result.set_axis(distinct_names(names), axis=1)


def _scores(future: pd.DataFrame, predicted: np.ndarray, log: Log) -> list[str]:
    errors = ((future[log.roles.states] - predicted) ** 2).mean().dropna() ** 0.5
    scores = listed([f"{name} {error:.4g}" for name, error in errors.items()])
    return [f"Root mean square error against the file's own values: {scores}."] if scores else []


def _warnings(
    pairs: list[tuple[pd.DataFrame, pd.DataFrame]], log: Log, field: Any, step: float
) -> list[str]:
    report, learned = field.report, field.forecaster.step
    lines, trusted = [], report.trusted_horizon
    if learned and not 1 / SAME_STEP < step / learned < SAME_STEP:
        lines.append(
            f"The step is {step:.6g}, and was {learned:.6g} in learning. Is the unit alike?"
        )
    ends = (pd.concat([rows[log.time].iloc[-1:] for rows in pair]) for pair in pairs)
    if trusted == 0:
        lines.append("Warning: This model has no trusted horizon. Do not rely on its forecasts.")
    elif trusted is not None and max(elapsed(end)[-1] for end in ends) > trusted + step / 2:
        lines.append(
            f"Warning: Only the first {counted(round(trusted / step), 'row')} are within the "
            f"trusted horizon of {duration(trusted, log.dated)}."
        )
    if (shortest := min(len(past) for past, _ in pairs)) < (report.history_rows or 1):
        lines.append(
            f"The history has {counted(shortest, 'row')}; the model starts best from "
            f"{report.history_rows}."
        )
    return lines
