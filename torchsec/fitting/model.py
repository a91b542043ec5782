"""The result of a fit, in float64, ready to be handed to the module."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec._group import Group
from torchsec.fitting.prior import Prior
from torchsec.fitting.solve import posterior_factor
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.frame import Frame
from torchsec.geometry.moments import Moments
from torchsec.report import FitReport

# Beyond the data's reach, orbits come back at this many bandwidths per crossing time.
RETURN_RATE = 2.0


@dataclass(frozen=True)
class Rates:
    """The numbers that evaluation needs beside the tensors."""

    attraction: float
    recall: float  # the rate of return from beyond the data's reach; 0 turns that off
    speed: float  # the arrows' root mean square length, in the scaled columns
    normal_share: float = 1.0  # the posterior variance across the manifold over that along it

    @classmethod
    def choose(
        cls, fixed: float | None, chosen: float, speed: float, bandwidth: float, share: float = 1.0
    ) -> "Rates":
        if fixed == 0:
            return cls(0.0, 0.0, speed, share)
        attraction = chosen if fixed is None else fixed
        return cls(attraction, max(attraction, RETURN_RATE * speed / bandwidth), speed, share)


@dataclass(frozen=True)
class Model:
    basis: DiffusionBasis
    frame: Frame
    coefficients: Tensor
    velocity_table: Tensor  # (n, d) the arrows alone, without the attraction
    posterior: Tensor  # (L, L) a component's variance at y is |basis(y) @ posterior|^2
    rates: Rates
    report: FitReport

    def agreed(self, group: Group) -> "Model":
        """The first rank's model, to the last bit."""
        if group.size == 1:
            return self
        for module in (self.basis, self.frame):
            module._assign(**{name: group.agree(x) for name, x in module.named_buffers()})
        self.basis._known = group.agree(self.basis._known)
        rest = (self.coefficients, self.velocity_table, self.posterior, self.rates, self.report)
        return Model(self.basis, self.frame, *map(group.agree, rest))  # type: ignore[arg-type]

    def table(self) -> Tensor:
        """(n, d): the arrows, with the attraction folded in."""
        return self.velocity_table + self.rates.attraction * self.basis.embedding


def posterior_root(moments: Moments, prior: Prior, decays: Tensor, volume: float) -> Tensor:
    gains = prior.gains(decays)
    deviations = torch.diag((prior.noise * gains).sqrt())
    root = torch.linalg.solve_triangular(posterior_factor(moments, gains), deviations, upper=False)
    return math.sqrt(volume) * root.T.contiguous()
