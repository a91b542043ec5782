"""The extended Kalman filter of dy = f(y, u) dt + s dW, measured as z = C y + c + noise.

On the CPU, in float64. Numba is imported at the first call.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchsec.flow.compiled import Integrator, in_threads, packed
from torchsec.flow.signal import Signal
from torchsec.support.errors import require_memory

# Between two rows the field is linearised at most this many times.
MAX_LINEARISATIONS = 16
# The derivatives are made for about this many numbers at a time.
CHUNK = 2_000_000


class Noise(NamedTuple):
    """Variances. The last two may have a first axis, with one entry for each piece."""

    process: np.ndarray  # (d, d) s s', for each unit of time
    sensor: np.ndarray  # (m,)
    start: np.ndarray  # (d, d) of a guessed state


@dataclass(frozen=True)
class Rows:
    """Pieces of a recording, end to end. The filter starts afresh at each."""

    times: np.ndarray  # (N,)
    outputs: np.ndarray  # (N, m), NaN where nothing was measured
    readout: np.ndarray  # (d + 1, m): C' and then c
    guesses: np.ndarray  # (N, d), read at a piece's first row and wherever the orbit is lost
    edges: np.ndarray  # each piece's first row, then N
    longest_step: float | np.ndarray  # over which the field is taken to be linear; or (N,)
    signal: Signal | None = None
    most_tries: int = 200  # of the integrator in such a step

    @cached_property
    def offsets(self) -> np.ndarray:
        """(N + 1,): steps `offsets[n]` to `offsets[n + 1]` lead to row n."""
        gaps = np.diff(self.times, prepend=0.0)
        counts = np.ceil(gaps / self.longest_step - 1e-6).clip(1, MAX_LINEARISATIONS) * (gaps > 0)
        counts[self.edges[:-1]] = 0
        return np.r_[0, counts.cumsum()].astype(np.int64)


def _check(rows: Rows, noise: Noise, d: int) -> None:
    """The compiled loops check no index."""
    (n, m), edges, n_pieces = rows.outputs.shape, rows.edges, len(rows.edges) - 1
    if n_pieces < 1 or edges[0] != 0 or edges[-1] != n or (np.diff(edges) <= 0).any():
        raise ValueError(f"edges must rise from 0 to the number of rows, {n}, got {edges}.")
    for name, values, shapes in (
        ("times", rows.times, [(n,)]),
        ("guesses", rows.guesses, [(n, d)]),
        ("readout", rows.readout, [(d + 1, m)]),
        ("process", noise.process, [(d, d)]),
        ("sensor", noise.sensor, [(m,), (n_pieces, m)]),
        ("start", noise.start, [(d, d), (n_pieces, d, d)]),
    ):
        if values.shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise ValueError(f"{name} must have shape {wanted}, got {values.shape}.")
    gaps = np.delete(np.diff(rows.times), edges[1:-1] - 1)
    if not np.isfinite(rows.times).all() or (gaps < 0).any():
        raise ValueError("times must be finite, and never decrease within a piece.")


def pass_size(n_rows: int, n_steps: float, d: int, m: int) -> float:
    """The numbers that a pass holds, for d states and m outputs."""
    return n_rows * (d + 4.0) * (2 * d + m) + n_steps * d * (d + 2.0)


def piece_chunks(n_pieces: int, size: float) -> Iterator[slice]:
    """As many pieces at a time as bound the memory, if a pass over one holds `size` numbers."""
    step = max(int(CHUNK / size), 1)
    return (slice(first, first + step) for first in range(0, n_pieces, step))


class Scores(NamedTuple):
    """The log likelihood's gradient in a variance is half of the first sum less the second."""

    process: np.ndarray  # (2, d, d)
    sensor: np.ndarray  # (2, m)
    adjoints: np.ndarray  # (N, d): a piece's smoothed start is its guess + start variance @ this


class Filtered:
    """One pass of the filter.

    Attributes:
        states: (N, d), each after its row. `covariances`, (N, d, d), are theirs.
        transitions: (N, d, d), from the row before; zero where the filter starts afresh.
        restarts: (N,), True where it starts afresh, and in the rows that it gave up on.
        gains: (N, m, d), for a row's cells in turn.
        innovations: (N, m). `variances` are theirs, and `precisions` are less for an outlier.
            All are zero in a missing cell.
        loss: -2 log likelihood, less its constant. It is infinite if the filter gave up.
        nodes: (S, d + k), the states and inputs at which the field was linearised.
        kicks: (S, d, d), how a change in the velocity at a node moves the next row's state.
        n_tries: The integrator's steps.
    """

    def __init__(self, flow: Integrator, rows: Rows, noise: Noise) -> None:
        from torchsec.filtering import kernels
        from torchsec.flow.kernels import scratch

        (n, m), d, k = rows.outputs.shape, len(flow.centre), len(flow.input_centre)
        _check(rows, noise, d)
        n_pieces, n_steps = len(rows.edges) - 1, rows.offsets[-1]
        require_memory(pass_size(n, n_steps, d, m), "The Kalman filter", "Use fewer rows or times")
        sensors, starts = packed(noise.sensor).reshape(-1, m), packed(noise.start).reshape(-1, d, d)
        self.rows, self.readout = rows, packed(rows.readout[:-1].T)
        inputs, held = flow.inputs(rows.signal, 1, n)
        tolerances = flow.tolerance * flow.units
        self._task = packed(rows.times), inputs[0], held, rows.offsets, tolerances, rows.most_tries
        outputs = rows.outputs - flow.centre @ rows.readout[:-1] - rows.readout[-1]
        edges, guesses = rows.edges.astype(np.int64), packed(rows.guesses - flow.centre)
        most_restarts = 10 + np.diff(edges) / 10
        data = edges, packed(outputs), self.readout, guesses, most_restarts
        sizes = (n, d), (n, d, d), (n, d, d), (n, m, d), (n, m, 3), (n_pieces, 3)
        results, self.restarts = [np.zeros(size) for size in sizes], np.ones(n, bool)
        self._out = (*results, self.restarts)
        self.nodes, self.kicks = np.zeros((n_steps, d + k)), np.zeros((n_steps, d, d))

        def job(first: int, last: int) -> None:
            steps = self.nodes, np.empty((MAX_LINEARISATIONS, d, d)), self.kicks
            given = flow.model, self._task, data, (packed(noise.process), sensors, starts)
            space = scratch(flow.model, d, k, True), np.zeros(m, bool)
            kernels.forward(*given, self._out, steps, *space, first, last)

        in_threads(job, n_pieces, n * flow.step_work)
        self.states, self.covariances, self.transitions, self.gains, cells, totals = results
        self.innovations, self.precisions, self.variances = cells.transpose(2, 0, 1)
        self.states += flow.centre
        self.nodes *= np.r_[np.ones(d), flow.input_units]
        self.nodes += np.r_[flow.centre, flow.input_centre]
        loss, self.n_tries, n_lost = totals.sum(0).tolist()
        # A fresh start must cost more than the worst row that is followed.
        loss += n_lost * m * kernels.OUTLIER * math.log(1 / flow.tolerance**2)
        gave_up = (totals[:, 2] > most_restarts).any()
        self.loss = loss if math.isfinite(loss) and not gave_up else math.inf

    def scores(self) -> Scores:
        """The likelihood's gradient in the noises, by one pass backward."""
        from torchsec.filtering import kernels

        n, m, d = self.gains.shape
        sums = np.zeros((2, d, d)), np.zeros((2, m)), np.zeros((n, d))
        space = np.zeros((2, d)), np.zeros((3, d, d))
        kernels.backward(self._task, self.readout, self._out, self.kicks, sums, space)
        return Scores(*sums)

    def sensitivities(
        self,
        forcing: Callable[[np.ndarray], np.ndarray],
        size: int,
        *,
        mixing: np.ndarray | None = None,
        n_blocks: int = 0,
        direct: np.ndarray | None = None,
        cuts: Any = (),
        every: int = 1,
        width: int = 0,
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Derivatives in `size` parameters, with the gains taken as fixed, for some rows at a time.

        Args:
            forcing: From nodes (S, d + k) to the velocity's derivatives there, (S, d, size).
            size: The number of parameters.
            mixing: (d, d) or (S, d, d), by which the forcing is multiplied.
            n_blocks: If given, `forcing` gives features (S, 1, F) instead, on which each of this
                many components has its own F coefficients.
            direct: (N, k) inputs that add to the outputs, by the last m * k parameters.
            cuts: Rows at which a new chunk begins.
            every: The states' derivatives are kept at one row in this many.
            width: The numbers that `forcing` makes for a node, if that is more than it returns.

        Yields:
            The rows; their whitened predictions' derivatives, (R, m, size); and their states'.
        """
        from torchsec.filtering import kernels

        (n, m, d), offsets = self.gains.shape, self.rows.offsets
        direct = packed(np.zeros((n, 0)) if direct is None else direct)
        if len(direct) != n or m * direct.shape[1] > size:
            raise ValueError(f"direct is {direct.shape}, for {n} rows and {size} parameters.")
        if not 0 <= n_blocks <= d or every < 1:
            raise ValueError(f"n_blocks must be 0 to {d} and every positive: {n_blocks}, {every}.")
        if mixing is not None and mixing.shape not in ((d, d), self.kicks.shape):
            raise ValueError(f"mixing must be {(d, d)} or {self.kicks.shape}, got {mixing.shape}.")
        count = CHUNK // max(size * max(m, d // every), width * max(offsets[-1] // n, 1), 1) + 1
        ends = np.union1d(np.r_[0:n:count, n], np.clip(cuts, 0, n)).astype(int).tolist()
        both, kicks = np.zeros((2, d, size)), self.kicks if mixing is None else self.kicks @ mixing
        for first, last in pairwise(ends):
            values = packed(forcing(self.nodes[offsets[first] : offsets[last]]))
            wanted = (size - m * direct.shape[1]) // n_blocks if n_blocks else size
            if values.shape != (offsets[last] - offsets[first], 1 if n_blocks else d, wanted):
                raise ValueError(f"forcing gave {values.shape} for {size} parameters.")
            jacobian = np.empty((last - first, m, size))
            snapshots = np.empty((-((first - last) // every), d, size))
            causes, result = (values, n_blocks, direct), (both, jacobian, snapshots, every)
            kernels.sensitivities(offsets, self.readout, self._out, kicks, causes, result, first)
            yield slice(first, last), jacobian, snapshots


def matrix_root(covariances: np.ndarray) -> np.ndarray:
    """R with R R' = the covariance, (..., d, d), which may be singular and in any units."""
    units = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1).clip(1e-300))[..., None]
    sizes, axes = np.linalg.eigh(covariances / units / np.swapaxes(units, -1, -2))
    return units * (axes * np.sqrt(sizes.clip(0))[..., None, :]) @ np.swapaxes(axes, -1, -2)
