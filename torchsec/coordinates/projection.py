"""As many principal components as rise above the noise, in memory that is linear in the columns."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchsec.coordinates.steps import Coordinates
from torchsec.support.errors import require_memory
from torchsec.support.private import transforms_active
from torchsec.tensors.precision import precisely

# The components are found from this many rows, among this many directions.
MAX_ROWS, MAX_DIRECTIONS = 6000, 160
# Rows without noise keep all but this share of their variance.
NEGLIGIBLE = 1e-6
# A component counts if its variance is this many times the most that noise alone would give.
CLEAR = 1.2
# Columns that differ this much in size share no floor of noise, and so may share no unit.
MIXED = 100.0
# Steps of subspace iteration (Halko et al., 2011), and of conjugate gradients for missing cells.
POWERS, SOLVER_STEPS = 2, 12


def some_rows(runs: Sequence[Tensor], most: int = MAX_ROWS) -> Tensor:
    """A copy of up to `most`, in order. They are drawn, since a stride could lock to a period."""
    lengths, random = [len(run) for run in runs], torch.Generator().manual_seed(0)
    drawn = torch.randperm(sum(lengths), generator=random, device="cpu") < most
    parts = zip(runs, drawn.to(runs[0].device).split(lengths), strict=True)
    rows = torch.cat([run[own] for run, own in parts])
    return rows[~rows.isnan().all(1)] if rows.sum().isnan() else rows


def _scales(deviation: Tensor, mean: Tensor) -> Tensor:
    """Ones; or for mixed units, half way to standard ones, since a quiet column may be noise."""
    varying = deviation > 1e-9 * mean.abs() + 1e-30
    if not varying.any():
        raise ValueError("All the rows are equal, so they describe no manifold.")
    low, high = deviation[varying].quantile(mean.new_tensor([0.1, 0.9]))
    return torch.where(varying & (high > MIXED * low), (deviation / high).sqrt(), 1.0)


def _leading_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Variances (r,) from the largest down, and their axes (r, m)."""
    random, count = torch.Generator().manual_seed(0), min(MAX_DIRECTIONS, *centred.shape)
    basis = torch.randn(centred.shape[1], count, generator=random, device="cpu").to(centred)
    for _ in range(POWERS):
        basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
    scores = centred @ basis
    variances, turn = (x.flip(-1) for x in torch.linalg.eigh(scores.T @ scores / len(scores)))
    axes = (basis @ turn).T
    return variances.clamp(min=0), axes * axes.gather(1, axes.abs().argmax(1, True)).sign()


def _signal_rank(variances: Tensor, total: float, n_rows: int, width: int) -> tuple[int, float]:
    """The components past the Marchenko-Pastur edge of the others, and the noise's variance."""
    left = (total - variances.cumsum(0)).clamp(min=0).tolist()
    edge = CLEAR * (1 + math.sqrt(width / n_rows)) ** 2
    for count in range(max(3 * len(left) // 4, 1), 0, -1):
        noise = left[count - 1] / max((width - count) * (1 - count / n_rows), 1)
        last = float(variances[count - 1])
        if last > edge * noise and last + left[count - 1] > NEGLIGIBLE * total:
            break
    return count, noise


class Projection(Coordinates):
    """The principal components that `coordinates="auto"` and `DiffusionMap` take of many columns.

    Unlike `PCA` it finds their number, and estimates them from a row with missing cells.
    """

    mean: Tensor  # (m,)
    scale: Tensor  # (m,) by which the columns are divided
    components: Tensor  # (k, m)
    variances: Tensor  # (k + 2,) theirs, then the noise's in a column, then that of a whole row

    def __init__(self) -> None:
        super().__init__()
        self._declare("mean", "scale", "components", "variances")

    @property
    def n_components(self) -> int:
        return len(self.components)

    @property
    def noise(self) -> float:
        """Its variance in one scaled column, or in one component."""
        return float(self.variances[-2])

    @property
    def signal(self) -> float:
        """The variance of a scaled row, without the noise."""
        total = float(self.variances[-1])
        return max(total - len(self.mean) * self.noise, NEGLIGIBLE * total)

    def fit(self, runs: Sequence[Tensor]) -> "Projection":
        """Cells may be missing. A second fit keeps the number, which later steps rely on."""
        size = min(sum(map(len, runs)), MAX_ROWS) + 2 * MAX_DIRECTIONS
        require_memory(4 * size * runs[0].shape[1], "The principal components", "Use fewer columns")
        rows = some_rows(runs)
        missing, mean = rows.isnan(), rows.nanmean(0).nan_to_num(0.0)
        rows = rows.sub_(mean).masked_fill_(missing, 0.0)
        scale = _scales(rows.norm(dim=0) / math.sqrt(len(rows)), mean)
        rows /= scale
        # Expectation-maximisation, from few components: many would fit the gaps themselves.
        for share in (0.25, 0.5, 1.0, 1.0, 1.0, 1.0) if missing.any() else (1.0,):
            (variances, axes), total = _leading_axes(rows), float(rows.norm()) ** 2 / len(rows)
            count, noise = _signal_rank(variances, total, *rows.shape)
            if missing.any():
                some = axes[: math.ceil(share * count)]
                rows = torch.where(missing, rows @ some.T @ some, rows)
        count = self.n_components or count
        axes = axes[:count].clone(memory_format=torch.contiguous_format)
        variances = torch.cat([variances[:count], rows.new_tensor([noise, total])])
        self._assign(mean=mean, scale=scale, components=axes, variances=variances)
        return self

    def leading(self, count: int) -> "Projection":
        """A copy with no more components than that."""
        other, own = copy.deepcopy(self), self.variances[:-2][:count]
        variances = torch.cat([own, self.variances[-2:]])
        other._assign(components=self.components[:count].clone(), variances=variances)
        return other

    def forward(self, rows: Tensor) -> Tensor:
        return precisely(self._encode, rows)

    def _encode(self, rows: Tensor) -> Tensor:
        components = self._learned("components", rows)
        if rows.shape[-1] != components.shape[1]:
            raise ValueError(f"rows must have {components.shape[1]} columns, got {rows.shape[-1]}.")
        centred = rows - self._learned("mean", rows)
        axes = components / self._learned("scale", rows)
        # A graph cannot branch on its data, so it always provides for missing cells.
        recorded = torch.compiler.is_compiling() or torch.jit.is_tracing() or transforms_active()
        if not recorded and (rows.is_meta or not centred.sum().isnan()):
            return centred @ axes.T
        missing = centred.isnan()
        scores = centred.masked_fill(missing, 0.0) @ axes.T
        scores = torch.where(missing.any(-1, True), self._given_known(scores, ~missing), scores)
        return scores.masked_fill((~missing).sum(-1, True) < len(components) / 2, math.nan)

    def _given_known(self, sums: Tensor, known: Tensor) -> Tensor:
        """The components' mean given the known cells (Tipping and Bishop, 1999)."""
        components, variances = (self._learned(x, sums) for x in ("components", "variances"))
        ridge = (variances[-2] / variances[:-2]).clamp(1e-4, 1.0)
        scores, residual, direction = torch.zeros_like(sums), sums, sums
        floor = 1e-12 * sums.square().sum(-1, True) + 1e-30
        for _ in range(SOLVER_STEPS):
            image = (direction @ components * known) @ components.T + ridge * direction
            size = residual.square().sum(-1, True)
            step = size / ((direction * image).sum(-1, True) + floor)
            scores, residual = scores + step * direction, residual - step * image
            direction = residual + residual.square().sum(-1, True) / (size + floor) * direction
        return scores

    def inverse(self, states: Tensor) -> Tensor:
        def decode(z: Tensor) -> Tensor:
            axes = self._learned("components", z) * self._learned("scale", z)
            return linear(z, axes.T, self._learned("mean", z))

        return precisely(decode, states)

    def extra_repr(self) -> str:
        return f"{self.n_components} components"
