"""What a field holds beside its kernel part: a polynomial trend, and functions of the inputs."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.tensors.arrays import cast_like

# Monomials stop growing here, which leaves room for their coefficients below overflow. The trend's
# share of the blend is zero long before, but zero times infinity would still be NaN.
_LARGEST = {torch.float32: 1e24, torch.float64: 1e200}


def monomials(n_variables: int, degree: int) -> list[tuple[int, ...]]:
    """Each one's factors, lowest degree first. Variables count from 1, and 0 is a factor of one."""
    if degree < 0:
        return []
    return list(combinations_with_replacement(range(n_variables + 1), max(degree, 1)))[
        : 1 if degree == 0 else None
    ]


def affine_forms(axes: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Every factor of every monomial as `constants + centred @ directions`, (degree * q,)."""
    listed = factors.flatten()
    return (listed == 0).to(axes.dtype), pad(axes, (1, 0))[:, listed]


class Terms(NamedTuple):
    """The monomials p(y) of the state, and the functions g(u) = (1, u, bumps around anchors).

    The trend's features are p, then the first `n_driven` of p times each of g but the first.
    """

    axes: Tensor  # (d, r) from the centred state to the trend's variables
    factors: Tensor  # (degree, q) integers, as `monomials` gives them
    input_centre: Tensor  # (k,)
    input_units: Tensor  # (k,)
    anchors: Tensor  # (A, k) in those units, where a bump's width is 1
    n_driven: int
    forms: tuple[Tensor, Tensor] | None = None  # `affine_forms`, if they are kept

    @property
    def n_inputs(self) -> int:
        return self.input_centre.shape[0]

    @property
    def n_blocks(self) -> int:
        return 1 + self.n_inputs + self.anchors.shape[0]

    @property
    def n_features(self) -> int:
        return self.factors.shape[1] + self.n_driven * (self.n_blocks - 1)

    def to(self, like: Tensor) -> "Terms":
        axes, centre, units, anchors = (cast_like(self[k], like) for k in (0, 2, 3, 4))  # type: ignore[arg-type]
        return Terms(axes, self.factors.to(like.device), centre, units, anchors, self.n_driven)

    def drive(self, inputs: Tensor) -> Tensor:
        """g(u), (B, G), from inputs (B, k)."""
        u = (inputs.to(self.axes.dtype) - self.input_centre) / self.input_units
        bumps = (u.unsqueeze(1) - self.anchors).square().sum(2).neg().exp()
        return torch.cat([pad(u, (1, 0), value=1.0), bumps], 1)

    def _factors(self, centred: Tensor) -> Sequence[Tensor]:
        constants, directions = self.forms or affine_forms(self.axes, self.factors)
        degree, count = self.factors.shape
        limit = _LARGEST[centred.dtype] ** (1 / degree)
        factors = torch.addmm(constants, centred, directions).clamp(-limit, limit)
        return factors.split_with_sizes([count] * degree, 1)

    def driven(self, values: Tensor, drive: Tensor | None) -> Tensor:
        """From the monomials on the last axis to the features."""
        if drive is None or not self.n_driven:
            return values
        gains = drive[..., 1:].unflatten(1, (*(1,) * (values.ndim - 2), -1, 1))
        return torch.cat([values, (gains * values[..., None, : self.n_driven]).flatten(-2)], -1)

    def features(self, centred: Tensor, drive: Tensor | None) -> Tensor:
        """(B, Q)."""
        values, *others = self._factors(centred)
        for factor in others:
            values = values * factor
        return values if drive is None else self.driven(values, drive)

    def slopes(self, centred: Tensor, drive: Tensor | None) -> Tensor:
        """The features' gradients, (B, d, Q)."""
        directions = pad(self.axes, (1, 0))[:, self.factors].unbind(1)
        values, *others = self._factors(centred)
        slopes = directions[0].expand(len(centred), -1, -1)
        for factor, direction in zip(others, directions[1:], strict=True):
            slopes = slopes * factor[:, None] + values[:, None] * direction
            values = values * factor
        return self.driven(slopes, drive)
