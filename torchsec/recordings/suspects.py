"""Very many columns bear each other out. That tells which need a search for artefacts."""

import numpy as np
import torch

from torchsec.coordinates.projection import Projection, some_rows
from torchsec.tensors.arrays import CPU, plain_tensors, row_chunks

# More columns than this are a film or a field: too many to treat one by one.
MANY_COLUMNS = 64
# A suspect strays this many times as far as a usual row's furthest cell. Since that may be a spike
# too, this many of the busiest column's standard deviations are enough.
UNUSUAL, FAR = 2.0, 10.0
MOST_DROPPED = 2  # in a row
# How the columns move together is learned from this many rows, and shown by this many components.
N_ROWS, N_LEADING = 2000, 4


def dropped_frames(states: np.ndarray) -> np.ndarray:
    """The rows of many columns that hold one value, between rows of about the usual contrast."""
    if states.shape[1] <= MANY_COLUMNS:
        return np.zeros(0, int)
    contrast = np.fmax.reduce(states, 1) - np.fmin.reduce(states, 1)
    flat, shown = np.flatnonzero(contrast == 0), np.flatnonzero(contrast > 0)
    if len(flat) >= len(shown):
        return flat[:0]
    flat = flat[(shown[0] < flat) & (flat < shown[-1])]
    after = np.searchsorted(shown, flat)
    beside = np.minimum(contrast[shown[after - 1]], contrast[shown[after]])
    # A shape that leaves the picture at once stays away for longer.
    brief = shown[after] - shown[after - 1] <= 1 + MOST_DROPPED
    return flat[brief & (2 * beside > np.median(contrast[shown]))]


def joint_motion(states: np.ndarray) -> Projection | None:
    """Of states (N, d), or None if they must be treated column by column."""
    if states.shape[1] <= MANY_COLUMNS or len(states) < MANY_COLUMNS:
        return None
    with plain_tensors(CPU):
        rows = some_rows([torch.from_numpy(states)], N_ROWS)
        if not (rows - rows.nanmean(0)).nan_to_num_(0.0).any() or rows.isnan().all(0).any():
            return None
        motion = Projection().fit([rows])
    # Most of the variance has to lie in few components.
    few = motion.variances[:-2][: states.shape[1] // 4].sum()
    return motion if 2 * few > motion.variances[-1] else None


def leading_components(states: np.ndarray, motion: Projection) -> np.ndarray:
    """(N, few), NaN only in rows that have too few cells."""
    with plain_tensors(CPU):
        rows = torch.from_numpy(states)
        return torch.cat([motion(rows[x])[:, :N_LEADING] for x in row_chunks(*rows.shape)]).numpy()


def suspect_columns(states: np.ndarray, motion: Projection) -> list[int]:
    """Of states (N, d), those with a cell far beyond what the others reach.

    An edge that crosses a pixel looks like a spike. A true one of that size is lost in the sums.
    """
    mean, scale = motion.mean.numpy(), motion.scale.numpy()
    by_column, by_row = np.zeros(len(mean)), []
    for part in row_chunks(*states.shape):
        distances = np.abs(states[part] - mean) / scale
        by_column = np.fmax(by_column, np.fmax.reduce(distances, 0))
        by_row.append(np.fmax.reduce(distances, 1))
    busiest = float((motion.variances[:-2] @ motion.components.square()).max().sqrt())
    limit = min(UNUSUAL * np.nanmedian(np.concatenate(by_row)), FAR * busiest)
    return np.flatnonzero(by_column > limit).tolist()
