"""What a user passes, to a table of rows in runs, its scales, and a sample for the search."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.recordings.runs import column_names
from torchsec.support.group import Group
from torchsec.tensors.arrays import CPU, Array, as_array, as_table, placement, row_chunks, to_double

# The search reads this many rows. Only the sums for the final coefficients read them all.
SAMPLE_ROWS = 10_000
# Where runs are very many, fewer are sampled, so that each keeps enough rows to show a trend.
ROWS_PER_RUN = 32
# Columns whose standard deviations are within this ratio keep their shape: a circle stays round.
ALIKE = 1.5


class States(NamedTuple):
    table: Array  # (N, d), run after run
    lengths: Tensor  # (R,); points are one run
    ordered: bool  # whether the rows follow one another in time
    names: list[str] | None
    device: torch.device
    dtype: torch.dtype

    def chunks(self, width: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows in float64 on the CPU, with the run of each."""
        ends = self.lengths.cumsum(0)
        for part in row_chunks(len(self.table), width):
            rows = to_double(self.table[part], CPU)
            yield rows, torch.bucketize(part.start + torch.arange(len(rows)), ends, right=True)


class Sample(NamedTuple):
    rows: Tensor  # (n, d)
    lengths: Tensor  # (R,)
    ordered: bool

    @property
    def runs(self) -> Tensor:
        return torch.repeat_interleave(self.lengths)

    def stretches(self, count: int) -> Tensor:
        """For each row, which of `count` equal stretches of its run it is in."""
        runs, starts = self.runs, self.lengths.cumsum(0) - self.lengths
        return (torch.arange(len(runs)) - starts[runs]) * count // self.lengths[runs]

    def centred(self, values: Tensor, by_run: bool) -> Tensor:
        """Values (n, k) less their mean, or less each run's."""
        if not by_run:
            return values - values.mean(0)
        runs = self.runs
        sums = values.new_zeros(len(self.lengths), values.shape[1]).index_add_(0, runs, values)
        return values - (sums / self.lengths[:, None])[runs]


def read_states(states: Any) -> States:
    """Points (N, d), runs (B, T, d), or a list of runs (T_i, d)."""
    listed = isinstance(states, list | tuple) and len(states) > 0
    if listed and as_array(states[0], "states[0]").ndim == 2:
        return _read_list(states)
    array = as_array(states, "states")
    if array.ndim not in (2, 3) or 0 in array.shape:
        raise ValueError(
            "states must be points (N, d), runs (B, T, d) or a list of runs (T, d), with no empty "
            f"axis, got shape {tuple(array.shape)}."
        )
    table = as_table(array.reshape(-1, array.shape[-1]), "states")
    lengths = torch.full((len(table) // array.shape[-2],), array.shape[-2])
    return States(table, lengths, array.ndim == 3, column_names(states), *placement(array))


def _read_list(runs: Any) -> States:
    tables = [as_table(run, f"states[{index}]") for index, run in enumerate(runs)]
    names, width = column_names(runs[0]), tables[0].shape[1]
    for index, (run, table) in enumerate(zip(runs, tables, strict=True)):
        if not len(table) or table.shape[1] != width or column_names(run) != names:
            raise ValueError(
                f"Every run needs rows, and the first one's columns ({names or width}), but "
                f"states[{index}] has {len(table)} rows and {column_names(run) or table.shape[1]}."
            )
    joined = torch.cat([to_double(table, CPU) for table in tables])
    return States(joined, torch.tensor(list(map(len, tables))), True, names, *placement(tables[0]))


def standardization(states: States, group: Group) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation, or one for all if they are alike.

    Projections are orthogonal in these units. A constant column gets the scale 1.
    """
    count, width = group.sum(len(states.table)), states.table.shape[1]
    centre = group.sum(torch.stack([x.sum(0) for x, _ in states.chunks(width)]).sum(0)) / count
    squares = torch.stack([(x - centre).square().sum(0) for x, _ in states.chunks(width)]).sum(0)
    scales = (group.sum(squares) / count).sqrt()
    if not scales.isfinite().all():
        raise ValueError("The squares of states overflow float64. Rescale them nearer to 1.")
    varies = scales > 8 * torch.finfo(states.dtype).eps * centre.abs()
    if not varies.any():
        raise ValueError(f"All {count} rows of states are equal, so they describe no manifold.")
    if (own := scales[varies]).max() <= ALIKE * own.min():
        scales = own.square().mean().sqrt()
    return centre, torch.where(varies, scales, 1.0)


def draw_sample(states: States, group: Group) -> Sample:
    """About `SAMPLE_ROWS` rows, the same on every rank. Thinned runs keep their whole span."""
    share = min(SAMPLE_ROWS / group.sum(len(states.table)), 1.0)
    lengths = states.lengths.numpy()
    within = min(max(share, ROWS_PER_RUN / lengths.mean()), 1.0)
    starts, picks = np.cumsum(lengths) - lengths, []
    # A fixed stride could fall in step with a period.
    choose = np.random.default_rng(0).choice
    for run in np.sort(choose(len(lengths), max(round(len(lengths) * share / within), 1), False)):
        count = max(round(lengths[run] * within), 1)
        picks.append(starts[run] + np.sort(choose(lengths[run], count, False)))
    rows = to_double(states.table[np.concatenate(picks)], CPU)
    counts = torch.tensor(list(map(len, picks)))
    return Sample(group.concatenate(rows), group.concatenate(counts), states.ordered)
