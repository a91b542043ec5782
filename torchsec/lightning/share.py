"""One rank's share of the splits, cut into batches as if one process held them all."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor

from torchsec.lightning.batches import (
    AnyOrbits,
    DrivenOrbits,
    ObservedOrbits,
    Orbits,
    RecordedOrbits,
    Take,
    rows_of,
)
from torchsec.lightning.splits import Split, Splits
from torchsec.recordings.runs import Run
from torchsec.support.errors import require_memory
from torchsec.support.group import ALONE, Group

# Steps in a characteristic time, in which the motion covers the data's standard deviation.
STEPS_PER_TIME_SCALE = 8
N_ORBITS = 32
# Training rows that every rank knows: enough for scales and distances.
SAMPLE_ROWS = 20_000
# Skipping rows may move an input by this share of its deviation.
INPUT_SLACK = 1e-3


class Rows(NamedTuple):
    """What a loader is made of."""

    counts: list[int]  # each rank's
    rank: int
    take: Take


def world_of(trainer: Trainer | None) -> Group:
    several = trainer is not None and trainer.world_size > 1 and dist.is_initialized()
    return Group(dist.group.WORLD) if several else ALONE


class Share:
    """Every rank must make its own at the same point. No method needs the others afterwards."""

    history: int | None = None

    def __init__(self, splits: Splits, group: Group, history: int | None = None) -> None:
        self.history = history
        self.splits, self._orbits = splits, dict[tuple[str, float], Rows]()
        trainers = group if splits.dealt else ALONE
        self._ranks, self._arrows, self._runs = {}, {}, {}
        for name, holders in (("train", trainers), ("validation", group), ("test", group)):
            split = getattr(splits, name)
            outlines = np.reshape([_outline(x, splits.held) for x in split.runs or ()], (-1, 3))
            self._ranks[name] = holders.rank
            self._arrows[name] = holders.collect(len(split.arrows.points))
            self._runs[name] = holders.collect(outlines)
        stride = math.ceil(sum(self._arrows["train"]) / SAMPLE_ROWS)
        self.sample = Split.of(*(trainers.concatenate(x[::stride]) for x in splits.train.batch))
        points, velocities = self.sample.arrows
        speed = float(velocities.square().sum(1).mean().sqrt())
        time_scale = float(points.var(0).sum().sqrt()) / speed if speed else 1.0
        self.step = time_scale / STEPS_PER_TIME_SCALE

    def arrows(self, name: str) -> Rows:
        whole = getattr(self.splits, name).batch
        return Rows(self._arrows[name], self._ranks[name], partial(rows_of, whole))

    def training_windows(self, duration: float) -> Rows:
        train = self.splits.train
        if train.runs is not None and train.smoothed is not None:
            # Smoothing knows nothing of the inputs, and takes the response to a pulse for noise.
            runs = [
                measured
                if measured.inputs is not None and np.ptp(measured.inputs, 0).any()
                else smoothed
                for measured, smoothed in zip(train.runs, train.smoothed, strict=True)
            ]
            return self._windows("train", runs, duration)
        if self.splits.system is None:
            raise ValueError('train_on="rollouts" needs trajectories, but this source has arrows.')
        if (key := ("train", duration)) not in self._orbits:
            whole = self._true_orbits(train, duration)
            self._orbits[key] = self.arrows("train")._replace(take=partial(rows_of, whole))
        return self._orbits[key]

    def held_out_orbits(self, name: str, duration: float) -> Rows:
        if (name, duration) in self._orbits:
            return self._orbits[name, duration]
        split = getattr(self.splits, name)
        rows = (
            self.arrows(name) if split.runs is None else self._windows(name, split.runs, duration)
        )
        edges, count = np.cumsum([0, *rows.counts]), min(sum(rows.counts), N_ORBITS)
        # Arrows come in any order, while windows overlap their neighbours.
        last = count - 1 if split.runs is None else int(edges[-1]) - 1
        chosen = torch.arange(count) * last // max(count - 1, 1)
        cuts = np.searchsorted(chosen.numpy(), edges)
        whole = rows.take(chosen[cuts[rows.rank] : cuts[rows.rank + 1]] - edges[rows.rank])
        if split.runs is None:
            whole = self._true_orbits(Split.of(*whole), duration)
        found = Rows(np.diff(cuts).tolist(), rows.rank, partial(rows_of, whole))
        return self._orbits.setdefault((name, duration), found)

    def _true_orbits(self, split: Split, duration: float) -> AnyOrbits:
        """From these arrows' points, each under its own input. An unknown system gives starts."""
        starts, count = split.arrows.points, max(round(duration / self.step), 1) + 1
        require_memory(4 * count * starts.numel(), "These orbits", "Lower horizon or window")
        times = torch.linspace(0, duration, count, dtype=torch.float64)
        system = self.splits.system
        states = starts[None] if system is None or not len(starts) else system.orbit(starts, times)
        orbits = Orbits(times.expand(len(starts), -1), states.transpose(0, 1))
        if split.inputs is None:
            return orbits
        return DrivenOrbits(*orbits, split.inputs[:, None].expand(-1, count, -1))

    def _windows(self, name: str, runs: list[Run], duration: float) -> Rows:
        """All the stretches of about this duration that the runs hold."""
        by_rank = [outlines[:, 0].astype(int) for outlines in self._runs[name]]
        sizes, steps, strides = np.concatenate(self._runs[name]).T
        step = float(np.median(np.repeat(steps, sizes.astype(int))))
        longest = np.sort(sizes)[len(sizes) // 2]
        if name == "train":  # every rank must have a stretch to train on
            longest = min(longest, *(own.max() for own in by_rank))
        n_past = self.splits.coordinates.n_past if self.splits.coordinates else 0
        lead = max((self.history or 1) - 1 - n_past, 0)  # states before a stretch may begin
        length = min(max(round(duration / step), 1), int(longest) - 1 - lead)
        if lead and length < 1:
            raise ValueError(
                f"history={self.history} leaves nothing to predict in the {name} split, whose "
                f"runs have {int(longest) + n_past} rows. Lower it."
            )
        stride = max(int(min(self.step / step, length // 4, strides.min())), 1)
        # A rank with no runs still gives empty batches.
        parts = runs or [self.splits.train.runs[0].part(slice(0))]  # type: ignore[index]
        values = [
            torch.from_numpy(np.concatenate(x))
            for x in zip(*parts, strict=True)
            if x[0] is not None
        ]
        room = np.concatenate([np.arange(len(run.times))[::-1] for run in parts])
        before = np.concatenate([np.arange(len(run.times)) for run in parts])
        starts = torch.from_numpy(np.flatnonzero((room >= length) & (before >= lead)))
        counts = [int(np.maximum(own - length - lead, 0).sum()) for own in by_rank]
        offsets = torch.arange(0, length + 1, stride)
        take: Take = partial(_cut, values, starts, offsets)
        if runs and (self.history or (self.splits.hidden and name != "train")):
            rows, inputs, places = _measured(getattr(self.splits, name))
            spans = [torch.arange(-n_past - lead, 1), offsets]
            take = partial(_with_history, take, rows, inputs, places[starts], spans)
            take = take if self.history else partial(_observed, take)
        return Rows(counts, self._ranks[name], take)


def _outline(run: Run, held: tuple[bool, ...]) -> tuple[float, float, float]:
    """A run's rows, its step, and the longest stride that loses nothing of its inputs."""
    stride = math.inf
    for u, flat in zip(() if run.inputs is None else run.inputs.T, held, strict=True):
        if np.ptp(u) and (flat or (bend := np.abs(np.diff(u, 2)).max())):
            stride = min(stride, 1 if flat else math.sqrt(8 * INPUT_SLACK * u.std() / bend))
    return len(run.times), float(np.median(np.diff(run.times))), stride


def _cut(values: list[Tensor], starts: Tensor, offsets: Tensor, which: Tensor) -> AnyOrbits:
    times, *rest = (x[starts[which, None] + offsets] for x in values)
    return (Orbits if len(rest) == 1 else DrivenOrbits)(times - times[:, :1], *rest)


def _measured(split: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and inputs as recorded, joined, and each state's place among them."""
    sizes = np.array([len(run.times) for run in split.runs])
    n_past = len(split.recorded[0].times) - int(sizes[0])
    # Each recorded run begins that many rows before its states do.
    places = np.arange(sizes.sum()) + n_past * np.repeat(1 + np.arange(len(sizes)), sizes)
    rows = torch.from_numpy(np.concatenate([run.states for run in split.recorded]))
    inputs = rows[:, :0]
    if split.inputs is not None:
        inputs = torch.from_numpy(np.concatenate([run.inputs for run in split.recorded]))
    return rows, inputs, torch.from_numpy(places)


def _with_history(
    take: Take, rows: Tensor, inputs: Tensor, firsts: Tensor, spans: list[Tensor], which: Tensor
) -> RecordedOrbits:
    orbits = take(which)
    past, ahead = (firsts[which, None] + offsets for offsets in spans)
    acting = getattr(orbits, "inputs", inputs[ahead])  # later, if there is a dead time
    measured = rows[ahead], rows[past], inputs[past], inputs[ahead]
    return RecordedOrbits(orbits.times, orbits.states, acting, *measured)


def _observed(take: Take, which: Tensor) -> ObservedOrbits:
    return ObservedOrbits(*take(which)[:-1])
