"""The arguments of a fit, to runs exactly as they were logged."""

from dataclasses import replace
from typing import Any, NamedTuple

from torchsec.recordings.checks import check_length, check_shape
from torchsec.recordings.frames import (
    align,
    check_numeric,
    describe_times,
    take_times,
    with_inferred_roles,
)
from torchsec.recordings.groups import find_groups
from torchsec.recordings.inputs import named_inputs, read_inputs, take_named
from torchsec.recordings.layouts import as_rows, count_axes, run_clocks, run_name, run_tables
from torchsec.recordings.records import Recording, Run
from torchsec.support.errors import require_memory
from torchsec.tensors.arrays import CPU, placement, to_double


class Log(NamedTuple):
    recording: Recording
    labels: list[str | None]  # what messages call each run; None if it is the only one


def read_log(states: Any, times: Any, batch_first: bool, inputs: Any) -> Log:
    """The runs as they were logged, in one layout. The arguments are those of `read_recording`."""
    named = named_inputs(inputs)
    warnings: list[str] = []
    if times is None:
        states, warnings = with_inferred_roles(states, named)
    groups = find_groups(states, times, [*named, times] if isinstance(times, str) else named)
    if groups:
        tables, times = groups.tables, groups.divide(times)
        inputs = inputs if named else groups.divide(inputs)
        labels: list[str | None] = list(groups.labels)
    else:
        tables = run_tables(states, times, batch_first)
        labels = [None] if len(tables) == 1 else list(map(str, range(len(tables))))
    batched, several = getattr(states, "ndim", None) == 3, tables[0] is not states
    if times is None or isinstance(times, str):
        tables, times = take_times(tables, times)
    if named:
        (tables, inputs), several = take_named(tables, named), True
    tables, columns = align(tables, "states")

    arrays = []
    for table, label in zip(tables, labels, strict=True):
        check_numeric(table, "states")
        arrays.append(as_rows(table, run_name(label)))
    if len(widths := sorted({array.shape[1] for array in arrays})) > 1:
        raise ValueError(f"Every run must have the same columns, got {widths}.")
    require_memory(12 * sum(map(len, arrays)) * widths[0], "This recording", "Use fewer rows")
    clocks = run_clocks(times, tables, batch_first, batched)
    runs = [Run(t, to_double(x, CPU).numpy()) for t, x in zip(clocks, arrays, strict=True)]
    for run, label in zip(runs, labels, strict=True):
        check_shape(run.states, run.times, run_name(label))
        # A stub in a long table is no mistake of layout, and is dropped with the short pieces.
        if not groups:
            check_length(run.states, run_name(label))
    input_names = None
    if inputs is not None:
        lengths = [len(run.times) for run in runs]
        time_first = batched and not batch_first
        samples, input_names = read_inputs(inputs, lengths, labels, several, time_first)
        runs = [run._replace(inputs=own) for run, own in zip(runs, samples, strict=True)]
    listed = isinstance(times, list | tuple) and count_axes(times) > 1
    time_name, dated = describe_times(times[0] if listed else times)
    plain = Recording(runs, 0, 0, columns, *placement(arrays[0]), warnings=warnings)
    return Log(replace(plain, input_names=input_names, time_name=time_name, dated=dated), labels)
