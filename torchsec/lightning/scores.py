"""What validation and test log, as torchmetrics that add up over batches and ranks."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torchsec.field import SECVectorField
from torchsec.lightning.batches import AnyOrbits, ObservedOrbits, inputs_of
from torchsec.lightning.rollouts import Rollout
from torchsec.tensors.arrays import CPU, cast_like, to_double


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


class Scores(nn.ModuleDict):
    NAMES = ("nmse", "orbit_error", "distance", "solver_calls", "diverged")

    def __init__(self) -> None:
        super().__init__({name: Ratio() for name in self.NAMES})

    def add(self, name: str, values: Tensor, total: Tensor | None = None) -> None:
        """The score is the sum of all `values` over the sum of the totals, or else their mean."""
        below = values.numel() if total is None else total + torch.finfo(torch.float32).tiny
        self[name].update(values, below)  # type: ignore[operator]

    def add_orbits(
        self, orbits: AnyOrbits, rollout: Rollout, data: Any, prior: SECVectorField | None
    ) -> None:
        """Without `data`, our data module, distances are from the prior's manifold."""
        found, true = rollout.states, orbits.states
        lost = found.new_zeros(len(found)).masked_fill(rollout.diverged, math.inf)
        self.add("diverged", rollout.diverged.float())
        self.add("solver_calls", lost.new_tensor(rollout.n_calls))
        if isinstance(orbits, ObservedOrbits):
            inputs = None if (u := inputs_of(orbits)) is None else to_double(u, CPU)
            rows = data._share().splits.coordinates.inverse(to_double(found, CPU), inputs)
            found, true = cast_like(rows, found), orbits.rows
        elif data is not None:
            self.add("distance", data.distance(found).amax(1) + lost)
        elif prior is not None:
            self.add("distance", (prior.project(found) - found).norm(dim=2).amax(1) + lost)
        if true.shape[1] > 1:
            self.add("orbit_error", (found - true)[:, 1:].abs().sum(2).mean(1) + lost)

    def take(self) -> dict[str, Tensor]:
        """The scores that any rank's data allowed. They then start afresh."""
        found = {}
        for name, metric in self.items():
            assert isinstance(metric, Ratio)
            # Every rank joins every sum, whatever batches it had.
            metric.update(metric.above.new_zeros(()), 0)
            if not (score := metric.compute()).isnan():
                found[name] = score
            metric.reset()
        return found
