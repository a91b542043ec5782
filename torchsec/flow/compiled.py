"""Orbits and their sensitivities on the CPU, in float64. Numba is imported at the first call."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.geometry.invariants.functions import state_limit
from torchsec.support.errors import require_memory
from torchsec.support.progress import meter

# A compiled call returns after about this many multiplications, a twentieth of a second, so that
# Ctrl-C is heard.
WORK_PER_CALL = 2e8
# Less work than this is done before a thread has started.
WORK_PER_THREAD = 2e6


def packed(values: Any) -> np.ndarray:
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


class Tape(NamedTuple):
    """The S accepted steps of some orbits, by orbit and then by time."""

    times: np.ndarray  # (1 or B, T), from 0
    inputs: np.ndarray  # (1 or B, T, k) in the flow's units
    held: np.ndarray  # (k,)
    steps: np.ndarray  # (S, 3) each one's orbit, start and length
    stages: np.ndarray  # (S, 8, d) its seven slopes, then the centred state at its start


@dataclass(frozen=True)
class Orbits:
    """An orbit that could not be followed is NaN from there on."""

    states: np.ndarray  # (B, T, d)
    n_steps: np.ndarray  # (B,)
    carried: np.ndarray  # (B, T, d, d) the derivatives in the start, if they were asked for
    tape: Tape | None = None


class Integrator:
    """A flow, packed for the compiled loops. `times` is (T,) or (B, T), and never decreases.

    Args:
        flow: The field.
        tolerance: The error of one step, as a share of `units`.
        units: (d,) the states' sizes; by default the landmarks' standard deviations.
    """

    def __init__(self, flow: Flow, tolerance: float, units: np.ndarray | None = None) -> None:
        self.centre, offsets = packed(flow.centre), packed(flow.offsets)
        d, terms = len(self.centre), flow.terms
        # `gate` holds the columns' scales, which give a size to a column that never varies.
        scales = packed(flow.gate)[:, 0] ** -0.5
        if units is None:
            units = np.maximum(offsets.std(0), 1e-2 * scales * (offsets / scales).std())
        self.tolerance, self.units = tolerance, units
        axes, tree, trend = np.zeros((0, d)), np.zeros((2, 0), np.int64), np.zeros((d, 0))
        self.input_centre, self.input_units, anchors = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        if terms is not None:
            axes, tree, trend = (
                packed(terms.axes).T,
                monomial_tree(terms.factors),
                packed(flow.trend).T,
            )
            self.input_centre, self.input_units, anchors = map(packed, terms[2:5])
        values = np.concatenate([offsets, packed(flow.table)], 1).T
        # Components after the last one that has a kernel part skip its sums.
        n_bent = np.flatnonzero(values[d:].reshape(-1, d, len(offsets)).any((0, 2))).max(initial=-1)
        numbers = [flow.attraction, flow.recall, float(flow.gate_bias), n_bent + 1]
        arrays = map(packed, (flow.keys, flow.bias, values, flow.gate[:, 0], numbers, axes))
        n_driven = terms.n_driven if terms else 0
        self.model = (*arrays, tree, packed(trend), anchors, n_driven, _hold(flow))
        self.step_work = 6.0 * (values.size + trend.size + len(offsets) * (d + 30) + 300)
        self.step_work += 6.0 * (flow.hold.work if flow.hold else 0)

    def follow(
        self,
        starts: Any,
        times: Any,
        signal: Signal | None = None,
        *,
        most_steps: float,
        jumps: np.ndarray | None = None,
        label: str | None = None,
    ) -> Orbits:
        """From starts (B, d) at the first time. An orbit fails after `most_steps` tries.

        `jumps`, (B, T, d), are added to the states at the times.
        """
        return self._run(starts, times, signal, most_steps, jumps=jumps, label=label)

    def linearise(
        self, starts: Any, times: Any, signal: Signal | None = None, *, most_steps: float
    ) -> Orbits:
        """As `follow`, with the derivatives in the starts."""
        return self._run(starts, times, signal, most_steps, linear=True)

    def record(
        self,
        starts: Any,
        times: Any,
        signal: Signal | None,
        *,
        most_steps: float,
        label: str | None,
    ) -> Orbits:
        """As `follow`, with the tape that gradients need."""
        return self._run(starts, times, signal, most_steps, taped=True, label=label)

    def inputs(self, signal: Signal | None, count: int, n_rows: int) -> tuple[Any, Any]:
        """(1 or B, T, k) in the flow's units, and which columns are held."""
        k = len(self.input_centre)
        values, held = signal or (np.zeros((n_rows, 0)), ())
        values = packed(values)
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
        *,
        linear: bool = False,
        taped: bool = False,
        jumps: np.ndarray | None = None,
        label: str | None = None,
    ) -> Orbits:
        from torchsec.flow import kernels

        states, clock = packed(starts), np.atleast_2d(packed(times))
        if states.shape[1:] != self.centre.shape:
            raise ValueError(f"starts must be (B, {len(self.centre)}), got {states.shape}.")
        states, clock = states - self.centre, clock - clock[:, :1]
        count, d, n_rows, k = len(states), len(self.centre), clock.shape[1], len(self.input_centre)
        if clock.ndim != 2 or len(clock) not in (1, count) or not (np.diff(clock) >= 0).all():
            raise ValueError(f"times must be (T,) or ({count}, T), and never decrease.")
        inputs, held = self.inputs(signal, count, n_rows)
        if jumps is not None and jumps.shape != (count, n_rows, d):
            raise ValueError(f"jumps must be {(count, n_rows, d)}, got {jumps.shape}.")
        # Otherwise steps pass over the times, whose states are interpolated.
        stops = linear or jumps is not None or signal is not None
        jumps = packed(np.zeros((0, 0, 0)) if jumps is None else jumps)
        task = clock, inputs, held, self.tolerance * self.units, float(most_steps), stops, jumps
        orbits, cursors = np.full((count, n_rows, d), np.nan), np.zeros((count, 5))
        cursors[:, kernels.STEP] = clock.min(1, where=clock > 0, initial=np.inf)
        carried = np.zeros((count * linear, n_rows, d, d))
        carried[:, :1] = np.eye(d if linear else 1)
        work = self.step_work * (1 + linear * d / 3) + linear * 40 * d**3
        budget = math.ceil(WORK_PER_CALL / work)
        records = [(np.empty((0, 3)), np.empty((0, 8, d)))]

        def shares_done() -> Iterator[float]:
            while len(left := np.flatnonzero(cursors[:, kernels.ROW] < n_rows)):

                def job(first: int, last: int, left: np.ndarray = left) -> None:
                    span = left[first], left[last - 1] + 1
                    space = kernels.scratch(self.model, d, k, linear)
                    record = np.empty((taped * budget, 3)), np.empty((taped * budget, 8, d))
                    arrays = states, cursors, orbits, carried, space, record
                    if filled := kernels.advance(self.model, task, *arrays, *span, budget):
                        records.append((record[0][:filled].copy(), record[1][:filled].copy()))

                in_threads(job, len(left), work * len(left) * max(n_rows, 16))
                if taped:  # with the two copies that sort it
                    size = 3 * (8 * d + 3) * cursors[:, kernels.TAKEN].sum()
                    require_memory(size, "This forecast's gradient", "Use torch.no_grad()")
                yield float(np.mean(cursors[:, kernels.TIME] / (clock[:, -1] + 1e-300)))

        meter(shares_done(), label)
        orbits += self.centre
        tape = None
        if taped:
            steps, stages = map(np.concatenate, zip(*records, strict=True))
            order = np.argsort(steps[:, 0], kind="stable")
            tape = Tape(clock, inputs, held, steps[order], stages[order])
        return Orbits(orbits, cursors[:, kernels.TAKEN].astype(np.int64), carried, tape)


def _hold(flow: Flow) -> tuple[np.ndarray, ...]:
    """The arrays that `held_kernels.py` reads. For a field that is not held they are empty."""
    if flow.hold is None:
        return np.zeros(6), np.zeros((2, 0), np.int64), *[np.zeros((0, 0))] * 4, np.zeros(0)
    found, rate = flow.hold
    degree, count = len(found.factors), len(found.derivatives)
    limit = state_limit(degree)
    numbers = [found.n_constraints, found.n_conserved, found.split, degree, limit, rate]
    frame = torch.stack([flow.centre - found.centre, found.scales])
    arrays = frame, found.derivatives.flatten(1), found.table.T, found.keys
    tree = monomial_tree(found.factors[:, :count])
    return packed(numbers), tree, *map(packed, (*arrays, found.bias))


def monomial_tree(factors: Tensor) -> np.ndarray:
    """(2, q): each monomial as an earlier one times a variable."""
    listed = [tuple(column) for column in factors.T.tolist()]
    index = {monomial: k for k, monomial in enumerate(listed)}
    pairs = [(index[(0, *monomial[:-1])], monomial[-1] - 1) for monomial in listed]
    return np.array(pairs, np.int64).reshape(-1, 2).T.copy()
