"""A source's runs, divided in three and dealt to the ranks, before any change of coordinates."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from torchsec.recordings.assembly import Hold
from torchsec.recordings.inputs import named_inputs
from torchsec.recordings.layouts import count_axes, run_tables
from torchsec.recordings.runs import MIN_ROWS, Recording, Run, read_recording
from torchsec.support.errors import FitWarning
from torchsec.support.group import Group

# The share of the data for validation, and as much again for the test.
HELD_OUT = 0.15
MIN_WHOLE_RUNS = 5
# Fewer training rows come from fewer runs, once each run would be shorter than this.
SHORTEST_CUT = 50

Items = TypeVar("Items", list[Any], range, np.ndarray)


@dataclass(frozen=True)
class Recorded:
    parts: list[list[Run]]  # this rank's, for training, validation and test
    dealt: bool  # whether the ranks have different training runs
    held: tuple[bool, ...] = ()
    columns: list[str] | None = None
    input_names: list[str] | None = None
    slow_columns: tuple[int, ...] = ()  # in this rank's training runs


def deal(parts: Sequence[Items], group: Group, least: int = 1) -> tuple[list[Items], bool]:
    """This rank's stretch of each part, and whether training is dealt too.

    All keep the whole of a training part that has fewer than `least` items for each.
    """
    dealt = group.size > 1 and len(parts[0]) >= least * group.size
    own: list[Items] = []
    for part in parts:
        first, last = (len(part) * (group.rank + k) // group.size for k in (0, 1))
        own.append(part[first:last] if own or dealt else part)
    return own, dealt


def read_arrays(
    arrays: dict[str, Any], hold: Hold, clean: bool, group: Group, fold: int = 0
) -> Recorded:
    """From `states`, `times` and perhaps `inputs`, as `fit_trajectories` takes them."""
    states, times, inputs = arrays["states"], arrays["times"], arrays.get("inputs")
    with group.raising_together():
        tables = run_tables(states, times, batch_first=True)
    if len(tables) >= MIN_WHOLE_RUNS:
        listed = isinstance(states, list | tuple)
        return read_parts(
            thirds(range(len(tables)), fold),
            partial(_pick, tables, listed, times, inputs),
            hold,
            clean,
            group,
        )
    with group.raising_together():
        whole = _read(arrays, hold, clean)
        parts = divide_runs(whole.runs, fold)
    own, dealt = deal(parts, group)
    return Recorded(own, dealt, whole.held, whole.columns, whole.input_names, whole.slow_columns)


def read_parts(
    parts: Sequence[Items],
    pick: Callable[[Items], dict[str, Any]],
    hold: Hold,
    clean: bool,
    group: Group,
) -> Recorded:
    """Each rank reads its own runs or files alone. `pick` gives the arrays of some of them."""
    own, dealt = deal(parts, group)
    with group.raising_together():
        train = _read_part(own[0], pick, hold, clean)
    layouts = group.collect((_layout(train), train.held))
    first = layouts[0][0]
    with group.raising_together():
        runs = [_aligned(train, first)]
        # An input that stands still in one rank's runs may be a curve in another's.
        held = tuple(map(all, zip(*(flags for _, flags in layouts), strict=False)))
        for part in own[1:]:
            runs.append(
                _aligned(_read_part(part, pick, held or None, clean), first) if len(part) else []
            )
    slow = train.slow_columns
    if train.columns:
        slow = tuple(first["columns"].index(train.columns[j]) for j in slow)
    return Recorded(runs, dealt, held, first["columns"], first["inputs"], slow)


def divide_runs(runs: list[Run], fold: int = 0) -> list[list[Run]]:
    """Whole runs, or with few runs a stretch of each. Fold 0 holds out the last ones."""
    if len(runs) >= MIN_WHOLE_RUNS:
        return thirds(runs, fold)
    # Blocked cross-validation: each fold moves the held-out stretches back by their length.
    shift = fold * HELD_OUT % (1 - 2 * HELD_OUT)
    first, middle, last = 1 - 2 * HELD_OUT - shift, 1 - HELD_OUT - shift, 1 - shift
    parts = [
        [
            run.part(slice(round(start * len(run.times)), round(end * len(run.times))))
            for run in runs
            for start, end in spans
            if (end - start) * len(run.times) > MIN_ROWS
        ]
        for spans in ([(0, first), (last, 1)], [(first, middle)], [(middle, last)])
    ]
    # A cut may leave a piece with too little of a column to smooth.
    parts = [
        [x for x in part if (np.isfinite(x.states).sum(0) >= MIN_ROWS).all()] for part in parts
    ]
    if not all(parts):
        raise ValueError("The recording is too short to split in three. Give at least 40 rows.")
    return parts


def thirds(items: Sequence[Any], fold: int = 0) -> list[list[Any]]:
    held = max(round(HELD_OUT * len(items)), 1)
    return refolded([items[: -2 * held], items[-2 * held : -held], items[-held:]], fold)


def refolded(parts: Sequence[Sequence[Any]], fold: int) -> list[list[Any]]:
    """Parts of the same sizes, as in repeated k-fold cross-validation. Fold 0 changes nothing."""
    items, held = [item for part in parts for item in part], len(parts[2])
    repeat, turn = divmod(fold, len(items) // held)
    order = np.random.default_rng(repeat).permutation(len(items)) if repeat else range(len(items))
    cuts = np.cumsum([len(part) for part in parts[:2]])
    return [[items[k] for k in part] for part in np.split(np.roll(order, turn * held), cuts)]


def shortened(recorded: Recorded, share: float) -> Recorded:
    """With this share of the training rows: the beginning of each run, or of the first runs."""
    runs = recorded.parts[0]
    sizes = np.array([len(run.times) for run in runs])
    wanted = round(share * sizes.sum())
    count = max(wanted // SHORTEST_CUT, int(np.searchsorted(sizes.cumsum(), wanted)) + 1)
    ends = np.round(sizes[:count].cumsum() * wanted / sizes[:count].sum()).astype(int)
    cuts = zip(runs, np.diff(ends, prepend=0), strict=False)
    kept = [run.part(slice(size)) for run, size in cuts if size >= MIN_ROWS]
    if not kept:
        raise ValueError(f"n_train leaves {wanted} rows, too few for a run. Raise it.")
    return replace(recorded, parts=[kept, *recorded.parts[1:]])


def _read(arrays: dict[str, Any], hold: Hold, clean: bool) -> Recording:
    states, times, inputs = arrays["states"], arrays["times"], arrays.get("inputs")
    recording = read_recording(states, times, True, inputs, hold, clean=clean)
    for message in recording.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return recording


def _read_part(
    part: Items, pick: Callable[[Items], dict[str, Any]], hold: Hold, clean: bool
) -> Recording:
    arrays = pick(part)
    try:
        return _read(arrays, hold, clean)
    except ValueError as error:
        # The reader numbers the runs that it was given.
        span = f"{part[0]} to {part[-1]}" if len(part) > 1 else part[0]
        error.args = (f"{error} (Reading {span} of the source, whose first is run 0 here.)",)
        raise


def _pick(tables: list[Any], listed: bool, times: Any, inputs: Any, which: Any) -> dict[str, Any]:
    """The same layouts as the reader's: a value for each run, or one for all."""
    count, length, axes = len(tables), len(tables[0]), count_axes(times)
    own_steps = listed and axes == 1 and len(times) == count != length
    if own_steps or (axes > 1 and tuple(getattr(times, "shape", ()))[1:] != (1,)):
        if len(times) != count:
            raise ValueError(f"states has {count} runs, but times has {len(times)}.")
        times = [times[k] * np.arange(len(tables[k])) if own_steps else times[k] for k in which]
    if count_axes(inputs) and not named_inputs(inputs):
        if len(inputs) not in (count, length):
            raise ValueError(f"states has {count} runs, but inputs has length {len(inputs)}.")
        inputs = [inputs[k] if len(inputs) == count else inputs for k in which]
    return {"states": [_columned(tables[k]) for k in which], "times": times, "inputs": inputs}


def _columned(table: Any) -> Any:
    """A few vectors could pass for the rows of one run."""
    if count_axes(table) != 1:
        return table
    return table.to_frame() if hasattr(table, "to_frame") else np.asarray(table)[:, None]


def _layout(recording: Recording) -> dict[str, Any]:
    widths = recording.runs[0].states.shape[1], len(recording.held)
    return {"columns": recording.columns, "inputs": recording.input_names, "widths": widths}


def _aligned(recording: Recording, first: dict[str, Any]) -> list[Run]:
    """The runs, with their columns in the order of the first training run's."""
    own, runs = _layout(recording), recording.runs
    if own["columns"] and sorted(own["columns"]) == sorted(first["columns"] or ()):
        order = [own["columns"].index(name) for name in first["columns"]]
        runs = [run._replace(states=run.states[:, order]) for run in runs] if own != first else runs
        own["columns"] = first["columns"]
    if own != first:
        raise ValueError(f"Every run must have the same columns, got {first} and {own}.")
    return runs
