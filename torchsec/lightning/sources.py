"""Where a data module's splits come from: a built-in name, arrays, or an .npz file."""

import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsec import datasets
from torchsec.coordinates import Chain
from torchsec.datasets.system import Arrows
from torchsec.fitting.regression.samples import checked_arrows
from torchsec.lightning.splits import Split, Splits, divide_runs, split_arrows, split_runs
from torchsec.recordings.runs import as_seconds, complete_runs
from torchsec.support.errors import require_memory
from torchsec.tensors.arrays import CPU, to_double

RECORDINGS = ("pendulum", "walking")
LAYOUTS = ({"points", "velocities"}, {"points", "velocities", "times"}, {"states", "times"})
N_VALIDATION, N_TEST = 1000, 3000


@dataclass(frozen=True)
class Sampling:
    n_samples: int
    noise: float
    point_noise: float
    seed: int


def load_splits(source: Any, sampling: Sampling, coordinates: Chain) -> Splits:
    name = source if isinstance(source, str) else None
    if (sampling.noise or sampling.point_noise) and name not in datasets.NAMES:
        raise ValueError("noise and point_noise apply to the built-in systems alone.")
    if name in RECORDINGS:
        return split_runs(_recording(name), coordinates)
    if name in datasets.NAMES:
        splits = _system(datasets.get_system(name), sampling)
    elif name == "wind":
        splits = _wind(sampling)
    else:
        arrays = source if isinstance(source, Mapping) else _read_npz(source)
        if set(arrays) not in LAYOUTS:
            raise ValueError(
                "The data must be the arrays points and velocities (and perhaps times), or states "
                f"and times, got {sorted(arrays)}."
            )
        if "states" in arrays:
            runs = complete_runs(arrays["states"], arrays["times"])
            return split_runs(divide_runs(runs), coordinates)
        pair = checked_arrows(arrays["points"], arrays["velocities"])
        times = as_seconds(arrays["times"], "times") if "times" in arrays else None
        splits = split_arrows(Arrows(*(to_double(x, CPU) for x in pair)), times, sampling.seed)
    if coordinates.steps:
        raise ValueError("coordinates apply to trajectories, but this source has arrows.")
    return splits


def _system(system: datasets.System, sampling: Sampling) -> Splits:
    """Settings are chosen on noisy arrows, and tested on true ones."""
    noise, point_noise, seed = sampling.noise, sampling.point_noise, 3 * sampling.seed
    train, validation = (
        Split(system.sample(n, noise=noise, point_noise=point_noise, seed=seed + k))
        for k, n in enumerate((sampling.n_samples, N_VALIDATION))
    )
    test = Split(system.sample(N_TEST, seed=seed + 2))
    distance = system.distance if system.manifold_dim < system.dim else None
    return Splits(train, validation, test, system, distance)


def _wind(sampling: Sampling) -> Splits:
    train, rest = datasets.load_wind().split(
        sampling.n_samples, N_VALIDATION + N_TEST, sampling.seed
    )
    validation, test = zip(*(x.split([N_VALIDATION, N_TEST]) for x in rest), strict=True)
    parts = Split(train), Split(Arrows(*validation)), Split(Arrows(*test))
    return Splits(*parts, distance=datasets.RigidBody().distance)


def _recording(name: str) -> list[list[Any]]:
    parts: list[list[torch.Tensor] | torch.Tensor]
    if name == "pendulum":
        pendulum = datasets.load_pendulum()
        parts = [[pendulum.runs[k] for k in pieces] for pieces in ((0, 2, 3, 5), (4,), (1,))]
        step = pendulum.step
    else:
        walking = datasets.load_walking()
        parts, step = [walking.train, walking.validation, walking.test], walking.step
    return [complete_runs(part, step) for part in parts]


def _read_npz(source: Any) -> dict[str, np.ndarray]:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a name, a path or a dict, got {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.is_file():
        names = ", ".join([*datasets.NAMES, "wind", *RECORDINGS])
        built_in = "" if path.suffix else f" The built-in sources are {names}."
        raise FileNotFoundError(f"There is no data file {path}.{built_in}")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is not an .npz file, as numpy.savez writes.") from None
    require_memory(size / 2, str(path), "Save fewer rows")
    try:
        with np.load(path, allow_pickle=False) as content:
            return dict(content)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} must hold plain arrays of numbers (pad unequal runs with NaN): {error}"
        ) from None
