"""What validation and test log, as torchmetrics that add up over batches and ranks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities.data import dim_zero_cat

from torchsec.lightning.rollouts import Rollout

Distance = Callable[[Tensor], Tensor]  # from the manifold, (..., d) to (...,)


class Forecast(NamedTuple):
    rows: Tensor  # (B, T, m) in the columns that are scored
    rollout: Rollout | None = None  # a field's, in its own coordinates

    @property
    def diverged(self) -> Tensor:
        if self.rollout is None:
            return ~self.rows.isfinite().flatten(1).all(1)
        return self.rollout.diverged


class Ratio(Metric):
    """A sum over a sum: an NMSE, or a mean in which infinity is a result. NaN if it has none."""

    full_state_update = False
    above: Tensor
    below: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("above", "below"):
            self.add_state(name, torch.tensor(0.0), dist_reduce_fx="sum")

    def update(self, above: Tensor, below: Tensor | float) -> None:
        # Half precision cannot count past 256, and the ranks' sums need one dtype.
        wide = torch.promote_types(self.above.dtype, torch.float32)
        self.above = (
            self.above.to(wide) + above.detach().to(wide).nan_to_num(math.inf, math.inf).sum()
        )
        self.below = (self.below.to(wide) + below).to(wide)

    def compute(self) -> Tensor:
        return self.above / self.below


class Median(Metric):
    """Of values among which infinity is a result. NaN if it has none."""

    full_state_update = False
    found: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("found", [], dist_reduce_fx="cat")

    def update(self, values: Tensor, _: Any = None) -> None:
        self.found.append(values.detach().float().flatten().nan_to_num(math.inf, math.inf))

    def compute(self) -> Tensor:
        values = dim_zero_cat(self.found).sort().values
        return values[(len(values) - 1) // 2 : len(values) // 2 + 1].mean()


class Scores(nn.ModuleDict):
    MEANS = ("nmse", "orbit_error", "distance", "solver_calls", "diverged")
    MEDIANS = ("median_orbit_error", "median_distance")

    def __init__(self) -> None:
        super().__init__({name: Ratio() for name in self.MEANS})
        self.update({name: Median() for name in self.MEDIANS})

    def add(self, name: str, values: Tensor, total: Tensor | None = None) -> None:
        """The score is the sum of all `values` over the sum of the totals, or else their mean."""
        below = values.numel() if total is None else total + torch.finfo(torch.float32).tiny
        for key in (name, f"median_{name}"):
            if key in self:
                self[key].update(values, below)  # type: ignore[operator]

    def add_orbits(self, forecast: Forecast, true: Tensor, distance: Distance | None) -> None:
        found, rollout = forecast
        lost = found.new_zeros(len(found)).masked_fill(forecast.diverged, math.inf)
        self.add("diverged", forecast.diverged.float())
        if rollout is not None:
            self.add("solver_calls", lost.new_tensor(rollout.n_calls))
            if distance is not None:
                self.add("distance", distance(rollout.states).amax(1) + lost)
        if true.shape[1] > 1:
            self.add("orbit_error", (found - true)[:, 1:].abs().sum(2).mean(1) + lost)

    def take(self) -> dict[str, Tensor]:
        """The scores that any rank's data allowed. They then start afresh."""
        found = {}
        for name, metric in self.items():
            assert isinstance(metric, Ratio | Median)
            # Every rank joins every sum, whatever batches it had.
            metric.update(torch.zeros(0, device=metric.device), 0)
            if not (score := metric.compute()).isnan():
                found[name] = score
            metric.reset()
        return found
