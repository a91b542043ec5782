"""Points with arrows: checked, read in chunks, and split into folds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.fitting.regression.features import input_terms
from torchsec.flow.terms import Terms
from torchsec.geometry import manifold
from torchsec.geometry.basis import DiffusionBasis
from torchsec.support.group import ALONE, Group
from torchsec.support.progress import progress
from torchsec.tensors.arrays import (
    Array,
    as_table,
    placement,
    require_spread,
    row_chunks,
    to_double,
    working_device,
)

# Settings are chosen on at most this many samples; the final solve uses them all.
SELECTION_SIZE = 12_000
N_FOLDS = 5


class Batch(NamedTuple):
    points: Tensor
    velocities: Tensor
    inputs: Tensor | None


@dataclass(frozen=True)
class Samples:
    """One rank's share of the data. Fold k of the selection is rows `folds[k]`."""

    points: Tensor
    velocities: Tensor
    folds: list[slice]
    scales: Tensor  # the columns have been divided by these
    group: Group = ALONE
    everything: tuple[Array, ...] | None = None  # the user's arrays, if the above are a subset
    denoiser: DiffusionBasis | None = None  # the points have been moved onto its manifold
    inputs: Tensor | None = None
    drive: Terms | None = None  # the inputs' units

    def with_inputs(self, inputs: Tensor | None) -> "Samples":
        drive = None if inputs is None else input_terms(inputs, self.group)
        return replace(self, inputs=inputs, drive=drive)

    def fold(self, index: int) -> Batch:
        rows = self.folds[index]
        inputs = None if self.inputs is None else self.inputs[rows]
        return Batch(self.points[rows], self.velocities[rows], inputs)

    def clean(self, points: Tensor) -> Tensor:
        return points if self.denoiser is None else manifold.snap(self.denoiser, points)

    def denoised(self, denoiser: DiffusionBasis) -> "Samples":
        return replace(self, points=manifold.snap(denoiser, self.points), denoiser=denoiser)

    def total(self, value: Tensor | float) -> float:
        """The sum over the ranks."""
        return float(self.group.sum(self.points.new_full((), float(value))))

    @property
    def n_rows(self) -> int:
        return round(self.total(len((self.everything or [self.points])[0])))

    def chunks(self, width: int) -> Iterator[Batch]:
        """All the points and arrows, in pieces that leave room for `width` numbers a row."""
        arrays = self.everything or (self.points, self.velocities, self.inputs)
        scales = self.scales if self.everything else 1.0
        parts = list(row_chunks(len(arrays[0]), width))
        for rows in progress(parts, "all samples", len(parts)):
            x, v, *u = (to_double(x[rows], self.points.device) for x in arrays if x is not None)
            x = self.clean(x / scales) if self.everything else x
            yield Batch(x, v / scales, u[0] if u else None)

    def rescaled(self, scales: Tensor) -> "Samples":
        factor = self.scales / scales
        return replace(
            self, points=self.points * factor, velocities=self.velocities * factor, scales=scales
        )

    def column_scales(self, disparity: float) -> Tensor | None:
        """Each column's spread over the largest, if they differ by more than `disparity`."""
        count = self.total(len(self.points))
        mean = self.group.sum(self.points.sum(0)) / count
        spread = (self.group.sum((self.points - mean).square().sum(0)) / count).sqrt()
        varying = spread > 1e-7 * mean.abs() + 1e-12 * spread.max()
        if not varying.any():
            return None
        scales = torch.where(varying, spread / spread[varying].max(), 1.0)
        return scales if scales.min() < 1 / disparity else None


def checked_arrows(points: Any, velocities: Any) -> tuple[Array, Array]:
    columns = [getattr(table, "columns", None) for table in (points, velocities)]
    if columns[0] is not None and columns[1] is not None:
        names, other = list(columns[0]), list(columns[1])
        if names != other and set(names) == set(other):
            raise ValueError(
                f"velocities has the columns of points in another order: {other} against {names}. "
                "Pass velocities[points.columns]."
            )
    points, velocities = as_table(points, "points"), as_table(velocities, "velocities")
    shape, other_shape = tuple(points.shape), tuple(velocities.shape)
    if shape != other_shape:
        hint = " One of them looks transposed." if shape == other_shape[::-1] else ""
        raise ValueError(
            f"points and velocities must have the same shape (N, d), got {shape} and "
            f"{other_shape}.{hint}"
        )
    require_spread(points)
    return points, velocities


def even_folds(n_rows: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(n_rows * k // N_FOLDS for k in range(N_FOLDS + 1))]


def independent_samples(
    points: Array, velocities: Array, inputs: Array | None, group: Group
) -> Samples:
    """Shuffle into folds, with a generator of our own."""
    device = working_device(placement(points)[0])
    random = np.random.default_rng(0)
    size = min(len(points), SELECTION_SIZE // group.size)
    rows = random.choice(len(points), size, replace=False)
    arrays = (points, velocities) if inputs is None else (points, velocities, inputs)
    x, v, *u = (to_double(array[rows], device) for array in arrays)
    # A repeated sample would sit in two folds, and pass for evidence that there is no noise.
    both = torch.cat([x - x[0], v, *u], 1)
    mixing = to_double(random.standard_normal(both.shape[1]), device)
    marks, order = (both / both.norm(dim=0).clamp(min=1e-300) * mixing).sum(1).sort(stable=True)
    keep = order[marks.diff(prepend=marks[:1] - 1) != 0].sort().values
    everything = arrays if any(group.collect(size < len(points))) else None
    folds, scales = even_folds(len(keep)), torch.ones_like(x[0])
    samples = Samples(x[keep], v[keep], folds, scales, group, everything)
    return samples.with_inputs(u[0][keep] if u else None)
