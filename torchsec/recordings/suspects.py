"""Which of very many columns need a search for artefacts."""

import numpy as np
import torch

from torchsec.coordinates.projection import Projection, some_rows
from torchsec.tensors.arrays import CPU, plain_tensors, row_chunks

# More columns than this are a film or a field: too many to treat one by one.
MANY_COLUMNS = 64
# A suspect misses by this many times the usual miss, and this share of a busy column's deviation.
UNUSUAL, NOTABLE = 8.0, 0.5
# The rows from which it is learned how the columns move together.
N_ROWS = 2000


def suspect_columns(states: np.ndarray) -> list[int]:
    """Of states (N, d), those with a cell that the rest of its row does not bear out.

    An edge that crosses a pixel looks like a spike, but the pixels beside it show it too.
    """
    every = list(range(states.shape[1]))
    if len(every) <= MANY_COLUMNS:
        return every
    # A row of one value may be a dropout, in which all the columns agree.
    if (np.fmin.reduce(states, 1) == np.fmax.reduce(states, 1)).any():
        return every
    with plain_tensors(CPU):
        rows = torch.from_numpy(states)
        if len(rows) < MANY_COLUMNS or not (rows != rows[0]).any() or rows.isnan().all(0).any():
            return every
        projection = Projection().fit([some_rows([rows], N_ROWS)])
        # A column's own outliers may have a component. So each cell is predicted without itself.
        own = (1 - projection.components.square().sum(0)).clamp(min=0) * projection.scale
        worst, usual = torch.zeros_like(own), []
        for part in row_chunks(*rows.shape):
            misses = (rows[part] - projection.inverse(projection(rows[part]))).abs_() / own
            usual.append(misses.flatten()[::7].nanmedian())
            worst = torch.maximum(worst, misses.nan_to_num_(0.0).amax(0))
        sizes = (projection.variances[:-2] @ projection.components.square()).sqrt()
        limit = max(UNUSUAL * 1.48 * torch.stack(usual).nanmedian(), NOTABLE * sizes.quantile(0.9))
        return ((worst > limit) | (own < 0.01 * projection.scale)).nonzero()[:, 0].tolist()
