"""What validation and test log, as torchmetrics that add up over batches and ranks."""

import math

import torch
from torch import Tensor, nn
from torchmetrics import Metric


class Ratio(Metric):
    """A sum over a sum: an NMSE, or a mean in which infinity is a result."""

    full_state_update = False
    above: Tensor
    below: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("above", "below"):
            self.add_state(name, torch.tensor(0.0), dist_reduce_fx="sum")

    def update(self, above: Tensor, below: Tensor | float) -> None:
        self.above = self.above + above.detach().nan_to_num(math.inf, math.inf).sum()
        self.below = self.below + below

    def compute(self) -> Tensor:
        return torch.where(self.above == 0, 0.0, self.above / self.below)


class Scores(nn.ModuleDict):
    NAMES = ("nmse", "orbit_error", "distance", "solver_calls", "diverged")

    def __init__(self) -> None:
        super().__init__({name: Ratio() for name in self.NAMES})

    def add(self, name: str, values: Tensor, total: Tensor | None = None) -> None:
        """The score is the sum of all `values` over the sum of the totals, or else their mean."""
        self[name].update(values, values.numel() if total is None else total)  # type: ignore[operator]

    def take(self) -> dict[str, Tensor]:
        """The scores that the data allowed. They then start afresh."""
        metrics = {name: metric for name, metric in self.items() if isinstance(metric, Ratio)}
        found = {name: metric.compute() for name, metric in metrics.items() if metric.update_called}
        for metric in metrics.values():
            metric.reset()
        return found
