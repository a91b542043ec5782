"""The variables of a NumPy or MATLAB file, side by side as a table."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsec.recordings.tables.table import Table, distinct_names, find_column
from torchsec.support.errors import require_memory

COPIES = 4  # the variables, their columns, the frame, and its conversion to float64
# A matrix this many times wider than long has time along its rows.
WIDE = 10


def numpy_variables(path: Path) -> dict[str, Any]:
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            require_memory(COPIES * content.size, "This array", "Save fewer rows")
            return {"column": np.array(content)}
        with content:
            return dict(content)
    except ValueError as error:
        if "object" in str(error).lower():
            raise ValueError(
                "It holds pickled objects, which could run code. Save plain arrays of numbers."
            ) from None
        raise


def matlab_variables(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        size = sum(math.prod(shape) for _, shape, _ in whosmat(file))
        require_memory(COPIES * size, "This file", "Save fewer rows")
        content = loadmat(file, simplify_cells=True)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def tabulate(variables: Mapping[str, Any], only: str | None) -> Table:
    """Those as long as the largest. A matrix `x` gives `x1`, `x2`; a batch also gives `run`."""
    if only is not None:
        if (name := find_column(only, variables)) is None:
            raise ValueError(f"It has no variable {only!r}. Its variables are {list(variables)}.")
        variables = {name: variables[name]}
    found = dict(_flatten(variables))
    lengths = {len(runs[0]) for runs in found.values() if runs and runs[0].ndim == 1}
    found = {name: [_upright(run, lengths) for run in runs] for name, runs in found.items()}
    largest = max(found.values(), key=lambda runs: sum(run.size for run in runs), default=[])
    rows = [len(run) for run in largest]
    if sum(rows) < 2:
        raise ValueError("It has no rows of numbers.")
    columns: list[tuple[str, Any]] = []
    if len(rows) > 1:
        columns.append(("run", np.repeat(np.arange(1, len(rows) + 1), rows)))
    others = []
    for name, runs in found.items():
        own = [len(run) for run in runs]
        if own == [1] and runs[0].size == 1:  # a constant, such as the step
            columns.append((name, runs[0].ravel()))
        elif own and (own == rows or own * len(rows) == rows):
            values = np.concatenate(runs * (len(rows) // len(runs)))
            numbered = values.shape[1] > 1 or name == "column"
            columns += [(f"{name}{k}" if numbered else name, x) for k, x in enumerate(values.T, 1)]
        else:
            others.append(name)
    names = distinct_names(name for name, _ in columns)
    frame = pd.DataFrame({k: pd.Series(x) for k, (_, x) in zip(names, columns, strict=True)})
    advice = "To read one alone, name it with sheet= (--sheet)."
    return Table(frame, notes=[f"{others} do not fit its rows. {advice}"] if others else [])


def _flatten(variables: Mapping[str, Any]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each variable as a list of runs, which is empty if it can be no column."""
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flatten({f"{name}.{key}": inner for key, inner in value.items()})
            continue
        cells = isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object)
        if cells and all(isinstance(run, np.ndarray) for run in value):
            runs = list(value)
        else:
            array = np.atleast_1d(np.asarray(value, object if cells else None))
            if array.dtype.names:
                yield from _flatten({key: array[key] for key in array.dtype.names})
                continue
            runs = list(array) if array.ndim == 3 else [array]
        if any(run.dtype.kind == "c" for run in runs):
            raise ValueError(f"{name!r} is complex. Save its real and imaginary parts apart.")
        usable = all(run.size and run.ndim <= 2 for run in runs)
        native = (run.astype(run.dtype.newbyteorder("="), copy=False) for run in runs)
        yield name, list(native) if usable else []


def _upright(run: np.ndarray, lengths: set[int]) -> np.ndarray:
    if run.ndim == 1:
        return run[:, None]
    n_rows, n_columns = run.shape
    matched = n_columns > n_rows and n_columns in lengths and n_rows not in lengths
    return run.T if matched or n_rows == 1 or n_columns > WIDE * n_rows else run
