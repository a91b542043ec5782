"""Orbits and their sensitivities on the CPU, in float64. Numba is imported at the first call."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.support.progress import meter

# A compiled call returns after about this many multiplications, a twentieth of a second, so that
# Ctrl-C is heard.
WORK_PER_CALL = 2e8
# Less work than this is done before a thread has started.
WORK_PER_THREAD = 2e6


def _array(values: Any) -> np.ndarray:
    """Numba compiles once for each layout, so all arrays get the same."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    return np.require(values, np.float64, ["C", "W"])


def in_threads(job: Callable[[int, int], None], count: int, work: float) -> None:
    """Call `job(first, last)` on shares of range(count), with as many threads as torch has."""
    n_threads = max(min(torch.get_num_threads(), count, int(work / WORK_PER_THREAD)), 1)
    if n_threads == 1:
        job(0, count)
        return
    shares = pairwise(count * k // n_threads for k in range(n_threads + 1))
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(lambda share: job(*share), shares))


@dataclass(frozen=True)
class Steps:
    """All the orbits' steps. A change dv of the field moves the end of a step by the sum over
    its two nodes of `weight * kick @ dv(state, input)`."""

    offsets: np.ndarray  # (B + 1,) where each orbit's steps begin
    ends: np.ndarray  # (B, T) the steps taken up to each time
    states: np.ndarray  # (S, 2, d)
    inputs: np.ndarray  # (S, 2, k)
    weights: np.ndarray  # (S, 2)
    kicks: np.ndarray  # (S, 2, d, d)
    transitions: np.ndarray  # (S, d, d)


@dataclass(frozen=True)
class Orbits:
    """An orbit that could not be followed is NaN from there on."""

    states: np.ndarray  # (B, T, d)
    n_steps: np.ndarray  # (B,)
    carried: np.ndarray  # (B, T, d, d) the derivatives in the start, if they were asked for
    steps: Steps | None = None


class Integrator:
    """A flow, packed for the compiled loops. `times` is (T,) or (B, T), and never decreases.

    Args:
        flow: The field.
        tolerance: The error of one step, as a share of each column's spread.
    """

    def __init__(self, flow: Flow, tolerance: float) -> None:
        self.centre, offsets = _array(flow.centre), _array(flow.offsets)
        d, terms = len(self.centre), flow.terms
        # The gate knows the columns' scales, and so gives a column that never varies a size.
        scales = _array(flow.gate)[:, 0] ** -0.5
        self.units = np.maximum(offsets.std(0), 1e-2 * scales * (offsets / scales).std())
        self.tolerance, self.spent = tolerance, 0.0  # multiplications so far
        axes, tree, trend = np.zeros((0, d)), np.zeros((2, 0), np.int64), np.zeros((d, 0))
        self.input_centre, self.input_units, anchors = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        if terms is not None:
            axes, tree, trend = _array(terms.axes).T, _tree(terms.factors), _array(flow.trend).T
            self.input_centre, self.input_units, anchors = map(_array, terms[2:5])
        values = np.concatenate([offsets, _array(flow.table)], 1).T
        # Components after the last one that has a kernel part skip its sums.
        n_bent = np.flatnonzero(values[d:].reshape(-1, d, len(offsets)).any((0, 2))).max(initial=-1)
        numbers = [flow.attraction, flow.recall, float(flow.gate_bias), n_bent + 1]
        arrays = map(_array, (flow.keys, flow.bias, values, flow.gate[:, 0], numbers, axes))
        self._model = (*arrays, tree, _array(trend), anchors, terms.n_driven if terms else 0)
        self._step_work = 6.0 * (values.size + trend.size + len(offsets) * (d + 30) + 300)

    def follow(
        self,
        starts: Any,
        times: Any,
        signal: Signal | None = None,
        *,
        most_steps: float,
        stop_at_times: bool = False,
        label: str | None = None,
    ) -> Orbits:
        """From starts (B, d) at the first time. An orbit fails after `most_steps` tries."""
        stops = stop_at_times or signal is not None
        return self._run(starts, times, signal, most_steps, stops, False, None, label)

    def linearise(
        self,
        starts: Any,
        times: Any,
        signal: Signal | None = None,
        *,
        most_steps: float,
        n_steps: np.ndarray | None = None,
    ) -> Orbits:
        """With the derivatives in the starts, and the steps too if their number is given.

        That number comes from `follow(..., stop_at_times=True)`.
        """
        return self._run(starts, times, signal, most_steps, True, True, n_steps, None)

    def _inputs(self, signal: Signal | None, count: int, n_rows: int) -> tuple[Any, Any]:
        """(1 or B, T, k) in the flow's units, and which columns are held."""
        k = len(self.input_centre)
        values, held = signal or (np.zeros((n_rows, 0)), ())
        values = _array(values)
        batch = math.prod(values.shape[:-2])
        if values.shape[-2:] != (n_rows, k) or batch not in (1, count) or len(held) != k:
            raise ValueError(
                f"inputs must be ({n_rows}, {k}) or ({count}, {n_rows}, {k}), got {values.shape} "
                f"with {len(held)} marks for held columns."
            )
        values = (values - self.input_centre) / self.input_units
        return values.reshape(batch, n_rows, k), np.array(held, bool)

    def _run(
        self,
        starts: Any,
        times: Any,
        signal: Signal | None,
        most_steps: float,
        stops: bool,
        linear: bool,
        n_steps: np.ndarray | None,
        label: str | None,
    ) -> Orbits:
        from torchsec.flow import kernels

        states, clock = _array(starts), np.atleast_2d(_array(times))
        if states.shape[1:] != self.centre.shape:
            raise ValueError(f"starts must be (B, {len(self.centre)}), got {states.shape}.")
        states, clock = states - self.centre, clock - clock[:, :1]
        count, d, n_rows, k = len(states), len(self.centre), clock.shape[1], len(self.input_centre)
        if clock.ndim != 2 or len(clock) not in (1, count) or not (np.diff(clock) >= 0).all():
            raise ValueError(f"times must be (T,) or ({count}, T), and never decrease.")
        inputs, held = self._inputs(signal, count, n_rows)
        task = clock, inputs, held, self.tolerance * self.units, float(most_steps), stops
        orbits, cursors = np.full((count, n_rows, d), np.nan), np.zeros((count, 5))
        cursors[:, kernels.STEP] = clock.min(1, where=clock > 0, initial=np.inf)
        carried = np.zeros((count * linear, n_rows, d, d))
        carried[:, :1] = np.eye(d if linear else 1)
        if n_steps is not None and n_steps.shape != (count,):
            raise ValueError(f"n_steps must be ({count},), got {n_steps.shape}.")
        offsets = np.zeros(0, np.int64) if n_steps is None else np.r_[0, n_steps.cumsum()]
        total = offsets.max(initial=0)
        nodes, kicks = np.zeros((total, 2, d + k + 1)), np.zeros((total, 2, d, d))
        transitions = np.zeros((total, d, d))
        ends = np.zeros((0 if n_steps is None else count, n_rows), np.int64)
        record = carried, offsets, nodes, kicks, transitions, ends
        work = self._step_work * (1 + linear * d / 3) + linear * 40 * d**3
        budget = math.ceil(WORK_PER_CALL / work)

        def shares_done() -> Iterator[float]:
            while len(left := np.flatnonzero(cursors[:, kernels.ROW] < n_rows)):

                def job(first: int, last: int, left: np.ndarray = left) -> None:
                    span = left[first], left[last - 1] + 1
                    space = kernels.scratch(self._model, d, k, linear)
                    kernels.advance(
                        self._model, task, states, cursors, orbits, record, space, *span, budget
                    )

                in_threads(job, len(left), work * len(left) * max(n_rows, 16))
                yield float(np.mean(cursors[:, kernels.TIME] / (clock[:, -1] + 1e-300)))

        meter(shares_done(), label)
        orbits += self.centre
        self.spent += work * cursors[:, kernels.TRIED].sum()
        taken = cursors[:, kernels.TAKEN].astype(np.int64)
        if n_steps is None:
            return Orbits(orbits, taken, carried)
        places, drives = nodes[..., :d] + self.centre, nodes[..., d:-1] * self.input_units
        drives += self.input_centre
        steps = Steps(offsets, ends, places, drives, nodes[..., -1], kicks, transitions)
        return Orbits(orbits, taken, carried, steps)


def _tree(factors: Tensor) -> np.ndarray:
    """(2, q): each monomial as an earlier one times a variable."""
    listed = [tuple(column) for column in factors.T.tolist()]
    index = {monomial: k for k, monomial in enumerate(listed)}
    pairs = [(index[(0, *monomial[:-1])], monomial[-1] - 1) for monomial in listed]
    return np.array(pairs, np.int64).reshape(-1, 2).T.copy()


def coefficient_derivatives(
    steps: Steps, features: np.ndarray, readouts: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out`, (B, R * m, d * F), how readouts (B, R, m, d) of the orbits at `rows` (R,)
    change with the coefficients (d, F) of features (S, 2, F) at the nodes.

    `rows` never decreases. `out` may have more rows, and may end after some components.
    """
    from torchsec.flow import kernels

    (count, n_rows, m, d), width = readouts.shape, features.shape[2]
    if not (
        features.shape[:2] == steps.weights.shape
        and (count, n_rows, d) == (len(steps.ends), len(rows), steps.kicks.shape[2])
        and len(out) == count
        and out.shape[1] >= n_rows * m
        and out.shape[2] >= width
        and (np.diff(rows, append=steps.ends.shape[1] - 1) >= 0).all()
    ):
        raise ValueError("The steps, features, readouts, rows and out do not fit together.")
    # A failed orbit has no ends, and another may have taken more steps than were recorded.
    ends = np.maximum.accumulate(np.pad(steps.ends[:, rows], ((0, 0), (1, 0))), 1)
    bounds = np.minimum(steps.offsets[:-1, None] + ends, steps.offsets[1:, None], order="C")
    record = _array(steps.weights), steps.kicks, steps.transitions
    flat = _array(features).reshape(2 * len(features), width)
    arguments = record, bounds, flat, _array(readouts), out

    def job(first: int, last: int) -> None:
        shapes = (n_rows, d, d), (d, d, 2 * ends.max(initial=0)), (d, d), (2, d, width)
        kernels.accumulate(*arguments, tuple(map(np.empty, shapes)), first, last)

    in_threads(job, count, features.size * d**3)
