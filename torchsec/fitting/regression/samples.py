"""Points with arrows: checked, read in chunks, and split into folds."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import issparse
from torch import Tensor

from torchsec.fitting.regression.features import input_terms
from torchsec.flow.hold import Hold
from torchsec.flow.terms import Terms
from torchsec.forecasting.labels import by_name
from torchsec.geometry import manifold
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.functions import projected
from torchsec.recordings.layouts import column_names
from torchsec.report import CandidateScore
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
    jacobians: Tensor | None


class Tables(NamedTuple):
    """The user's arrays, checked, and not yet copied."""

    points: Array
    velocities: Array
    inputs: Array | None = None
    jacobians: Array | None = None

    def read(self, rows: Any, device: torch.device) -> Batch:
        parts: list[Any] = [None if x is None else to_double(x[rows], device) for x in self]
        return Batch(*parts)


def _divided(batch: Batch, scales: Tensor) -> Batch:
    points, velocities, inputs, jacobians = batch
    jacobians = None if jacobians is None else jacobians * (scales / scales[:, None])
    return Batch(points / scales, velocities / scales, inputs, jacobians)


@dataclass(frozen=True)
class Samples:
    """One rank's share of the data. Fold k of the selection is rows `folds[k]`."""

    points: Tensor
    velocities: Tensor
    folds: list[slice]
    scales: Tensor  # the columns have been divided by these
    group: Group = ALONE
    everything: Tables | None = None  # if the above are a subset
    denoiser: DiffusionBasis | None = None  # the points have been moved onto its manifold
    inputs: Tensor | None = None
    drive: Terms | None = None  # the inputs' units
    jacobians: Tensor | None = None
    hold: Hold | None = None  # the field will be projected, and the points meet the constraints
    # A row for each candidate scored so far. Rescaled and denoised copies add to the same list.
    scores: list[CandidateScore] = field(default_factory=list)

    def with_inputs(self, inputs: Tensor | None) -> "Samples":
        drive = None if inputs is None else input_terms(inputs, self.group)
        return replace(self, inputs=inputs, drive=drive)

    def _rows(self, rows: slice) -> Batch:
        tables = Tables(self.points, self.velocities, self.inputs, self.jacobians)
        return tables.read(rows, self.points.device)

    def fold(self, index: int) -> Batch:
        return self._rows(self.folds[index])

    def clean(self, points: Tensor) -> Tensor:
        if self.hold is not None:
            return projected(self.hold.found, points * self.scales, 2) / self.scales
        return points if self.denoiser is None else manifold.snap(self.denoiser, points)

    def held(self, hold: Hold | None) -> "Samples":
        own = replace(self, hold=hold)
        return replace(own, points=own.clean(self.points))

    def denoised(self, denoiser: DiffusionBasis) -> "Samples":
        return replace(self, points=manifold.snap(denoiser, self.points), denoiser=denoiser)

    def total(self, value: Tensor | float) -> float:
        """The sum over the ranks."""
        return float(self.group.sum(self.points.new_full((), float(value))))

    @property
    def n_rows(self) -> int:
        return round(self.total(len((self.everything or self).points)))

    def chunks(self, width: int) -> Iterator[Batch]:
        """All the points and arrows, in pieces that leave room for `width` numbers a row."""
        parts = list(row_chunks(len((self.everything or self).points), width))
        for rows in progress(parts, "all samples", len(parts)):
            if self.everything is None:
                yield self._rows(rows)
            else:
                batch = _divided(self.everything.read(rows, self.points.device), self.scales)
                yield batch._replace(points=self.clean(batch.points))

    def rescaled(self, scales: Tensor) -> "Samples":
        x, v, _, jacobians = _divided(self._rows(slice(None)), scales / self.scales)
        return replace(self, points=x, velocities=v, jacobians=jacobians, scales=scales)

    def _means(self, values: Tensor) -> Tensor:
        return self.group.sum(values.sum(0)) / self.total(len(values))

    def standard_deviations(self) -> Tensor:
        return self._means((self.points - self._means(self.points)).square()).sqrt()

    def column_scales(self, disparity: float) -> Tensor | None:
        """Each column's standard deviation over the largest, if they differ past `disparity`."""
        mean, std = self._means(self.points), self.standard_deviations()
        varying = std > 1e-7 * mean.abs() + 1e-12 * std.max()
        if not varying.any():
            return None
        scales = torch.where(varying, std / std[varying].max(), 1.0)
        return scales if scales.min() < 1 / disparity else None


def require_dense(data: Any, name: str) -> None:
    if issparse(data) or (isinstance(data, Tensor) and data.layout != torch.strided):
        method = "to_dense" if isinstance(data, Tensor) else "toarray"
        raise TypeError(
            f"{name} is a sparse matrix, but a fit needs a dense one: call .{method}()."
        )


def checked_arrows(points: Any, velocities: Any) -> tuple[Array, Array]:
    """Columns of the same names are matched. Others, such as "x" and "dx", go by position."""
    require_dense(points, "points")
    require_dense(velocities, "velocities")
    names = column_names(points)
    if names and set(names) <= set(column_names(velocities) or ()):
        velocities = by_name(velocities, names, "velocities")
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


def independent_samples(tables: Tables, group: Group) -> Samples:
    """Shuffle into folds, with a generator of our own."""
    device, n_rows = working_device(placement(tables.points)[0]), len(tables.points)
    random = np.random.default_rng(0)
    rows = random.choice(n_rows, min(n_rows, SELECTION_SIZE // group.size), replace=False)
    x, v, u, _ = tables._replace(jacobians=None).read(rows, device)
    # A repeated sample would sit in two folds, and pass for evidence that there is no noise.
    both = torch.cat([x - x[0], v, x[:, :0] if u is None else u], 1)
    mixing = to_double(random.standard_normal(both.shape[1]), device)
    marks, order = (both / both.norm(dim=0).clamp(min=1e-300) * mixing).sum(1).sort(stable=True)
    keep = order[marks.diff(prepend=marks[:1] - 1) != 0].sort().values
    everything = tables if any(group.collect(len(rows) < n_rows)) else None
    x, v, u, jacobians = tables.read(rows[keep.tolist()], device)
    folds, scales = even_folds(len(x)), torch.ones_like(x[0])
    return Samples(x, v, folds, scales, group, everything, jacobians=jacobians).with_inputs(u)
