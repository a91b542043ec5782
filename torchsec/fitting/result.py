"""The result of a fit, in float64, ready to be handed to the module."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsec.fitting.regression.prior import Prior
from torchsec.fitting.regression.solve import posterior_factor
from torchsec.flow.rates import Rates
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.frame import Frame
from torchsec.geometry.moments import Moments
from torchsec.report import FitReport
from torchsec.support.group import Group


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
