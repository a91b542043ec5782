"""The data module."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchsec.coordinates import Chain, Coordinates
from torchsec.datasets.system import Arrows
from torchsec.geometry.landmarks import nearest
from torchsec.lightning.batches import Batch, Orbits, loader
from torchsec.lightning.sources import Sampling, load_splits
from torchsec.lightning.splits import Split, Splits
from torchsec.recordings.runs import Run
from torchsec.support.errors import check_count, check_positive, require_memory

# Steps in the time that the motion takes to cross the data's spread, and such times in a rollout.
STEPS_PER_CROSSING, HORIZON = 8, 20.0
N_ORBITS = 32
EVALUATION_BATCH = 4096


class DynamicsDataModule(LightningDataModule):
    """Arrows and orbits for training, validation and test, with no leak across time.

    Args:
        source: A built-in name, the path of an .npz file, or a dict of arrays. The arrays are
            `points` and `velocities`, with `times` if they were sampled in time; or `states`
            and `times`, as `fit_trajectories` takes them.
        train_on: Whether training batches hold arrows or stretches of orbits.
        batch_size: Arrows or stretches in a training batch.
        window: The steps in a training stretch.
        horizon: The duration of validation and test orbits; by default, about three turns.
        coordinates: For trajectories, such as `PCA(5)`. Batches are in these coordinates.
        n_samples: Training arrows to draw from a built-in system or the wind.
        noise: Noise on a built-in system's arrows, as a fraction of their size.
        point_noise: The deviation of noise on a built-in system's points.
        seed: Draws the samples and the split.
    """

    def __init__(
        self,
        source: str | Path | dict[str, Any],
        train_on: Literal["arrows", "rollouts"] = "arrows",
        batch_size: int = 256,
        window: int = 16,
        horizon: float | None = None,
        coordinates: Coordinates | list[Coordinates] | None = None,
        n_samples: int = 4000,
        noise: float = 0.0,
        point_noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if train_on not in ("arrows", "rollouts"):
            raise ValueError(f'train_on must be "arrows" or "rollouts", got {train_on!r}.')
        self.source, self.train_on = source, train_on
        self.batch_size = check_count("batch_size", batch_size)
        self.window = check_count("window", window)
        self.horizon = horizon if horizon is None else check_positive("horizon", horizon)
        self._coordinates = Chain.of(coordinates)
        self._sampling = Sampling(n_samples, noise, point_noise, check_count("seed", seed, 0))
        self._held_out: dict[str, Orbits] = {}

    @cached_property
    def splits(self) -> Splits:
        """`.train`, `.validation` and `.test`, each with its `.arrows` in float64."""
        return load_splits(self.source, self._sampling, self._coordinates)

    def setup(self, stage: str | None = None) -> None:
        self.splits  # noqa: B018 - loads the data

    def distance(self, y: Tensor) -> Tensor:
        """From the true manifold if that is known, or else from the nearest training point."""
        if self.splits.distance is not None:
            return self.splits.distance(y)
        points = self.splits.train.arrows.points
        points = points[:: math.ceil(len(points) / 20_000)].to(y)
        return nearest(y.reshape(-1, y.shape[-1]), points, 1)[0].reshape(y.shape[:-1])

    def train_dataloader(self) -> DataLoader:
        train = self.splits.train
        if self.train_on == "arrows":
            return self._loader(train.arrows, self.batch_size, shuffle=True)
        if train.smoothed is None:
            return self._loader(self._true_windows, self.batch_size, shuffle=True)
        count, take = self._windows(train.smoothed, self.window * self._step)
        return loader(count, partial(_cast, take, self._dtype), self.batch_size, shuffle=True)

    def val_dataloader(self) -> list[DataLoader]:
        return self._evaluation("validation")

    def test_dataloader(self) -> list[DataLoader]:
        return self._evaluation("test")

    @property
    def _dtype(self) -> torch.dtype:
        wide = self.trainer is not None and self.trainer.precision == "64-true"
        return torch.float64 if wide else torch.float32

    @cached_property
    def _step(self) -> float:
        """A time step in which the motion covers a small part of the data's spread."""
        points, velocities = self.splits.train.arrows
        speed = float(velocities.square().sum(1).mean().sqrt())
        return (float(points.var(0).sum().sqrt()) / speed if speed else 1.0) / STEPS_PER_CROSSING

    def _loader(self, whole: Batch, batch_size: int, shuffle: bool = False) -> DataLoader:
        take = partial(_cast, partial(_rows, whole), self._dtype)
        return loader(len(whole[0]), take, batch_size, shuffle)

    def _evaluation(self, name: str) -> list[DataLoader]:
        split = getattr(self.splits, name)
        if name not in self._held_out:
            self._held_out[name] = self._orbits(split)
        return [self._loader(x, EVALUATION_BATCH) for x in (split.arrows, self._held_out[name])]

    def _orbits(self, split: Split) -> Orbits:
        horizon = self.horizon or HORIZON * STEPS_PER_CROSSING * self._step
        if split.runs is not None:
            count, take = self._windows(split.runs, horizon)
            return take(torch.linspace(0, count - 1, min(count, N_ORBITS)).long())
        return self._true_orbits(split.arrows.points[:N_ORBITS], horizon)

    def _true_orbits(self, starts: Tensor, duration: float) -> Orbits:
        count = max(round(duration / self._step), 1) + 1
        require_memory(4 * count * starts.numel(), "These orbits", "Lower horizon or window")
        times = torch.linspace(0, duration, count, dtype=torch.float64)
        system = self.splits.system
        states = starts[None] if system is None else system.orbit(starts, times)
        return Orbits(times.expand(len(starts), -1), states.transpose(0, 1))

    @cached_property
    def _true_windows(self) -> Orbits:
        if self.splits.system is None:
            raise ValueError('train_on="rollouts" needs trajectories, but this source has arrows.')
        return self._true_orbits(self.splits.train.arrows.points, self.window * self._step)

    def _windows(self, runs: list[Run], duration: float) -> tuple[int, Callable[[Tensor], Orbits]]:
        """How many stretches of about this duration the runs hold, and a way to cut them."""
        sizes = sorted(len(run.times) for run in runs)
        step = float(np.median(np.concatenate([np.diff(run.times) for run in runs])))
        length = min(max(round(duration / step), 1), sizes[len(sizes) // 2] - 1)
        stride = max(min(int(self._step / step), length // 4), 1)
        offsets = torch.arange(0, length + 1, stride)
        times, states = (torch.from_numpy(np.concatenate([r[k] for r in runs])) for k in (0, 1))
        room = np.concatenate([np.arange(len(run.times))[::-1] for run in runs])
        starts = torch.from_numpy(np.flatnonzero(room >= length))
        return len(starts), partial(_cut, times, states, starts, offsets)


def _cut(times: Tensor, states: Tensor, starts: Tensor, offsets: Tensor, which: Tensor) -> Orbits:
    rows = starts[which, None] + offsets
    return Orbits(times[rows] - times[rows[:, :1]], states[rows])


def _rows(whole: Batch, which: Tensor) -> Batch:
    return type(whole)(whole[0][which], whole[1][which])


def _cast(take: Callable[[Tensor], Batch], dtype: torch.dtype, which: Tensor) -> Batch:
    batch = take(which)
    kind = Arrows if isinstance(batch, Arrows) else Orbits
    return kind(batch[0].to(dtype), batch[1].to(dtype))
