"""Very many columns bear each other out. That tells which need a search for artefacts."""

import numpy as np
import torch

from torchsec.coordinates.projection import Projection, some_rows
from torchsec.tensors.arrays import CPU, plain_tensors, row_chunks

# More columns than this are a film or a field: too many to treat one by one.
MANY_COLUMNS = 64
# A suspect misses by this many times the worst miss of a usual row, which may be a sharp edge's.
# That limit lies within these multiples of a busy column's standard deviation.
UNUSUAL, NOTABLE = 2.5, (0.5, 10.0)
# How the columns move together is learned from this many rows, and shown by this many components.
N_ROWS, N_LEADING = 2000, 4


def joint_motion(states: np.ndarray) -> Projection | None:
    """Of states (N, d), or None if they must be treated column by column."""
    if states.shape[1] <= MANY_COLUMNS or len(states) < MANY_COLUMNS:
        return None
    # A row of one value may be a dropout, in which all the columns agree.
    if (np.fmin.reduce(states, 1) == np.fmax.reduce(states, 1)).any():
        return None
    with plain_tensors(CPU):
        rows = some_rows([torch.from_numpy(states)], N_ROWS)
        if not (rows - rows.nanmean(0)).nan_to_num_(0.0).any() or rows.isnan().all(0).any():
            return None
        return Projection().fit([rows])


def leading_components(states: np.ndarray, motion: Projection) -> np.ndarray:
    """(N, few), NaN only in rows that have too few cells."""
    with plain_tensors(CPU):
        rows = torch.from_numpy(states)
        return torch.cat([motion(rows[x])[:, :N_LEADING] for x in row_chunks(*rows.shape)]).numpy()


def suspect_columns(states: np.ndarray, motion: Projection) -> list[int]:
    """Of states (N, d), those with a cell that the rest of its row does not bear out.

    An edge that crosses a pixel looks like a spike, but the pixels beside it show it too.
    """
    with plain_tensors(CPU):
        rows = torch.from_numpy(states)
        # A column's own outliers may have a component. So each cell is predicted without itself.
        own = (1 - motion.components.square().sum(0)).clamp(min=1e-12) * motion.scale
        worst, by_row = torch.zeros_like(own), []
        for part in row_chunks(*rows.shape):
            given = rows[part].contiguous()
            misses = motion.inverse(motion(given)).sub_(given).abs_().div_(own).nan_to_num_(0.0)
            worst = torch.maximum(worst, misses.amax(0))
            by_row.append(misses.amax(1))
        busy = float((motion.variances[:-2] @ motion.components.square()).sqrt().quantile(0.9))
        limit = np.clip(UNUSUAL * float(torch.cat(by_row).median()), *(busy * x for x in NOTABLE))
        worst[own < 0.01 * motion.scale] = np.inf  # the others say nothing of these
        ranges = (np.fmax.reduce(states) - np.fmin.reduce(states)) / motion.scale.numpy()
        return np.flatnonzero(np.minimum(worst.numpy(), ranges) > limit).tolist()
