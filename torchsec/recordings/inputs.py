"""Known causes of the motion: their layouts, and which of them are staircases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsec.recordings.frames import align, check_numeric, select
from torchsec.recordings.layouts import column_names, run_name
from torchsec.tensors.arrays import CPU, as_array, to_double

# A longer vector is more likely one input of the wrong length than so many constants.
MAX_CONSTANTS = 16
# Steps that differ by this factor are of different kinds.
ABRUPT = 5
# A rounded curve has at least this many levels.
MANY_LEVELS = 8
# An input with so few levels is a switch, however often it changes.
FEW_LEVELS = 4
# Levels that last this many rows get a zero-order hold, which is close even for a rounded curve.
LONG_LEVEL = 8


def named_inputs(inputs: Any) -> list[str]:
    """The columns that `inputs` names, if it is names."""
    names = [inputs] if isinstance(inputs, str) else inputs
    listed = isinstance(names, list | tuple) or type(names).__name__ == "Index"
    return list(names) if listed and all(isinstance(name, str) for name in names) else []


def take_named(tables: list[Any], names: list[str]) -> tuple[list[Any], list[Any]]:
    """The tables without the named columns, and those columns."""
    if len(set(names)) < len(names):
        raise ValueError(f"inputs names a column twice: {names}.")
    rest, taken = [], []
    for table in tables:
        levels = getattr(getattr(table, "index", None), "names", [])
        if indexed := [name for name in names if name in levels and name not in table]:
            table = table.reset_index(indexed)
        found = column_names(table)
        if found is None:
            raise ValueError(
                f"inputs names the columns {names}, but states has no column names. Pass a "
                "DataFrame, or the inputs' values."
            )
        if missing := [name for name in names if name not in found]:
            raise ValueError(f"inputs names {missing}, but the columns of states are {found}.")
        if set(found) <= set(names):
            raise ValueError(f"inputs names every column, {found}. Leave one for the states.")
        rest.append(select(table, [name for name in found if name not in names]))
        taken.append(select(table, names))
    return rest, taken


def read_inputs(
    inputs: Any, lengths: list[int], labels: list[str | None], several: bool, time_first: bool
) -> tuple[list[np.ndarray], list[str] | None]:
    """(T, k) for each run, and the inputs' names. `several` says that states lists its runs."""
    check_numeric(inputs, "inputs")
    parts = align(_by_run(inputs, lengths, several, time_first), "inputs")[0]
    arrays = [
        _as_samples(part, length, run_name(label, "inputs"))
        for part, length, label in zip(parts, lengths, labels, strict=True)
    ]
    widths = sorted({array.shape[1] for array in arrays})
    names = {tuple(own) for own in map(_names, [inputs, *parts]) if own}
    if len(widths) > 1 or len(names) > 1:
        found = f"widths {widths}" if len(widths) > 1 else f"the columns {sorted(names)}"
        raise ValueError(f"Every run must have the same inputs, got {found}.")
    return arrays, next((list(own) for own in names if len(own) == widths[0]), None)


def _names(table: Any) -> list[str] | None:
    name = getattr(table, "name", None)
    return column_names(table) or ([name] if isinstance(name, str) else None)


def _by_run(inputs: Any, lengths: list[int], several: bool, time_first: bool) -> list[Any]:
    if not several:
        return [inputs]
    values = inputs
    if not isinstance(inputs, list | tuple):
        values = as_array(inputs, "inputs")
        if time_first and (values.ndim == 3 or values.shape == (lengths[0], len(lengths))):
            values = values.swapaxes(0, 1)
        if values.ndim == 0:
            return [values] * len(lengths)
    if len(values) == len(lengths):
        return list(values)
    if {len(values)} == set(lengths) and getattr(values, "ndim", 1) < 3:
        return [inputs] * len(lengths)
    raise ValueError(
        f"states has {len(lengths)} runs, but inputs has length {len(values)}. Pass (T, k) samples "
        "or (k,) constants for each run."
    )


def _as_samples(part: Any, length: int, name: str) -> np.ndarray:
    check_numeric(part, "inputs")
    values = to_double(as_array(part, name), CPU).numpy()
    if values.ndim in (1, 2) and len(values) == length and values.size:
        return values.reshape(length, -1)
    if values.ndim < 2 and 0 < values.size <= MAX_CONSTANTS:
        return np.tile(values.reshape(1, -1), (length, 1))
    hint = " Is it transposed?" if values.shape[1:] == (length,) else ""
    raise ValueError(
        f"{name} has shape {values.shape}, but its states have {length} rows. Pass a row of inputs "
        f"for each, ({length}, k), or up to {MAX_CONSTANTS} constants, (k,).{hint}"
    )


def held_inputs(runs: list[np.ndarray], hold: bool | Sequence[bool] | None) -> tuple[bool, ...]:
    """Which inputs have a zero-order hold: they keep each sample's value until the next."""
    width = runs[0].shape[1]
    if hold is None:
        steps = np.concatenate([np.diff(run, axis=0) for run in runs])
        values = np.concatenate(runs)
        return tuple(_is_staircase(values[:, j], steps[:, j]) for j in range(width))
    flags = np.asarray(hold)
    if flags.dtype != bool or flags.shape not in ((), (width,)):
        raise ValueError(
            f"hold must be True, False, None or one bool for each of the {width} inputs, got "
            f"{hold!r}."
        )
    return tuple(np.broadcast_to(flags, width).tolist())


def _is_staircase(values: np.ndarray, steps: np.ndarray) -> bool:
    if not steps.any():
        return True
    levels, sizes = np.unique(values), np.abs(steps)
    if len(levels) <= FEW_LEVELS:
        return True
    jump = (sizes**2).sum() / sizes.sum()
    # Levels that last two rows leave half of the steps flat.
    if np.mean(sizes < jump / ABRUPT**2) < 0.45:
        return False
    # A rounded curve visits every level on its way.
    brief = np.count_nonzero(steps) * LONG_LEVEL > len(steps)
    if brief and len(levels) >= MANY_LEVELS and jump < 1.5 * np.median(np.diff(levels)):
        return False
    # A curve's steps go on in the same direction; a stair's stand alone.
    around = np.pad(steps, 1)
    onward = np.maximum(around[:-2] * np.sign(steps), around[2:] * np.sign(steps))
    return bool((sizes[sizes > ABRUPT * onward] ** 2).sum() > 0.5 * (sizes**2).sum())


def rows_since_jump(inputs: np.ndarray) -> np.ndarray:
    """(T,) how many rows ago any input had a pulse or a step; inf before the first."""
    inputs = np.nan_to_num(inputs, posinf=0, neginf=0)
    sizes = np.abs(np.diff(inputs, axis=0, prepend=inputs[:1]))
    usual = np.maximum(np.quantile(sizes, 0.75, axis=0), sizes.max(0) / ABRUPT**3)
    sudden = (sizes > ABRUPT * usual).any(1)
    rows = np.arange(len(inputs))
    return rows - np.maximum.accumulate(np.where(sudden, rows, -np.inf))


def inputs_at(ticks: np.ndarray, inputs: np.ndarray, held: tuple[bool, ...]) -> np.ndarray:
    """Inputs that are known at whole-numbered `ticks` from 0, at every tick."""
    every = np.arange(ticks[-1] + 1)
    before = np.searchsorted(ticks, every, "right") - 1
    columns = zip(inputs.T, held, strict=True)
    return np.stack([u[before] if flat else np.interp(every, ticks, u) for u, flat in columns], 1)
