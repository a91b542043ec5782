"""Where a data module's data come from: a built-in name, arrays, an .npz file or tables."""

import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsec import datasets
from torchsec.fitting.regression.samples import checked_arrows
from torchsec.lightning.archives import is_archive, read_archive
from torchsec.lightning.recorded import (
    MIN_WHOLE_RUNS,
    Recorded,
    deal,
    read_arrays,
    read_parts,
    refolded,
    shortened,
    thirds,
)
from torchsec.lightning.splits import Split, Splits, divide_rows, split_arrows
from torchsec.lightning.tables import Columns
from torchsec.recordings.assembly import Hold
from torchsec.recordings.runs import Run, as_seconds
from torchsec.support.group import Group
from torchsec.tensors.arrays import CPU, as_array, as_table, to_double

RECORDINGS = ("pendulum", "walking")
DRAWN = (*datasets.NAMES, "wind")
BUILT_IN = (*DRAWN, *RECORDINGS, "tanks")
LAYOUTS = ({"points", "velocities"}, {"points", "velocities", "times"}, {"states", "times"})
N_VALIDATION, N_TEST = 1000, 3000


@dataclass(frozen=True)
class Sampling:
    n_samples: int
    noise: float
    point_noise: float
    seed: int
    fold: int = 0
    n_train: int | None = None


def load(
    source: Any, sampling: Sampling, columns: Columns, hold: Hold, clean: bool, group: Group
) -> Splits | Recorded:
    """This rank's share: the splits of arrows, or runs that await their coordinates."""
    found = _whole(source, sampling, columns, hold, clean, group)
    if sampling.n_train is None:
        return found
    total = group.sum(count_training_rows(found)) if found.dealt else count_training_rows(found)
    if sampling.n_train > total:
        raise ValueError(
            f"{sampling.n_train:,} training rows are wanted, but the training split has {total:,}."
        )
    if isinstance(found, Recorded):
        with group.raising_together():
            return shortened(found, sampling.n_train / total)
    count = round(count_training_rows(found) * sampling.n_train / total)
    return replace(found, train=Split.of(*(x[:count] for x in found.train.batch)))


def count_training_rows(source: Splits | Recorded) -> int:
    if isinstance(source, Recorded):
        return sum(len(run.times) for run in source.parts[0])
    return len(source.train.arrows.points)


def _whole(
    source: Any, sampling: Sampling, columns: Columns, hold: Hold, clean: bool, group: Group
) -> Splits | Recorded:
    name = source if isinstance(source, str) and source in BUILT_IN else None
    if (sampling.noise or sampling.point_noise) and name not in datasets.NAMES:
        raise ValueError("noise and point_noise apply to the built-in systems alone.")
    if columns.given and (name or isinstance(source, Mapping)):
        raise ValueError(f"{', '.join(columns.given)} apply to tables, but this source is none.")
    if name == "tanks":
        with group.raising_together():
            arrays = _tanks()
        return read_arrays(arrays, hold, False, group, sampling.fold)
    with group.raising_together():
        if name in RECORDINGS:
            return _recording(name, sampling.fold, group)
        if name is not None:
            return _wind(sampling, group) if name == "wind" else _system(name, sampling, group)
        tables = [] if isinstance(source, Mapping) else _tables(source)
        lone = tables[0] if len(tables) == 1 and isinstance(tables[0], Path) else None
        if lone and not columns.given and is_archive(lone):
            source, tables = read_archive(lone, group.size), []
        if not tables and set(source) - {"inputs"} not in LAYOUTS:
            raise ValueError(
                "The data must be the arrays points and velocities (and perhaps times), or states "
                f"and times, and any inputs, got {sorted(source)}. For a table, give time or step."
            )
        if not tables and "points" in source:
            return _arrows(source, sampling, group)
        by_file = len(tables) >= MIN_WHOLE_RUNS and isinstance(tables[0], Path)
        arrays = columns.arrays(tables) if tables and not by_file else source
    if by_file:
        return read_parts(thirds(tables, sampling.fold), columns.arrays, hold, clean, group)
    return read_arrays(arrays, hold, clean, group, sampling.fold)


def name_of(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    return "arrays" if isinstance(source, Mapping) else "tables"


def _tables(source: Any) -> list[Any]:
    """Paths and DataFrames."""
    if hasattr(source, "iloc"):
        return [source]
    if isinstance(source, list | tuple) and source:
        return [table for part in source for table in _tables(part)]
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "source must be a name, a dict of arrays, a path, a DataFrame or a list of those two, "
            f"got {source if isinstance(source, list) else type(source).__name__}."
        )
    if (path := Path(source).expanduser()).is_file():
        return [path]
    if matches := sorted(x for x in map(Path, glob.glob(str(path))) if x.is_file()):
        return list(matches)
    built_in = "" if path.suffix else f" The built-in sources are {', '.join(BUILT_IN)}."
    raise FileNotFoundError(f"There is no data file {path}.{built_in}")


def _arrows(source: Mapping[str, Any], sampling: Sampling, group: Group) -> Splits:
    given = [source[name] for name in ("points", "velocities", "inputs") if name in source]
    if group.size == 1:
        arrays = [*checked_arrows(*given[:2]), *(as_table(u, "inputs") for u in given[2:])]
    else:  # the values are checked once they are dealt
        arrays = [as_array(x, "Each array of the source") for x in given]
        arrays = [x.reshape(-1, 1) if x.ndim < 2 else x for x in arrays]
    if len({len(x) for x in arrays}) > 1:
        shapes = [tuple(x.shape) for x in arrays]
        raise ValueError(f"points, velocities and inputs must have as many rows, got {shapes}.")
    times = as_seconds(source["times"], "times") if "times" in source else None
    rows = divide_rows(len(arrays[0]), times, sampling.seed, sampling.fold)
    splits = split_arrows(arrays, rows, group)
    if group.size > 1:
        parts = splits.train.batch, splits.validation.batch, splits.test.batch
        points, velocities, *inputs = map(torch.cat, zip(*parts, strict=True))
        checked_arrows(points, velocities)
        for u in inputs:
            as_table(u, "inputs")
    return splits


def _drawn(parts: list[Any], group: Group, **known: Any) -> Splits:
    """Every rank draws the same samples, so that they do not depend on the number of ranks."""
    ends = np.cumsum([len(points) for points, _ in parts])
    arrays = [torch.cat(x) for x in zip(*parts, strict=True)]
    return split_arrows(arrays, np.split(np.arange(ends[-1]), ends[:-1]), group, **known)


def _system(name: str, sampling: Sampling, group: Group) -> Splits:
    """Settings are chosen on noisy arrows, and tested on true ones."""
    system, seed = datasets.get_system(name), 3 * sampling.seed
    noisy = partial(system.sample, noise=sampling.noise, point_noise=sampling.point_noise)
    parts = [noisy(n, seed=seed + k) for k, n in enumerate((sampling.n_samples, N_VALIDATION))]
    parts.append(system.sample(N_TEST, seed=seed + 2))
    distance = system.distance if system.manifold_dim < system.dim else None
    return _drawn(parts, group, system=system, distance=distance)


def _wind(sampling: Sampling, group: Group) -> Splits:
    train, rest = datasets.load_wind().split(
        sampling.n_samples, N_VALIDATION + N_TEST, sampling.seed
    )
    validation, test = zip(*(x.split([N_VALIDATION, N_TEST]) for x in rest), strict=True)
    return _drawn([train, validation, test], group, distance=datasets.RigidBody().distance)


def _tanks() -> dict[str, Any]:
    tanks = datasets.load_tanks()
    runs = tanks.train, tanks.test
    states, inputs = [run.outputs for run in runs], [run.inputs for run in runs]
    return {"states": states, "times": tanks.step, "inputs": inputs}


def _recording(name: str, fold: int, group: Group) -> Recorded:
    """As published: cleaning would change what the scores are measured against."""
    parts: list[Any]
    if name == "pendulum":
        pendulum = datasets.load_pendulum()
        parts = [[pendulum.runs[k] for k in pieces] for pieces in ((0, 2, 3, 5), (4,), (1,))]
        step = pendulum.step
    else:
        walking = datasets.load_walking()
        parts, step = [walking.train, walking.validation, walking.test], walking.step
    runs = [
        [Run(step * np.arange(len(x)), to_double(x, CPU).numpy()) for x in part] for part in parts
    ]
    return Recorded(*deal(refolded(runs, fold), group))
