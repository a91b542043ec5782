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
    """A change from a recording's rows to states, and back. This is the base of all of them.

    Calling it encodes a run, (..., T, d) to (..., T - n_past, k), and `inverse` decodes. Pass one
    as `coordinates` to `fit_trajectories`, which fits a copy and keeps it in `field.coordinates`.
    """

    @property
    def n_past(self) -> int:
        """How many earlier rows one state needs."""
        return 0

    def fit(self, runs: Sequence[Tensor]) -> "Coordinates":
        """Learn the change. `fit_trajectories` calls this; call it to use the module alone.

        Args:
            runs: Each (T, d), in the order of time.

        Returns:
            The module.
        """
        raise NotImplementedError

    def inverse(self, states: Tensor) -> Tensor:
        """From `states` (..., k) to the rows that they stand for, (..., d)."""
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
    """Gives each column mean 0 and standard deviation 1. A constant column is only centred.

    Use it before `PCA` on columns of mixed units. Calling it maps (..., d) to (..., d), and raises
    `NotFittedError` before `fit`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._declare("mean", "scale")

    def fit(self, runs: Sequence[Tensor]) -> "Standardize":
        """Learn the means and deviations of runs, each (T, d), and return the module."""
        deviation, mean = torch.std_mean(torch.cat(list(runs)), 0)
        varying = deviation > 1e-12 * mean.abs()
        self._assign(mean=mean, scale=torch.where(varying, deviation, 1.0))
        return self

    def forward(self, rows: Tensor) -> Tensor:
        """From `rows` (..., d) to standard units."""
        return precisely(lambda x: (x - self._learned("mean", x)) / self._learned("scale", x), rows)

    def inverse(self, states: Tensor) -> Tensor:
        """From `states` (..., d) in standard units to the columns' own."""
        return precisely(lambda z: z * self._learned("scale", z) + self._learned("mean", z), states)


class PCA(Coordinates):
    """The leading principal components, unscaled. Use it when many columns move together.

    For a film, in which a shape moves across the pixels, use `DiffusionMap`. Calling it raises
    `NotFittedError` before `fit`.

    Args:
        n_components: How many, k.

    Raises:
        ValueError: If that is not a positive integer.
    """

    def __init__(self, n_components: int) -> None:
        super().__init__()
        self.n_components = check_count("n_components", n_components)
        self._declare("mean", "components")

    def fit(self, runs: Sequence[Tensor]) -> "PCA":
        """Learn the components of runs, each (T, d), and return the module.

        Raises:
            ValueError: If there are fewer rows or columns than components.
        """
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
        """From `rows` (..., d) to their components, (..., k)."""
        return precisely(
            lambda x: (x - self._learned("mean", x)) @ self._learned("components", x).T, rows
        )

    def inverse(self, states: Tensor) -> Tensor:
        """From `states` (..., k) to the rows in their span, (..., d)."""
        return precisely(
            lambda z: z @ self._learned("components", z) + self._learned("mean", z), states
        )

    def _arguments(self) -> dict[str, Any]:
        return {"n_components": self.n_components}


class Delay(Coordinates):
    """The present row and earlier ones, side by side: a delay embedding.

    Use it when the columns alone do not determine the motion, as with a single sensor. It needs
    evenly spaced times.

    Args:
        n_copies: How many rows in all, at least 2.
        lag: The rows between two copies. By default `fit` sets it by the autocorrelation.

    Raises:
        ValueError: If either is too small, or no integer.
    """

    def __init__(self, n_copies: int = 3, lag: int | None = None) -> None:
        super().__init__()
        self.n_copies = check_count("n_copies", n_copies, 2)
        self.lag = lag if lag is None else check_count("lag", lag)

    @property
    def n_past(self) -> int:
        """How many earlier rows one state needs."""
        if self.lag is None:
            raise NotFittedError("This Delay has no lag yet. Give one, or call fit.")
        return (self.n_copies - 1) * self.lag

    def fit(self, runs: Sequence[Tensor]) -> "Delay":
        """Choose any missing `lag` from runs, each (T, d), and return the module."""
        if self.lag is None:
            longest = max(max(map(len, runs)) // (4 * self.n_copies), 1)
            # The copies then span a little under half a period of an oscillation.
            lag = round(2.5 * _memory(runs, self.n_copies * longest) / self.n_copies)
            self.lag = min(max(lag, 1), longest)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        """From `rows` (..., T, d) to states (..., T - n_past, n_copies * d), the present first.

        Raises:
            ValueError: If there are no more than `n_past` rows.
            NotFittedError: If there is no `lag` yet.
        """
        count = rows.shape[-2] - self.n_past
        if count < 1:
            raise ValueError(f"{self} needs {self.n_past + 1} rows, got {rows.shape[-2]}.")
        starts = range(self.n_past, -1, -(self.lag or 1))
        return torch.cat([rows.narrow(-2, start, count) for start in starts], -1)

    def inverse(self, states: Tensor) -> Tensor:
        """From `states` (..., n_copies * d) to their present copy, (..., d)."""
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
