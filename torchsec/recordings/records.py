"""A recording once it is read."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch


class Run(NamedTuple):
    """One stretch of a recording, in time order."""

    times: np.ndarray  # (T,)
    states: np.ndarray  # (T, d), with NaN in missing cells
    inputs: np.ndarray | None = None  # (T, k)

    def part(self, rows: slice | np.ndarray) -> "Run":
        return Run(*(None if values is None else values[rows] for values in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Recording:
    """Runs of the same columns, with what reading them found and left out."""

    runs: list[Run]
    n_dropped_rows: int
    n_gaps: int
    columns: list[str] | None
    device: torch.device
    dtype: torch.dtype
    held: tuple[bool, ...] = ()  # which inputs have a zero-order hold
    input_names: list[str] | None = None
    set_aside: dict[str, int] = field(default_factory=dict)  # counts, by their names in the report
    warnings: list[str] = field(default_factory=list)
    slow_columns: tuple[int, ...] = ()  # of slow sensors, whose repeated values are now NaN
    time_name: str | None = None  # of the time column or index
    dated: bool = False  # whether the times were dates, which count in seconds
