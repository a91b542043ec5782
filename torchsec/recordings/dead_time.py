"""How many rows pass before the outputs feel their inputs."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchsec.recordings.series import Series

# The regression looks this far back at the inputs, and at the outputs, which whiten its noise.
INPUT_ROWS, OUTPUT_ROWS = 96, 8
MAX_WINDOWS = 6000


def dead_rows(series: Series, outputs: np.ndarray) -> int:
    """A proposal, from a regression of `outputs` (N, m) on their own past and the inputs'.

    It leaves out as many of the newest inputs as the Bayesian information criterion allows.
    """
    assert series.inputs is not None
    (n_rows, m), k = outputs.shape, series.inputs.shape[1]
    span = min(INPUT_ROWS, series.typical_length // 8, n_rows // (8 * k))
    if span < 4:
        return 0
    first = np.flatnonzero(series.run[span - 1 :] == series.run[: 1 - span])
    first = first[:: math.ceil(len(first) / MAX_WINDOWS)]
    inputs = (series.inputs - series.inputs.mean(0)) / (series.inputs.std(0) + 1e-300)
    rows, causes = (sliding_window_view(x, span, 0)[first] for x in (outputs, inputs))
    own = rows[:, :, -1 - OUTPUT_ROWS : -1].reshape(len(first), -1)
    table = np.hstack([own, causes.transpose(0, 2, 1).reshape(len(first), -1), rows[:, :, -1]])
    gram = np.cov(table.T) + 1e-9 * np.eye(table.shape[1])
    # With the oldest input first, the Cholesky factor's last rows give the residual variance of
    # each nested regression.
    squares = np.linalg.cholesky(gram)[-m:] ** 2
    left = squares[:, ::-1].cumsum(1)[:, ::-1][:, -m - k * np.arange(span)]
    criterion = len(first) * np.log(left).sum(0) - math.log(len(first)) * m * k * np.arange(span)
    silent = int(criterion.argmin())
    # If most lags can go, they are collinear, as a constant input's are, and show no dead time.
    # Under a zero-order hold an input first shows in the next row, which is no dead time either.
    return 0 if silent > 0.75 * span else max(silent - all(series.held), 0)
