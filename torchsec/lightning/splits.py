"""Training, validation and test splits. Nothing is smoothed or differenced across their ends."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.datasets.system import Arrows, System
from torchsec.lightning.batches import DrivenArrows
from torchsec.lightning.recorded import HELD_OUT, Recorded, deal
from torchsec.recordings.runs import Run, require_room
from torchsec.recordings.series import Series
from torchsec.recordings.smoothing import smooth
from torchsec.support.group import Group
from torchsec.tensors.arrays import CPU, MIN_POINTS, to_double

# A fit needs this many rows of a rank, and the shares may differ by one.
MIN_OWN_ARROWS = 2 * MIN_POINTS


@dataclass(frozen=True)
class Split:
    arrows: Arrows
    runs: list[Run] | None = None  # in the field's coordinates, with missing cells filled
    smoothed: list[Run] | None = None
    inputs: Tensor | None = None  # (N, k) at the arrows
    recorded: list[Run] | None = None  # the same in the recording's columns

    @classmethod
    def of(cls, points: Tensor, velocities: Tensor, inputs: Tensor | None = None) -> "Split":
        return cls(Arrows(points, velocities), inputs=inputs)

    @property
    def batch(self) -> Arrows | DrivenArrows:
        return self.arrows if self.inputs is None else DrivenArrows(*self.arrows, self.inputs)


@dataclass(frozen=True)
class Splits:
    train: Split
    validation: Split
    test: Split
    system: System | None = None
    distance: Callable[[Tensor], Tensor] | None = None  # from the true manifold, if it is known
    recorded: list[Run] | None = None  # the training runs, in the recording's own columns
    coordinates: Chain | None = None
    dealt: bool = False  # whether the ranks have different training data
    held: tuple[bool, ...] = ()  # which inputs are staircases
    input_names: list[str] | None = None

    @property
    def hidden(self) -> bool:
        """Whether the state was estimated from the recent past, and not measured."""
        return self.coordinates is not None and self.coordinates.observer is not None


def divide_rows(count: int, times: np.ndarray | None, seed: int, fold: int) -> list[np.ndarray]:
    """At random; or, for samples with times, into past and future."""
    held = round(HELD_OUT * count)
    if count - 2 * held < 2 * MIN_POINTS:
        raise ValueError(f"{count} samples are too few to split. Give at least {3 * MIN_POINTS}.")
    if times is None:
        order = np.random.default_rng(seed).permutation(count)
    elif times.shape == (count,):
        order = np.argsort(times, kind="stable")
    else:
        raise ValueError(
            f"times must have shape ({count},), one for each point, got {times.shape}."
        )
    return np.split(np.roll(order, fold * held), [count - 2 * held, count - held])


def split_arrows(arrays: list[Any], rows: list[np.ndarray], group: Group, **known: Any) -> Splits:
    """This rank's stretch of each split's rows of the points, velocities and any inputs."""
    own, dealt = deal(rows, group, MIN_OWN_ARROWS)
    train, validation, test = (Split.of(*(to_double(x[r], CPU) for x in arrays)) for r in own)
    return Splits(train, validation, test, dealt=dealt, **known)


def split_runs(recorded: Recorded, coordinates: Chain) -> Splits:
    """In coordinates that are fitted."""
    train = _encoded(recorded.parts[0], coordinates)
    none = Split.of(*(x[:0] for x in train.batch))
    validation, test = (
        _encoded(part, coordinates) if part else Split(none.arrows, [], [], none.inputs)
        for part in recorded.parts[1:]
    )
    known = recorded.parts[0], coordinates, recorded.dealt, recorded.held, recorded.input_names
    return Splits(train, validation, test, None, None, *known)


def filled(runs: list[Run]) -> list[Run]:
    """With the smoothed value in each missing cell."""
    if not any(np.isnan(run.states).any() for run in runs):
        return runs
    series = Series(runs)
    pairs = zip(runs, series.by_run(series.filled), strict=True)
    return [run._replace(states=states) for run, states in pairs]


def _encoded(measured: list[Run], chain: Chain) -> Split:
    if chain.observer:  # its encoder takes evenly spaced rows
        measured = Series(measured).even.runs
    measured, runs = require_room(measured, chain), []
    for run in (recorded := filled(measured)):
        states = chain(*(None if x is None else torch.tensor(x) for x in run[1:]))
        acting = run.part(slice(chain.n_past - chain.dead_rows, len(run.times) - chain.dead_rows))
        runs.append(Run(run.times[chain.n_past :], states.numpy(), acting.inputs))
    # Splines through the known cells alone are truer than splines through the filled ones.
    tracks = smooth(runs if len(chain.steps) else measured).tracks
    smoothed = [run._replace(states=x.states) for run, x in zip(runs, tracks, strict=True)]
    inner = np.concatenate([track.inner for track in tracks])

    def joined(parts: list[Any]) -> Tensor:
        return torch.from_numpy(np.concatenate(parts)[inner])

    arrows = Arrows(joined([x.states for x in tracks]), joined([x.velocities for x in tracks]))
    inputs = None if runs[0].inputs is None else joined([run.inputs for run in runs])
    return Split(arrows, runs, smoothed, inputs, recorded)
