"""The changes of coordinates that a user can name."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.storage.state import FittedModule
from torchsec.support.errors import NotFittedError, check_count
from torchsec.tensors.arrays import cast_like
from torchsec.tensors.precision import precisely


class Coordinates(FittedModule):
    """Calling it encodes a run, (..., T, d) to (..., T - n_past, k). `inverse` undoes that."""

    @property
    def n_past(self) -> int:
        """How many earlier rows one state needs."""
        return 0

    def fit(self, runs: Sequence[Tensor]) -> "Coordinates":
        """Learn from runs, each (T, d), and return the module."""
        raise NotImplementedError

    def inverse(self, states: Tensor) -> Tensor:
        """(..., k) to (..., d)."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        return {}

    def _learned(self, name: str, like: Tensor) -> Tensor:
        if not getattr(self, name).numel():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit.")
        return cast_like(getattr(self, name), like)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())


class Standardize(Coordinates):
    """Gives each column mean 0 and deviation 1. Use it before PCA on columns of mixed units."""

    def __init__(self) -> None:
        super().__init__()
        self._declare("mean", "scale")

    def fit(self, runs: Sequence[Tensor]) -> "Standardize":
        deviation, mean = torch.std_mean(torch.cat(list(runs)), 0)
        varying = deviation > 1e-12 * mean.abs()
        self._assign(mean=mean, scale=torch.where(varying, deviation, 1.0))
        return self

    def forward(self, rows: Tensor) -> Tensor:
        return precisely(lambda x: (x - self._learned("mean", x)) / self._learned("scale", x), rows)

    def inverse(self, states: Tensor) -> Tensor:
        return precisely(lambda z: z * self._learned("scale", z) + self._learned("mean", z), states)


class PCA(Coordinates):
    """The leading principal components. Use it when many columns move together."""

    def __init__(self, n_components: int) -> None:
        super().__init__()
        self.n_components = check_count("n_components", n_components)
        self._declare("mean", "components")

    def fit(self, runs: Sequence[Tensor]) -> "PCA":
        rows = torch.cat(list(runs))
        if self.n_components > min(rows.shape):
            raise ValueError(
                f"n_components={self.n_components} is more than data of shape "
                f"{tuple(rows.shape)} has. Lower it."
            )
        mean = rows.mean(0)
        axes = torch.linalg.svd(rows - mean, full_matrices=False).Vh[: self.n_components]
        signs = axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        self._assign(mean=mean, components=(axes * signs).contiguous())
        return self

    def forward(self, rows: Tensor) -> Tensor:
        return precisely(
            lambda x: (x - self._learned("mean", x)) @ self._learned("components", x).T, rows
        )

    def inverse(self, states: Tensor) -> Tensor:
        return precisely(
            lambda z: z @ self._learned("components", z) + self._learned("mean", z), states
        )

    def _arguments(self) -> dict[str, Any]:
        return {"n_components": self.n_components}


class Delay(Coordinates):
    """The present row and earlier ones: `n_copies` in all, `lag` rows apart.

    Use it when the columns alone do not determine the motion, as with a single sensor. It needs
    evenly spaced times. A `lag` that is left out follows the autocorrelation.
    """

    def __init__(self, n_copies: int = 3, lag: int | None = None) -> None:
        super().__init__()
        self.n_copies = check_count("n_copies", n_copies, 2)
        self.lag = lag if lag is None else check_count("lag", lag)

    @property
    def n_past(self) -> int:
        if self.lag is None:
            raise NotFittedError("This Delay has no lag yet. Give one, or call fit.")
        return (self.n_copies - 1) * self.lag

    def fit(self, runs: Sequence[Tensor]) -> "Delay":
        if self.lag is None:
            longest = max(max(map(len, runs)) // (4 * self.n_copies), 1)
            # The copies then span a little under half a period of an oscillation.
            lag = round(2.5 * _memory(runs, self.n_copies * longest) / self.n_copies)
            self.lag = min(max(lag, 1), longest)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        count = rows.shape[-2] - self.n_past
        if count < 1:
            raise ValueError(f"{self} needs {self.n_past + 1} rows, got {rows.shape[-2]}.")
        starts = range(self.n_past, -1, -(self.lag or 1))
        return torch.cat([rows.narrow(-2, start, count) for start in starts], -1)

    def inverse(self, states: Tensor) -> Tensor:
        return states[..., : states.shape[-1] // self.n_copies]

    def _arguments(self) -> dict[str, Any]:
        return {"n_copies": self.n_copies, "lag": self.lag}


def _memory(runs: Sequence[Tensor], most: int) -> int:
    """The first lag at which the autocorrelation is below 0.6 of that at lag 1."""
    mean = torch.cat(list(runs)).mean(0)

    def covariance(lag: int) -> float:
        pairs = [(run[lag:] - mean) * (run[:-lag] - mean) for run in runs if len(run) > lag]
        return float(torch.cat(pairs).mean())

    lag, first = 1, covariance(1)
    while lag < most and covariance(lag) > 0.6 * first:
        lag = min(math.ceil(1.05 * lag), most)
    return lag
