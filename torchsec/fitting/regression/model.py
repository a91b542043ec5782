"""A field in the making: its features and coefficients, in float64 and in the scaled columns."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.prior import Prior
from torchsec.flow.flow import Flow
from torchsec.flow.hold import Hold
from torchsec.flow.rates import Rates
from torchsec.flow.terms import Terms
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.moments import Moments
from torchsec.geometry.projection import along


@dataclass(frozen=True)
class Model:
    basis: DiffusionBasis
    features: Features
    coefficients: Tensor  # (features.size, d)
    moments: Moments  # of the arrows on the features
    prior: Prior
    error: float = 0.0  # NMSE on held-out arrows
    tangent: bool = False  # the field lies along the manifold:
    projected: bool = False  # because its features' sum is projected, or else by itself
    rates: Rates = Rates(0.0, 0.0, 0.0)  # noqa: RUF009 - frozen
    slopes: Moments | None = None  # of any Jacobians' rows, in the arrows' noise
    hold: Hold | None = None  # its rate is per standard deviation travelled

    @property
    def speed(self) -> float:
        return float((self.moments.energy.sum() / self.moments.count).sqrt())

    def pulled(self, fixed: float | None, attraction: float) -> "Model":
        """With the user's attraction, or else this one."""
        _, d, m = self.basis.tangents.shape
        share = 0.1 * m / (d - m) if self.tangent else 1.0
        if self.hold is None:
            rates = Rates.choose(fixed, attraction, self.speed, self.basis.bandwidth, share)
            return replace(self, rates=rates)
        found, rate = self.hold
        rate *= self.speed / float((found.scales / self.basis.scales).norm())
        rates = Rates.choose(fixed if fixed == 0 else None, 0.0, self.speed, self.basis.bandwidth)
        restoring = (rate if fixed is None else fixed) if found.n_constraints else 0.0
        return replace(self, rates=replace(rates, restoring=restoring))

    def parts(self) -> tuple[Tensor, Tensor]:
        """The trend, (Q, d), and the coefficients on the modes, (L, blocks, d)."""
        trend, arrows = self.features.split(self.coefficients)
        if not self.projected:
            return trend, arrows
        spectrum, tangents = self.features.spectrum, self.basis.tangents
        modes = spectrum.modes[:, : self.features.n_safe]
        values = (along(tangents, modes[:, : len(block)] @ block) for block in arrows.unbind(1))
        blocks = [modes.T @ (spectrum.probabilities[:, None] * x) for x in values]
        # A trend is left only where the manifold is flat.
        return trend @ tangents[0] @ tangents[0].T, torch.stack(blocks, 1)

    def terms(self) -> Terms | None:
        """In the data's columns, with only the trend that `parts` leaves."""
        terms = self.features.terms
        if terms is None or (self.features.curved and not terms.n_inputs):
            return None
        if self.features.curved:
            terms = terms._replace(factors=terms.factors[:, :0], n_driven=0)
        return terms._replace(axes=terms.axes / self.basis.scales[:, None])

    def flow(self) -> Flow:
        basis, (trend, arrows) = self.basis, self.parts()
        table = self.features.spectrum.table(arrows.flatten(1))
        table *= basis.scales.repeat(arrows.shape[1])
        table[:, : len(basis.scales)] += self.rates.attraction * basis.embedding
        found = self.hold.found if self.hold else None
        return Flow.of(basis, table, self.rates, self.terms(), trend * basis.scales, found)
