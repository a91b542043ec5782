"""A trial field: settings that can be repeated on more data, and the fit that they gave."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchsec.fitting.regression.least_squares import Regressed, typical_speed
from torchsec.fitting.result import Rates
from torchsec.flow.flow import Flow
from torchsec.geometry.basis import DiffusionBasis


@dataclass(frozen=True)
class Recipe:
    scales: tuple[float, ...]
    dimension: int
    n_landmarks: int
    bandwidth: float
    stiffening: float = 1.0  # multiplies the likeliest ridge
    pull: float = 0.0  # the attraction, in crossings of a bandwidth per unit time


@dataclass(frozen=True)
class Draft:
    recipe: Recipe
    basis: DiffusionBasis
    fit: Regressed
    fixed_attraction: float | None

    @property
    def attraction(self) -> float:
        return self.recipe.pull * typical_speed(self.fit.moments) / self.basis.bandwidth

    def pulled(self, pull: float) -> "Draft":
        return replace(self, recipe=replace(self.recipe, pull=pull))

    def flow(self) -> Flow:
        basis, speed = self.basis, typical_speed(self.fit.moments)
        rates = Rates.choose(self.fixed_attraction, self.attraction, speed, basis.bandwidth)
        arrows: Tensor = self.fit.spectrum.table(self.fit.arrows) * basis.scales
        table = arrows + rates.attraction * basis.embedding
        return Flow.of(basis, table, rates)
